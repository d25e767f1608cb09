//! What `all` runs, and what it draws of each result.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use lullfs::text::{shown, unicode};

use super::Run;
use super::plot::Plot;

pub struct Item {
    pub name: &'static str,
    pub title: &'static str,
    /// The arguments, and those added for the short form.
    command: (&'static str, &'static str),
    data: Data,
    pub plots: &'static [Plot],
}

/// What it needs from `--data`.
#[derive(PartialEq)]
enum Data {
    Nothing,
    Traces,
    /// It runs once for each.
    Drive,
}

impl Item {
    const fn new(
        name: &'static str,
        title: &'static str,
        command: &'static str,
        quick: &'static str,
    ) -> Self {
        Self { name, title, command: (command, quick), data: Data::Nothing, plots: &[] }
    }

    const fn drawing(self, plots: &'static [Plot]) -> Self {
        Self { plots, ..self }
    }

    /// One that cannot be made has no arguments.
    pub fn runs(&'static self, quick: bool, data: Option<&Path>) -> Result<Vec<Run>> {
        let run = |name: String, files: &[PathBuf]| {
            let words = self
                .command
                .0
                .split(' ')
                .chain(self.command.1.split_whitespace().filter(|_| quick));
            let arguments = words.map(String::from).chain(files.iter().map(unicode)).collect();
            Run { item: self, name, arguments, report: Err("It was not run.".into()) }
        };
        Ok(match (&self.data, data) {
            (Data::Nothing, _) => vec![run(self.name.into(), &[])],
            (_, None) => {
                let report = Err("It needs recordings; name their folder with --data.".into());
                vec![Run { item: self, name: self.name.into(), arguments: Vec::new(), report }]
            }
            (Data::Traces, Some(data)) => {
                vec![run(self.name.into(), &files(&data.join("traces"), &["csv", "trace"])?)]
            }
            (Data::Drive, Some(data)) => {
                let of_drive = |model: PathBuf| {
                    let name =
                        format!("{}-{}", self.name, shown(model.file_stem().unwrap_or_default()));
                    run(name, &[model.clone(), model.with_extension("trace")])
                };
                files(&data.join("drives"), &["model"])?.into_iter().map(of_drive).collect()
            }
        })
    }
}

fn files(folder: &Path, endings: &[&str]) -> Result<Vec<PathBuf>> {
    let entries = folder.read_dir().with_context(|| format!("cannot read {}", shown(folder)))?;
    let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
    paths.retain(|path| {
        path.extension().is_some_and(|own| endings.iter().any(|ending| own == *ending))
    });
    paths.sort();
    anyhow::ensure!(!paths.is_empty(), "{} has no .{} file", shown(folder), endings.join(" or ."));
    Ok(paths)
}

const PEERS: Plot = Plot {
    title: "A half-busy disk (simulated, real time)",
    table: "peers",
    only: Some(("load", "half")),
    series: &["background"],
    x: ("slowdown_percent", "slowdown, %"),
    y: (&[("mb_per_second", "")], "background rate, MB/s"),
    squeezed: true,
};
const PROGRESS: Plot = Plot {
    title: "Progress over a pass",
    table: "progress",
    only: Some(("load", "half")),
    series: &["load", "profile"],
    x: ("seconds", "seconds"),
    y: (&[("done_percent", "")], "of the disk, %"),
    squeezed: false,
};
const HELD: Plot = Plot {
    title: "The slowdown that was asked for, and measured",
    table: "targets",
    only: None,
    series: &["load"],
    x: ("target_percent", "target, %"),
    y: (&[("slowdown_percent", "")], "measured, %"),
    squeezed: false,
};
const CLEANING: Plot = Plot {
    title: "Figure 7 of Lumb et al., on the log volume",
    table: "cleaning",
    series: &[],
    x: ("percent_full", "full, %"),
    y: (
        &[
            ("no_cost_per_second", "cleaning at no cost"),
            ("gaps_per_second", "in gaps"),
            ("foreground_per_second", "in the foreground"),
        ],
        "transactions a second",
    ),
    ..HELD
};
const ERRORS: Plot = Plot {
    title: "Prediction error on a physical drive's recording",
    table: "errors",
    series: &[],
    x: ("error_ms", "error, ms"),
    y: (&[("percent", "random reads")], "within that error, %"),
    ..HELD
};
const VACATION: Plot = Plot {
    title: "Table 1(a) of Bachmat and Schindler",
    table: "responses",
    series: &["algorithm"],
    x: ("load", "load"),
    y: (&[("paper_ms", "paper"), ("simulated_ms", "ours")], "mean response, ms"),
    ..HELD
};
const MIRROR: Plot = Plot {
    title: "Time saved, against an ordered copy",
    table: "copies",
    series: &["copy"],
    y: (&[("shorter_than_ordered_percent", "ours"), ("paper_percent", "paper")], "saved, %"),
    ..VACATION
};
const SAMPLE: Plot = Plot {
    title: "Figure 10 of Lumb et al.",
    table: "samples",
    series: &[],
    x: ("sample_percent", "sample, % of the disk"),
    y: (&[("mb_per_second", "ours"), ("paper_mb_per_second", "paper")], "MB/s"),
    ..HELD
};

