//! The experiments on integrity.

mod campaign;

use clap::Subcommand;

use crate::report::Report;

#[derive(Subcommand)]
pub enum Experiment {
    /// Seeded faults against checksums and parity, with crashes in between.
    Faults(campaign::Options),
}

impl Experiment {
    pub fn run(self) -> anyhow::Result<Report> {
        match self {
            Self::Faults(options) => campaign::run(&options),
        }
    }
}
