//! The experiments on the virus scan. They need root.

mod many;
mod rate;
mod reads;
mod setting;

use clap::Subcommand;

use crate::report::Report;

#[derive(Subcommand)]
pub enum Experiment {
    /// The scan's rate behind a load and its slowdown, beside `ionice -c3 clamscan`, in real time.
    Scan(rate::Options),
    /// What the disk reads for a scrub, for a scrub with a scan, and for a second scan.
    ScanReads(reads::Options),
    /// The scan's time and memory with up to a million files.
    ScanFiles(many::Options),
}

impl Experiment {
    pub fn run(self) -> anyhow::Result<Report> {
        match self {
            Self::Scan(options) => rate::run(&options),
            Self::ScanReads(options) => reads::run(&options),
            Self::ScanFiles(options) => many::run(&options),
        }
    }
}
