//! `lullfs scan`.

#![allow(dead_code, unused_variables)]

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;

use crate::client::Status;

/// This command's lines in the help on options.
pub const OPTIONS_HELP: &str = "";

#[derive(Args)]
pub struct Arguments {}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    anyhow::bail!("this release of lullfs lacks it")
}

/// Adds its lines to a status for people, each a label and a text.
pub fn describe(status: &Status, line: &mut impl FnMut(&str, String)) {}
