//! `--fsck`: checks the file system through an export, because a check of the raw device would
//! bypass its checksums, and would find no file system on a log volume.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};
use lullfs::client::Client;
use lullfs::host::device::{Access, DeviceFile};
use lullfs::host::mounting::system_program;
use lullfs::host::probe::Contents;
use lullfs::host::signals::Termination;
use lullfs::service::options::Options;
use lullfs::text::shown;

/// fsck(8)'s code for a check that could not be made.
pub const OPERATIONAL_ERROR: u8 = 8;

/// fsck(8) puts the device last, and the flags before it are for the file system's own checker,
/// whose exit code this returns.
pub fn run(arguments: &[OsString]) -> Result<u8> {
    let (device, flags) = arguments.split_last().context("usage: fsck.lullfs [FLAGS] DEVICE")?;
    let line = options_in_fstab(device);
    let changes_nothing =
        flags.iter().any(|flag| has(flag, b"n")) && !flags.iter().any(|flag| has(flag, b"pay"));
    let listed = Options::parse(&[line, "scrub=off".into()])?;
    let mut options = Options::parse(&Vec::from_iter(changes_nothing.then(|| "ro".into())))?;
    (options.settings, options.state, options.integrity) =
        (listed.settings, listed.state, listed.integrity);
    (options.profile, options.io) = (listed.profile, listed.io);
    // The checker gets any interrupt too, and the export must be taken down after it.
    Termination::catch();
    // Early in a boot, only /run is sure to be writable.
    let folder = tempfile::Builder::new().prefix("lullfs-fsck-").tempdir_in("/run")?;
    lullfs::cli::mount::export(device.as_ref(), folder.path(), options)?;
    let export = Client::at(folder.path())?;
    let code = check(device.as_ref(), &folder.path().join("disk"), listed.fstype.as_deref(), flags);
    export.unmount()?;
    code
}

/// Whether `flag` is a group of short flags with one of `letters` in it.
fn has(flag: &OsStr, letters: &[u8]) -> bool {
    let group = flag.as_bytes().strip_prefix(b"-").filter(|group| !group.starts_with(b"-"));
    group.is_some_and(|group| group.iter().any(|letter| letters.contains(letter)))
}

fn options_in_fstab(device: &OsStr) -> OsString {
    let mut findmnt = system_program("findmnt");
    findmnt.args(["--fstab", "--evaluate", "--first-only", "--noheadings", "--output=OPTIONS"]);
    // fsck(8) takes another table from this variable.
    if let Some(table) = std::env::var_os("FSTAB_FILE") {
        findmnt.arg("--tab-file").arg(table);
    }
    let listed = findmnt.arg("--source").arg(device).output().map(|output| output.stdout);
    OsStr::from_bytes(listed.unwrap_or_default().trim_ascii()).to_owned()
}

fn check(device: &Path, disk: &Path, fstype: Option<&str>, flags: &[OsString]) -> Result<u8> {
    let fstype = Contents::of(&DeviceFile::open(disk, Access::ReadOnly)?).fstype(device, fstype)?;
    let program = format!("fsck.{fstype}");
    let mut checker = system_program(&program);
    let status = checker.args(flags).arg(disk).stdin(std::process::Stdio::inherit()).status();
    let status = status.with_context(|| format!("cannot run {}", shown(&program)))?;
    Ok(status.code().map_or(OPERATIONAL_ERROR, |code| code as u8))
}
