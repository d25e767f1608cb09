//! Mounts and unmounts the user's own file system.

use std::ffi::{CString, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};

use super::mount_table::Mount;
use crate::text::{cause, shown};

const UMOUNT_HELPER: &str = "/sbin/umount.lullfs";

/// `device` is the user's, for messages; `source` is the loop device over it.
pub fn mount(
    device: &Path,
    source: &Path,
    dir: &Path,
    fstype: &str,
    (flags, options): (MountFlags, &[OsString]),
) -> Result<()> {
    let given = options.join(OsStr::new(","));
    let Err(errno) =
        rustix::mount::mount(source, dir, fstype, flags, &*CString::new(given.as_bytes())?)
    else {
        return Ok(());
    };
    let given = shown(given);
    let advice = match errno {
        Errno::ROFS if flags.contains(MountFlags::RDONLY) => {
            "its journal needs replaying; mount it writable once, or add norecovery".to_owned()
        }
        Errno::BUSY => "it is in use, and all mounts of it must be ro, or all rw".to_owned(),
        Errno::INVAL if !given.is_empty() => {
            format!("check the options {given} and the file system; dmesg may say more")
        }
        _ => "check the file system; dmesg may say more".to_owned(),
    };
    bail!("cannot mount the {fstype} on {}: {}; {advice}", shown(device), cause(errno))
}

/// Whether mount(8) would leave `fstype` to a program of its own, as it does for ntfs-3g.
pub fn has_helper(fstype: &str) -> bool {
    let is_name = !fstype.contains('/') && !fstype.starts_with("lullfs");
    is_name && Path::new(&format!("/sbin/mount.{fstype}")).exists()
}

/// As `mount`, by that program. What it has to say goes to this process's standard error.
pub fn mount_by_helper(
    device: &Path,
    source: &Path,
    dir: &Path,
    fstype: &str,
    options: &[OsString],
) -> Result<()> {
    let mut mount = system_program("mount");
    mount.args(["--types", fstype, "--options"]).arg(options.join(OsStr::new(",")));
    if !mount.arg(source).arg(dir).status().context("cannot run mount")?.success() {
        bail!("mount.{} could not mount {}", shown(fstype), shown(device));
    }
    Ok(())
}

pub fn remount(dir: &Path, flags: MountFlags, options: &[OsString]) -> Result<()> {
    let data = options.join(OsStr::new(","));
    rustix::mount::mount_remount(dir, flags, &data).map_err(|errno| match errno {
        Errno::ACCESS | Errno::ROFS => {
            anyhow!("{} holds its device read-only; unmount it and mount it again", shown(dir))
        }
        Errno::INVAL => anyhow!("{} refuses the options {}", shown(dir), shown(&data)),
        _ => anyhow!("cannot remount {}: {}", shown(dir), cause(errno)),
    })
}

/// The scanner makes a mount busy for an instant as it enters, so an unmount is tried a few times.
pub fn while_busy<Outcome>(
    mut unmount: impl FnMut() -> Outcome,
    is_busy: impl Fn(&Outcome) -> bool,
) -> Outcome {
    for pause in [5, 20, 80, 200].map(Duration::from_millis) {
        match unmount() {
            outcome if is_busy(&outcome) => std::thread::sleep(pause),
            outcome => return outcome,
        }
    }
    unmount()
}

/// umount(8) goes by the type on top, unless its own table of mounts names a helper. systemd
/// looks there for `_netdev`, which is among the `remarks`.
pub fn name_umount_helper(mount: &Mount, remarks: &[OsString]) {
    if Path::new(UMOUNT_HELPER).exists() {
        let mut note = system_program("mount");
        note.args(["--fake", "--internal-only", "--types=lullfs", "--options=helper=lullfs"]);
        note.args(remarks.iter().flat_map(|remark| [OsStr::new("--options"), remark]));
        let _ = note.arg(&mount.source).arg(&mount.point).output();
    }
}

/// The system call leaves that table alone.
fn forget_umount_helper(mount: &Mount) {
    if Path::new(UMOUNT_HELPER).exists() {
        let flags = ["--fake", "--internal-only", "--no-canonicalize"];
        let _ = system_program("umount").args(flags).arg(&mount.point).output();
    }
}

/// Unmounts from this process, which must not be the daemon of `mount`.
pub fn unmount(mount: &Mount) -> Result<()> {
    let unmount = || rustix::mount::unmount(&mount.point, UnmountFlags::NOFOLLOW);
    match while_busy(unmount, |outcome| *outcome == Err(Errno::BUSY)) {
        Ok(()) => {
            forget_umount_helper(mount);
            Ok(())
        }
        Err(Errno::PERM) if mount.is_export() => unmount_by_program(mount),
        Err(Errno::BUSY) => {
            bail!("{} is busy; close its files and leave its folders first", shown(&mount.point))
        }
        Err(errno) => bail!("cannot unmount {}: {}", shown(&mount.point), cause(errno)),
    }
}

/// Unmounts from another process, as the daemon and users other than root must.
pub fn unmount_by_program(mount: &Mount) -> Result<()> {
    let (program, flag) = match rustix::process::geteuid().is_root() {
        true => ("umount", "--no-canonicalize"),
        false => ("fusermount3", "-u"),
    };
    let output = system_program(program).arg(flag).arg(&mount.point).output();
    let output = output.with_context(|| format!("cannot run {program}"))?;
    if !output.status.success() {
        bail!("{}", shown(OsStr::from_bytes(output.stderr.trim_ascii())));
    }
    Ok(())
}

/// A program from the system's folders too, which mount(8) and users leave out of `PATH`.
pub fn system_program(name: &str) -> Command {
    let mut path =
        std::env::var_os("PATH").filter(|path| !path.is_empty()).unwrap_or("/bin".into());
    path.push(":/usr/sbin:/usr/bin:/sbin:/bin");
    let mut command = Command::new(name);
    command.env("PATH", path).stdin(Stdio::null());
    command
}
