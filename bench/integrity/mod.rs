//! The experiments on integrity.

mod campaign;
mod cost;
mod mounted;
mod parity;
mod simulated;

use clap::Subcommand;

use crate::report::Report;

#[derive(Subcommand)]
pub enum Experiment {
    /// Seeded faults against checksums and parity, with crashes in between.
    Faults(campaign::Options),
    /// Instant against deferred parity, alone and with the scrub, and the mean time to data loss.
    Parity(parity::Options),
    /// What checksums and parity add to the foreground's response, in virtual time.
    ParityCost(cost::Options),
    /// The same through a real mount, in real time.
    ParityLive(mounted::Live),
    /// How much of a plain mount's sequential rate checksums keep, on an image in memory.
    ChecksumRate(mounted::Rate),
    /// The memory of a daemon with checksums and parity on a very large disk.
    ChecksumMemory(mounted::Memory),
}

impl Experiment {
    pub fn run(self) -> anyhow::Result<Report> {
        match self {
            Self::Faults(options) => campaign::run(&options),
            Self::Parity(options) => parity::run(&options),
            Self::ParityCost(options) => cost::run(&options),
            Self::ParityLive(experiment) => experiment.run(),
            Self::ChecksumRate(experiment) => experiment.run(),
            Self::ChecksumMemory(experiment) => experiment.run(),
        }
    }
}
