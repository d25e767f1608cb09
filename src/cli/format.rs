//! `lullfs format`: makes a log volume, and a file system on it.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use indicatif::HumanBytes;

use crate::client::Client;
use crate::daemon::launch::Launch;
use crate::daemon::scratch::output_of;
use crate::host::claim::claim;
use crate::host::device::{Access, DeviceFile};
use crate::host::mounting::system_program;
use crate::host::probe::Contents;
use crate::host::signals::Termination;
use crate::host::volume::{identify, refusal};
use crate::service::options::Options;
use crate::text::shown;
use crate::units::{BLOCK, DeviceOffset, Extent, Size};
use crate::volume::log::{self, Identity, Superblock};

#[derive(Args)]
pub struct Arguments {
    /// A block device or an image file
    pub device: PathBuf,
    /// The file system to make on the volume
    #[arg(long, value_enum, default_value = "ext4")]
    pub fs: FileSystem,
    /// Destroy whatever the device holds
    #[arg(long)]
    pub force: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum FileSystem {
    Ext4,
    Xfs,
    Btrfs,
    None,
}

/// A mkfs, its arguments, and the least that it takes.
type Maker = (&'static str, &'static str, Size);

impl FileSystem {
    /// Each writes whole blocks only. A new volume reads as zeros, so none need be written.
    fn maker(self) -> Option<Maker> {
        match self {
            Self::Ext4 => Some(("mkfs.ext4", "-qF -b4096 -Elazy_journal_init=1", Size::mib(8))),
            Self::Xfs => Some(("mkfs.xfs", "-qf -ssize=4096", Size::mib(300))),
            Self::Btrfs => Some(("mkfs.btrfs", "-qf", Size::mib(114))),
            Self::None => None,
        }
    }
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let size = HumanBytes(make(arguments)?.0);
    Ok(writeln!(std::io::stdout(), "{} is now a log volume of {size}", shown(&arguments.device))?)
}

/// Returns the volume's size. The calling process must have no other thread.
pub fn make(arguments: &Arguments) -> Result<Size> {
    let device = claim(&arguments.device, Access::ReadWrite, &mut Vec::new())?;
    let name = shown(device.path());
    ensure!(device.is_writable(), "{name} is write-protected, so it cannot be formatted");
    if let Some(what) = (!arguments.force).then(|| occupant(&device)).flatten() {
        bail!("{name} {what}; formatting destroys it, so add --force if you mean to");
    }
    let mut id = [0; 16];
    std::fs::File::open("/dev/urandom")?.read_exact(&mut id)?;
    let superblock = Superblock::for_device(device.shape().size, u128::from_le_bytes(id))
        .map_err(|error| refusal(&device, error))?;
    let (size, maker) = (Size(superblock.volume_blocks * BLOCK.0), arguments.fs.maker());
    if let Some((program, _, least)) = maker {
        let (has, needs) = (HumanBytes(size.0), HumanBytes(least.0));
        ensure!(size >= least, "{name} is too small: it gives {has}, and {program} takes {needs}");
        let found = system_program(program).arg("-V").output();
        found.with_context(|| format!("cannot run {program}; install it, or use --fs none"))?;
    }
    log::format(&mut |command| device.perform(command), superblock)
        .map_err(|error| refusal(&device, error))?;
    drop(device);
    let made = maker.map_or(Ok(()), |maker| make_file_system(&arguments.device, maker));
    made.with_context(|| format!("{name} is a log volume, but has no file system")).map(|()| size)
}

fn occupant(device: &DeviceFile) -> Option<String> {
    let (whole, len) = (device.shape().whole(), device.shape().size.min(Size::mib(1)));
    let is_blank = |start: DeviceOffset| {
        device.read(Extent::new(start, len)).is_ok_and(|data| data.iter().all(|byte| *byte == 0))
    };
    let identity = identify(device);
    let remains =
        if identity == Identity::Plain { "" } else { ", over what is left of a log volume" };
    Some(match Contents::of(device) {
        _ if matches!(identity, Identity::Log(_)) => "already holds a log volume".into(),
        Contents::FileSystem { fstype, .. } => format!("holds a file system ({fstype})"),
        Contents::Other { what, .. } => {
            format!("holds {}{remains}", what.split(';').next().unwrap_or(&what))
        }
        Contents::Unreadable(cause) => format!("may hold data, but cannot be read: {cause}"),
        Contents::Nothing if identity != Identity::Plain => {
            "holds what is left of a log volume".into()
        }
        Contents::Nothing if is_blank(whole.start) && is_blank(whole.end() - len) => return None,
        Contents::Nothing => "holds data of an unknown kind".into(),
    })
}

fn make_file_system(device: &Path, (program, arguments, _): Maker) -> Result<()> {
    let folder = tempfile::Builder::new().prefix("lullfs-").tempdir()?;
    let (dir, mut options) = (folder.path().join("export"), Options::parse(&["scrub=off".into()])?);
    std::fs::create_dir(&dir)?;
    options.state = Some(folder.path().join("state"));
    Launch { device, dir: &dir, options, profile: None }.export()?;
    // An interruption must not leave the export behind.
    let _termination = Termination::catch();
    let disk = dir.join("disk");
    let made = output_of(system_program(program).args(arguments.split(' ')).arg(&disk))
        .and_then(|_| Ok(std::fs::File::open(&disk)?.sync_all()?));
    Client::at(&dir)?.unmount()?;
    made
}
