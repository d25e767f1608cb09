//! `lullfs-bench`: the experiments behind every figure in the docs.

mod calibration;
mod report;
mod trace;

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
    experiment: Experiment,
}

#[derive(Subcommand)]
enum Experiment {
    /// Calibrate simulated drives in virtual time: random ones, the presets and Modern.
    Calibration(calibration::Options),
}

impl Experiment {
    fn run(self) -> anyhow::Result<Report> {
        match self {
            Self::Calibration(options) => calibration::run(&options),
        }
    }
}

fn main() -> std::process::ExitCode {
    let arguments = Arguments::parse();
    match arguments.experiment.run().and_then(|report| report.print(arguments.json)) {
        Ok(()) => std::process::ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("lullfs-bench: {error:#}");
            std::process::ExitCode::FAILURE
        }
    }
}
