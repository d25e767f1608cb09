//! `--fsck`: checks the file system through an export, because a check of the raw device would
//! bypass its checksums, and would find no file system on a log volume.
//!
//! It keeps what the state folder has current, and leaves all else to the mount.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use lullfs::cli::complain;
use lullfs::client::Client;
use lullfs::host::device::{Access, DeviceFile};
use lullfs::host::fstab::Fstab;
use lullfs::host::mounting::system_program;
use lullfs::host::probe::Contents;
use lullfs::host::signals::Termination;
use lullfs::host::volume::holds_log;
use lullfs::service::options::Options;
use lullfs::text::shown;

use crate::table;

/// fsck(8)'s code for a check that could not be made.
pub const OPERATIONAL_ERROR: u8 = 8;

/// fsck(8) puts the device last, and the flags before it are for the file system's own checker,
/// whose exit code this returns.
pub fn run(arguments: &[OsString]) -> Result<u8> {
    let (device, flags) = arguments.split_last().context("usage: fsck.lullfs [FLAGS] DEVICE")?;
    let fstab = Fstab::read();
    let line = fstab.of_lullfs().find(|line| line.source.leads_to(device.as_ref()));
    let listed = line.map(|line| table::options_of(&fstab, line)).unwrap_or_default();
    let listed = Options::parse(&[listed, vec!["scrub=off".into()]].concat())?;
    let has = |letters: &[u8]| flags.iter().any(|flag| has(flag, letters));
    let (is_automatic, changes_nothing) = (has(b"pa"), has(b"n") && !has(b"pay"));
    let mut options = Options::parse(&Vec::from_iter(changes_nothing.then(|| "ro".into())))?;
    (options.settings, options.state, options.integrity) =
        (listed.settings, listed.state, listed.integrity);
    (options.profile, options.io, options.is_check) = (listed.profile, listed.io, true);
    options.is_named_by_contents = line.is_some_and(|line| line.source.fits_copies());
    let device = &lullfs::cli::mount::resolve(device.as_ref(), &mut options)?;

    // Without its checksums and parity, a checker would make damage final that they can undo.
    let unmounted = options.folders().iter().find_map(|folder| fstab.unmounted_under(folder));
    if let Some(point) = unmounted.filter(|_| !changes_nothing)
        && !holds_log(&DeviceFile::open(device, Access::Shared)?)
    {
        let (device, point) = (shown(device), shown(point));
        let why =
            format!("{device} is not checked, since its state is on {point}; mount that first");
        ensure!(is_automatic, why);
        complain(&why);
        return Ok(0);
    }
    // The checker gets any interrupt too, and the export must be taken down after it.
    Termination::catch();
    // Early in a boot, only /run is sure to be writable.
    let folder = tempfile::Builder::new().prefix("lullfs-fsck-").tempdir_in("/run")?;
    lullfs::cli::mount::export(device, folder.path(), options)?;
    let export = Client::at(folder.path())?;
    let code = check(device, &folder.path().join("disk"), listed.fstype.as_deref(), flags);
    export.unmount()?;
    code
}

/// Whether `flag` is a group of short flags with one of `letters` in it.
fn has(flag: &OsStr, letters: &[u8]) -> bool {
    let group = flag.as_bytes().strip_prefix(b"-").filter(|group| !group.starts_with(b"-"));
    group.is_some_and(|group| group.iter().any(|letter| letters.contains(letter)))
}

fn check(device: &Path, disk: &Path, fstype: Option<&str>, flags: &[OsString]) -> Result<u8> {
    let fstype = Contents::of(&DeviceFile::open(disk, Access::ReadOnly)?).fstype(device, fstype)?;
    let program = format!("fsck.{fstype}");
    let mut checker = system_program(&program);
    let status = checker.args(flags).arg(disk).stdin(std::process::Stdio::inherit()).status();
    if status.as_ref().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound) {
        // As fsck(8) does, since some file systems have no checker.
        complain(&format!(
            "{} is not checked, since there is no {}",
            shown(device),
            shown(&program)
        ));
        return Ok(0);
    }
    let status = status.with_context(|| format!("cannot run {}", shown(&program)))?;
    Ok(status.code().map_or(OPERATIONAL_ERROR, |code| code as u8))
}
