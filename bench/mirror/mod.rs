//! The experiments on mirror.

use clap::Subcommand;

use crate::report::Report;

#[derive(Subcommand)]
pub enum Experiment {}

impl Experiment {
    pub fn run(self) -> anyhow::Result<Report> {
        match self {}
    }
}
