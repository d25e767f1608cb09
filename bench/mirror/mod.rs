//! The experiments on the mirror and on streams.

mod rebuild;
mod registering;
mod sample;

use clap::Subcommand;

use crate::report::Report;

#[derive(Subcommand)]
pub enum Experiment {
    /// The time of a copy in order, nearest first, and with gaps, under Bachmat and Schindler's load.
    Mirror(rebuild::Options),
    /// The rate of a scan against the share of the disk that will do: Figure 10 of Lumb et al.
    Sample(sample::Options),
    /// What many small registrations cost the engine's thread.
    Registering(registering::Options),
}

impl Experiment {
    pub fn run(self) -> anyhow::Result<Report> {
        match self {
            Self::Mirror(options) => Ok(options.run()),
            Self::Sample(options) => options.run(),
            Self::Registering(options) => options.run(),
        }
    }
}
