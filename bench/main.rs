//! `lullfs-bench`: the experiments behind every figure in the docs.

mod all;
mod calibration;
mod disk;
mod firmware;
mod footprint;
mod idle_policies;
mod integrity;
mod learning;
mod mirror;
mod mounted;
mod pass;
mod postmark;
mod predict;
mod promise;
mod replay;
mod report;
mod scan;
mod slowdown;
mod trace;
mod vacation;

use clap::{Parser, Subcommand};

use report::Report;

/// Measures lullfs.
#[derive(Parser)]
#[command(name = "lullfs-bench", version)]
struct Arguments {
    /// Print JSON instead of tables.
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a simulated disk in real time as a block device, and print its path.
    Disk(disk::Options),
    /// Run every experiment, and write a page with their tables and plots.
    All(all::Options),
    #[command(flatten)]
    Experiment(Experiment),
}

#[derive(Subcommand)]
enum Experiment {
    /// A mount on an image in memory against a bare loop device: latency, rate and idle CPU.
    Overhead(mounted::overhead::Options),
    /// A mount against the bare disk in sequential I/O, on Desktop in real time.
    Sequential(mounted::sequential::Options),
    /// A scrub behind fio's load through a real mount, beside the bare disk, in real time.
    Live(mounted::live::Options),
    /// lullfs beside badblocks, a capped read, btrfs scrub and clamscan, on Nearline in real time.
    Peers(mounted::peers::Options),
    /// A PostMark-style load in a folder.
    Postmark(postmark::Options),
    /// The postmark program on bare ext4, a plain mount and a log volume, on Desktop in real time.
    PostmarkMounts(mounted::log::Postmark),
    /// Transactions a second against how full a log volume is, for three ways of cleaning.
    Cleaning(postmark::cleaning::Options),
    /// A log volume against the bare disk in random and sequential I/O, on Desktop in real time.
    LogSpeed(mounted::log::Speed),
    /// A large log volume's memory under random writes, and its time to recover.
    LogFootprint(postmark::footprint::Options),
    /// Judge the predictor on a DiskSim model and a recording of its physical drive.
    Predict(predict::Options),
    /// Calibrate simulated drives in virtual time: random ones, the presets and Modern.
    Calibration(calibration::Options),
    /// A first mount learns Nearline behind a load, in virtual time.
    Learning(learning::Options),
    /// A first mount learns 1 GiB of Nearline under Half and at rest, in real time.
    LearningLive(mounted::learning::Options),
    /// Try a recorded workload on a simulated disk: the slowdown, and the time for a pass.
    Replay(replay::Options),
    /// Check the simulated disk against the closed forms of Bachmat and Schindler.
    Vacation(vacation::Options),
    /// A pass in gaps alone on Atlas, for each foreground order.
    Gaps(pass::Gaps),
    /// A pass on Nearline under Half and Busy, learnt and on a first mount.
    Pass(pass::Pass),
    /// The processor time of a gap decision.
    Decision(footprint::Decision),
    /// Memory halfway through a pass on a large disk.
    Memory(footprint::Memory),
    /// The idle policy at 1%, 5% and 10%, beside the best fixed window and the open loop.
    Slowdown(slowdown::Slowdown),
    /// The slowdown against the bare disk, on drives and loads drawn at random.
    Promise(promise::Options),
    #[command(flatten)]
    Mirror(mirror::Experiment),
    #[command(flatten)]
    Integrity(integrity::Experiment),
    #[command(flatten)]
    Scan(scan::Experiment),
}

impl Experiment {
    fn run(self) -> anyhow::Result<Report> {
        match self {
            Self::Overhead(options) => mounted::overhead::run(&options),
            Self::Sequential(options) => mounted::sequential::run(&options),
            Self::Live(options) => mounted::live::run(&options),
            Self::Peers(options) => mounted::peers::run(&options),
            Self::Postmark(options) => postmark::run(&options),
            Self::PostmarkMounts(experiment) => experiment.run(),
            Self::Cleaning(options) => postmark::cleaning::run(&options),
            Self::LogSpeed(experiment) => experiment.run(),
            Self::LogFootprint(options) => postmark::footprint::run(&options),
            Self::Predict(options) => predict::run(&options),
            Self::Calibration(options) => calibration::run(&options),
            Self::Learning(options) => learning::run(&options),
            Self::LearningLive(options) => mounted::learning::run(&options),
            Self::Replay(options) => replay::run(&options),
            Self::Vacation(options) => Ok(vacation::run(&options)),
            Self::Gaps(experiment) => experiment.run(),
            Self::Pass(experiment) => experiment.run(),
            Self::Decision(experiment) => experiment.run(),
            Self::Memory(experiment) => experiment.run(),
            Self::Slowdown(experiment) => experiment.run(),
            Self::Promise(options) => promise::run(&options),
            Self::Mirror(experiment) => experiment.run(),
            Self::Integrity(experiment) => experiment.run(),
            Self::Scan(experiment) => experiment.run(),
        }
    }
}

fn main() -> std::process::ExitCode {
    if let Some(code) = lullfs::cli::run_if_helper() {
        return code;
    }

    let arguments = Arguments::parse();
    let result = match arguments.command {
        Command::Disk(options) => disk::serve(&options, arguments.json),
        Command::All(options) => all::run(&options),
        Command::Experiment(experiment) => {
            experiment.run().and_then(|report| report.print(arguments.json))
        }
    };
    match result {
        Ok(()) => std::process::ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("lullfs-bench: {error:#}");
            std::process::ExitCode::FAILURE
        }
    }
}
