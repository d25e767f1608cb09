//! The processes that a mirror keeps apart from the daemon. Only another process can act on the
//! daemon's death.

use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::process::CommandExt;
use std::process::Child;

use super::{copier, crash_detector, freezer};
use crate::host::helper;
pub use crate::host::helper::Line;
use crate::host::signals::Termination;

pub const NAME: &str = "mirror";

/// Starts one in a process group of its own, and hands it up to three files.
pub fn start(role: &str, files: &[BorrowedFd<'_>]) -> io::Result<(Child, Line)> {
    let mut command = helper::command(NAME);
    command.arg(role).process_group(0);
    helper::start(command, files)
}

/// The whole life of one. It ends when the daemon lets go of it, and not on a polite signal, which
/// at shutdown would come before the unmount.
pub fn run() -> bool {
    Termination::catch();
    let role = std::env::args().nth(1).unwrap_or_default();
    let result = helper::join().and_then(|(line, files)| match role.as_str() {
        copier::ROLE => copier::run(line, files),
        freezer::ROLE => freezer::run(line),
        crash_detector::ROLE => crash_detector::run(line, files),
        _ => Err(io::ErrorKind::InvalidInput.into()),
    });
    result.is_ok()
}
