//! Turns a FUSE file into a block device that takes everything with it when it is released.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::fs::{Mode, OFlags};
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsconfig_set_string, fsmount,
    fsopen,
};
use rustix::process::{getegid, geteuid};

use super::mount_table::Tag;
use super::mounting::system_program;
use super::reclaim;
use crate::host::device::SysBlock;
use crate::text::{cause, shown};
use crate::units::Size;

const LOOP_CONFIGURE: libc::Ioctl = 0x4c0a;
const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4c82;
const READ_ONLY: u32 = 1;
const AUTOCLEAR: u32 = 4;
const PARTSCAN: u32 = 8;
const DIRECT_IO: u32 = 16;
/// How many requests the loop driver holds by default.
const USUAL_REQUESTS: u32 = 128;
/// The read-ahead, in KiB, that a disk has by default.
const USUAL_READ_AHEAD: &str = "128";
/// How often another program may take the free device first.
const TRIES: u32 = 200;

/// The kernel's `loop_config`, with the fields that stay zero run together.
#[repr(C)]
struct Config {
    fd: u32,
    block_size: u32,
    before_flags: [u32; 13],
    flags: u32,
    after_flags: [u64; 30],
}
const _: () = assert!(size_of::<Config>() == 304);

/// A FUSE mount that is attached to no folder, so it ends with its last user.
pub struct HiddenMount {
    root: OwnedFd,
    control: File,
}

impl HiddenMount {
    /// Also returns the connection, for the server.
    pub fn new() -> Result<(Self, OwnedFd)> {
        let open = |path: &str, module: &str| {
            File::options().read(true).write(true).open(path).map_err(|error| {
                anyhow!("{path}: {}; it takes root and the {module} module", cause(error))
            })
        };
        let (fuse, control) = (open("/dev/fuse", "fuse")?, open("/dev/loop-control", "loop")?);
        let mount = || {
            let context = fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC)?;
            fsconfig_set_string(&context, "fd", fuse.as_raw_fd().to_string())?;
            fsconfig_set_string(&context, "rootmode", "40000")?;
            fsconfig_set_string(&context, "user_id", geteuid().as_raw().to_string())?;
            fsconfig_set_string(&context, "group_id", getegid().as_raw().to_string())?;
            fsconfig_create(&context)?;
            fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())
        };
        let root = mount()
            .map_err(|errno| anyhow!("cannot mount FUSE: {}; it takes root", cause(errno)))?;
        Ok((Self { root, control }, fuse.into()))
    }

    /// The server must already be answering.
    pub fn attach(self, name: &str, sector: Size, kind: LoopKind) -> Result<LoopDevice> {
        let (access, flags) = match kind {
            LoopKind::ReadOnly => (OFlags::RDONLY, READ_ONLY),
            LoopKind::Writable => (OFlags::RDWR, 0),
            LoopKind::Partitionable => (OFlags::RDWR, PARTSCAN),
        };
        let open_flags = access | OFlags::DIRECT | OFlags::CLOEXEC;
        let file = rustix::fs::openat(&self.root, name, open_flags, Mode::empty())
            .context("the daemon does not answer")?;
        let config = Config {
            fd: file.as_raw_fd() as u32,
            block_size: sector.0 as u32,
            before_flags: [0; 13],
            flags: flags | AUTOCLEAR | DIRECT_IO,
            after_flags: [0; 30],
        };
        for _ in 0..TRIES {
            match self.configure_free_device(&config)? {
                Some(device) => return Ok(device),
                None => std::thread::sleep(std::time::Duration::from_millis(10)),
            }
        }
        bail!("every free loop device was taken by another program; try again")
    }

    fn configure_free_device(&self, config: &Config) -> Result<Option<LoopDevice>> {
        // SAFETY: this request takes no argument.
        let number = unsafe { libc::ioctl(self.control.as_raw_fd(), LOOP_CTL_GET_FREE) };
        ensure!(number >= 0, "no loop device is free: {}", cause(io::Error::last_os_error()));
        let name = format!("loop{number}");
        let path = Path::new("/dev").join(&name);
        let configured = File::options().read(true).write(true).open(&path).and_then(|file| {
            // SAFETY: the kernel only reads a `loop_config`, whose layout `Config` has.
            match unsafe { libc::ioctl(file.as_raw_fd(), LOOP_CONFIGURE, &raw const *config) } {
                0 => Ok(file),
                _ => Err(io::Error::last_os_error()),
            }
        });
        let file = match configured {
            Ok(file) => file,
            Err(error) if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::ENXIO)) => {
                return Ok(None);
            }
            Err(error) => {
                bail!("cannot set up {} (it takes Linux 5.8): {}", shown(path), cause(error))
            }
        };
        let sys = SysBlock::named(&name).context("/sys is not mounted")?;
        // The kernel drops this flag without a word, and then sends one request at a time.
        ensure!(sys.read("loop/dio").as_deref() == Some("1"), "{name} refused direct I/O");
        // The order is the server's to choose.
        let _ = fs::write(sys.attribute("queue/scheduler"), "none");
        // A daemon that was killed has left its limits behind.
        lift_limits(&sys);
        Ok(Some(LoopDevice { _file: file, path, name }))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoopKind {
    ReadOnly,
    Writable,
    Partitionable,
}

/// It detaches itself once this is dropped and nothing else has it open or mounted.
pub struct LoopDevice {
    _file: File,
    pub path: PathBuf,
    /// The kernel's name for it.
    pub name: String,
}

/// Lets loop device `name` hold `count` requests at once, and no more unwritten pages than is
/// safe. The limits outlast the attachment.
pub fn limit_requests(name: &str, count: u32) {
    if let Some(sys) = SysBlock::named(name) {
        let _ = fs::write(sys.attribute("queue/nr_requests"), count.to_string());
        reclaim::bound_unwritten(&sys);
    }
}

/// Has loop device `name` show the file system what `disk` would: whether it rotates, by which btrfs
/// chooses its allocator, and how far to read ahead.
pub fn resemble(name: &str, disk: &SysBlock) {
    for attribute in ["queue/rotational", "queue/read_ahead_kb"] {
        if let Some((sys, value)) = SysBlock::named(name).zip(disk.read(attribute)) {
            let _ = fs::write(sys.attribute(attribute), value);
        }
    }
}

/// Has the loop device of the daemon `tag` measure its file again, if there is one. That asks the
/// daemon, so another process must do it.
pub fn take_new_size(tag: &Tag) -> Result<()> {
    let Some(device) = tag.loop_device() else { return Ok(()) };
    let output = system_program("losetup").arg("--set-capacity").arg(device.node()).output();
    let output = output.map_err(|error| anyhow!("cannot run losetup: {}", cause(error)))?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(output.stderr.trim_ascii()));
    Ok(())
}

/// Undoes `limit_requests` and `resemble`, unless the device has a new user.
pub fn restore_request_limit(name: &str) {
    SysBlock::named(name).filter(|sys| sys.backing_file().is_none()).inspect(lift_limits);
}

fn lift_limits(sys: &SysBlock) {
    let _ = fs::write(sys.attribute("queue/nr_requests"), USUAL_REQUESTS.to_string());
    let _ = fs::write(sys.attribute("queue/read_ahead_kb"), USUAL_READ_AHEAD);
    reclaim::lift_bound(sys);
}
