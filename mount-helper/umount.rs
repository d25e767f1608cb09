//! `--umount`: unmounts, and waits for the daemon. A scanner that is in the middle of a visit
//! keeps the file system from being flushed until a moment after the unmount.

use std::ffi::OsString;
use std::io::Write;
use std::process::{Output, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use lullfs::cli::complain;
use lullfs::client::Client;
use lullfs::host::mounting::{system_program, while_busy};
use lullfs::host::server::Process;
use lullfs::text::shown;
use rustix::process::Pid;

const TIMEOUT: Duration = Duration::from_secs(60);

fn daemon_of(client: &Client) -> Option<Pid> {
    Pid::from_raw(client.status().ok()?.pid as i32)
}

/// umount(8) passes the mount point and then its flags. Returns its exit code.
pub fn run(arguments: &[OsString]) -> Result<u8> {
    let dir = arguments.first().context("usage: umount.lullfs DIR [FLAGS]")?;
    let pid = Client::at(dir).ok().as_ref().and_then(daemon_of);
    let daemon = pid.and_then(|pid| Process::open(pid).ok());
    let mut umount = system_program("umount");
    umount.arg("--internal-only").args(arguments).env("LC_ALL", "C").stdout(Stdio::inherit());
    let is_busy = |output: &Output| String::from_utf8_lossy(&output.stderr).contains("is busy");
    let output = while_busy(|| umount.output(), |output| output.as_ref().is_ok_and(is_busy));
    let Output { status, stderr, .. } = output.context("cannot run umount")?;
    std::io::stderr().write_all(&stderr)?;
    let lazy = arguments.iter().any(|flag| flag == "-l");
    let serves_on =
        || Client::all().is_ok_and(|all| all.iter().any(|other| daemon_of(other) == pid));
    if status.success()
        && !lazy
        && daemon.is_some_and(|daemon| !serves_on() && !daemon.wait(TIMEOUT))
    {
        complain(&format!("{} is unmounted, but its daemon still has the device", shown(dir)));
    }
    Ok(status.code().map_or(1, |code| code as u8))
}