pub const PROGRAMME: &[Item] = &[
    Item::new("peers", "Beside today's tools", "peers", "--seconds 8").drawing(&[
        PEERS,
        Plot {
            title: "A disk that is never idle (simulated, real time)",
            only: Some(("load", "busy")),
            ..PEERS
        },
    ]),
    Item::new("live-half", "A real mount under Half", "live --load half", "--seconds 15"),
    Item::new("live-busy", "A real mount under Busy", "live --load busy --learnt", "--seconds 15"),
    Item::new("pass", "Whole passes", "pass", "")
        .drawing(&[PROGRESS, Plot { only: Some(("load", "busy")), ..PROGRESS }]),
    Item::new("gaps", "Gaps alone on Atlas", "gaps", "--order sstf").drawing(&[Plot {
        only: None,
        series: &["order"],
        ..PROGRESS
    }]),
    Item::new(
        "promise",
        "Random drives and loads",
        "promise --fixed-every 9",
        "--cases 21 --requests 8000",
    ),
    Item::new("slowdown", "Holding the slowdown", "slowdown", "--no-peers").drawing(&[HELD]),
    Item {
        data: Data::Traces,
        ..Item::new(
            "traces",
            "Holding it on recorded workloads",
            "slowdown --seconds 1500",
            "--no-peers",
        )
        .drawing(&[HELD])
    },
    Item::new("vacation", "The simulator against closed forms", "vacation", "--passes 1")
        .drawing(&[VACATION]),
    Item {
        data: Data::Drive,
        ..Item::new("predict", "Prediction", "predict", "").drawing(&[ERRORS])
    },
    Item::new("calibration", "Calibration", "calibration", "--drives 3 --only random"),
    Item::new(
        "learning",
        "Learning while mounted",
        "learning --size 100GB --every 20m",
        "--time 20m",
    ),
    Item::new("learning-live", "Learning in real time", "learning-live", "--half 5s --rest 5s"),
    Item::new("overhead", "What a mount adds", "overhead", "--seconds 1"),
    Item::new("sequential", "Sequential I/O while scrubbing", "sequential", "--seconds 2"),
    Item::new("decision", "The time of a decision", "decision", ""),
    Item::new("memory", "The scrub's memory", "memory", "--tib 2"),
    Item::new("cleaning", "Cleaning", "cleaning", "--full 40,80 --transactions 5000")
        .drawing(&[CLEANING]),
    Item::new("log-speed", "A log volume's speed", "log-speed", "--seconds 1 --random-seconds 3"),
    Item::new(
        "postmark-mounts",
        "PostMark",
        "postmark-mounts",
        "--files 12000 --transactions 1000",
    ),
    Item::new(
        "log-footprint",
        "A log volume's memory and recovery",
        "log-footprint",
        "--writes 50000",
    ),
    Item::new(
        "scan-half",
        "The virus scan under Half",
        "scan --load half",
        "--seconds 15 --clamscan-seconds 8",
    ),
    Item::new(
        "scan-busy",
        "The virus scan under Busy",
        "scan --load busy --exact-profile",
        "--seconds 15 --clamscan-seconds 8",
    ),
    Item::new("scan-reads", "What the scan reads", "scan-reads", "--files 256MiB"),
    Item::new("scan-files", "Scanning many files", "scan-files", "--counts 10000"),
    Item::new("faults", "Seeded faults", "faults", "--faults 500"),
    Item::new("parity", "Instant and deferred parity", "parity", "--seconds 60"),
    Item::new("parity-cost", "What integrity data costs", "parity-cost", "--seconds 30"),
    Item::new("parity-live", "The same on a real mount", "parity-live", "--seconds 8"),
    Item::new("checksum-rate", "Sequential I/O with checksums", "checksum-rate", "--rounds 1"),
    Item::new("checksum-memory", "Memory with checksums", "checksum-memory", "--blocks 1000"),
    Item::new("mirror", "Copying a live disk", "mirror", "--load 0.15").drawing(&[MIRROR]),
    Item::new("sample", "Sampling", "sample", "").drawing(&[SAMPLE]),
    Item::new("registering", "Many registrations", "registering", ""),
];

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, Parser};

    use super::*;
    use crate::Arguments;

    #[test]
    fn every_experiment_is_in_the_programme_with_arguments_that_it_takes() {
        for item in PROGRAMME {
            let files = if item.data == Data::Drive { "model trace" } else { "" };
            let line = format!("bench {} {} {files}", item.command.0, item.command.1);
            Arguments::try_parse_from(line.split_whitespace()).map(drop).expect(&line);
        }
        // These are tools for a user's own disk, folder or trace.
        let tools = ["all", "disk", "postmark", "replay"];
        for name in Arguments::command().get_subcommands().map(clap::Command::get_name) {
            let is_run =
                PROGRAMME.iter().any(|item| item.command.0.split(' ').next() == Some(name));
            assert!(is_run || tools.contains(&name), "{name}");
        }
    }
}
