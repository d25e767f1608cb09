//! Starts this very program again, as one of the processes that a daemon keeps apart from itself.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

/// A helper knows its role by the name that it is started under, which `ps` shows.
const PREFIX: &str = "lullfs: ";

/// It works even after the program's file has been replaced by an upgrade.
pub fn command(role: &str) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(format!("{PREFIX}{role}")).current_dir("/");
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

/// The role that `command` gave this process, if it is a helper.
pub fn role() -> Option<String> {
    Some(std::env::args_os().next()?.to_str()?.strip_prefix(PREFIX)?.into())
}
