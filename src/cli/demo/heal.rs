//! A part of the demo: a file is damaged, named and healed.

#![allow(dead_code, unused_variables)]

use anyhow::Result;

use crate::daemon::kernel::signals::Termination;

/// Runs only where real mounts are possible, and makes its own. The process has one thread.
pub fn run(termination: Termination) -> Result<()> {
    Ok(())
}
