//! Opens a volume's checksums as its daemon starts, and runs the threads that do their chores.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fs, io};

use anyhow::Result;
use crossbeam_channel::{Sender, bounded, unbounded};
use rustix::io::Errno;

use super::IntegrityOptions;
use super::files::{self, CHECKSUMS, Files, PARITY, VOID};
use crate::daemon::event_loop::{EngineHandle, Shared};
use crate::daemon::options::Options;
use crate::daemon::probe::Contents;
use crate::daemon::state::{NewerFormat, VolumeFolder};
use crate::device::{DeviceFile, Operation};
use crate::engine::integrity::Protect;
use crate::kernel::{boot_id, memory};
use crate::task::ReadBack;
use crate::text::{cause, shown};
use crate::units::{BlockRange, Size};
use crate::volume::checksums::{
    Chore, File, Fingerprint, GuardSettings, Lane, OpenFailure, Opened, Opening, Stripes, Trouble,
    Writing, refuse_newer,
};

/// How long a mount waits for its checksums, and how much longer for each TiB of the disk.
const PATIENCE: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(1));
const TICK: Duration = Duration::from_millis(100);

/// What is known of a plain volume's file system without lullfs's help. It reads the device.
pub fn fingerprint(device: &DeviceFile) -> Fingerprint {
    Fingerprint::take(|block| match device.shape().extent_of(BlockRange::at(block, 1)) {
        extent if extent.len > Size::ZERO => device.read(extent),
        _ => Err(Errno::INVAL),
    })
}

/// What a daemon starts with.
#[derive(Default)]
pub struct Prepared {
    pub protect: Protect,
    pub files: Option<Arc<Files>>,
    pub warnings: Vec<String>,
    /// It holds only until the checksums have been learnt.
    pub first_warning: Option<String>,
}

/// Only a newer format stops the mount. Otherwise it goes ahead, unprotected if need be.
pub fn prepare(
    options: &Options,
    device: &Arc<DeviceFile>,
    is_log: bool,
    folder: Option<&Arc<VolumeFolder>>,
) -> Result<Prepared> {
    let writing = match (device.is_writable(), options.is_read_only()) {
        (false, _) => Writing::Never,
        (true, true) => Writing::WhenAsked,
        (true, false) => Writing::Freely,
    };
    let options = &options.integrity;
    let mut prepared = match folder {
        _ if is_log => Prepared::default(),
        None => unprotected(options, "the state folder is of no use"),
        Some(folder) => {
            let (options, device, folder) = (options.clone(), device.clone(), folder.clone());
            Arc::new(Opener { options, device, folder, writing, is_at_disk: false.into() })
                .open_in_time()?
        }
    };
    let buffer = ReadBack::FULL_BUFFER * memory::share(memory::limit());
    prepared.protect.verifies_writes = options.verifies_writes.then_some(buffer);
    prepared.protect.settings = GuardSettings {
        repairs_mismatches: options.repairs_mismatches,
        writing,
        instant_parity: false,
    };
    Ok(prepared)
}

fn unprotected(options: &IntegrityOptions, why: &str) -> Prepared {
    let warning = format!("cannot keep checksums: {why}; this mount is unprotected");
    Prepared {
        warnings: Vec::from_iter(options.has_checksums().then_some(warning)),
        ..Prepared::default()
    }
}

/// For a folder that answered only after the mount had gone ahead without it.
pub fn void_checksums(folder: &VolumeFolder) {
    if folder.file(CHECKSUMS).exists() {
        let _ = files::void(folder);
    }
}

struct Opener {
    options: IntegrityOptions,
    device: Arc<DeviceFile>,
    folder: Arc<VolumeFolder>,
    writing: Writing,
    /// A disk may take many seconds over a bad sector, which is not the folder's fault.
    is_at_disk: AtomicBool,
}

impl Opener {
    fn open_in_time(self: Arc<Self>) -> Result<Prepared> {
        let ((sender, result), opener) = (bounded(0), self.clone());
        std::thread::Builder::new().name("checksums".into()).spawn(move || {
            if sender.send(opener.open()).is_err() {
                opener.void();
            }
        })?;
        let mut left = PATIENCE.0 + PATIENCE.1.mul_f64(self.device.shape().size / Size::gib(1024));
        while !left.is_zero() {
            match result.recv_timeout(TICK) {
                Ok(prepared) => return Ok(prepared?),
                Err(_) if self.is_at_disk.load(Ordering::SeqCst) => {}
                Err(_) => left = left.saturating_sub(TICK),
            }
        }
        let prepared = unprotected(&self.options, "the state folder does not answer");
        std::thread::Builder::new().name("void".into()).spawn(move || self.void())?;
        Ok(prepared)
    }

    fn at_disk<T>(&self, work: impl FnOnce(&DeviceFile) -> T) -> T {
        self.is_at_disk.store(true, Ordering::SeqCst);
        let result = work(&self.device);
        self.is_at_disk.store(false, Ordering::SeqCst);
        result
    }

    /// For a mount that may write without keeping the checksums current. Returns any warning.
    fn void(&self) -> Option<String> {
        let matters = self.writing != Writing::Never && self.folder.file(CHECKSUMS).exists();
        let error = matters.then(|| files::void(&self.folder))?.err()?;
        Some(Trouble::NotVoided(files::errno(error)).to_string())
    }

    fn open(&self) -> Result<Prepared, NewerFormat> {
        let (Self { options, folder, .. }, shape) = (self, self.device.shape());
        let (has_parity, parity_dir) =
            (options.stripes() != Stripes::NONE, options.parity_dir.as_deref());
        let files = match options.has_checksums() {
            true => Files::create(folder.clone(), shape.size, has_parity, parity_dir),
            false => Files::as_they_are(folder.clone()),
        };
        let perform = &mut |chore| files.perform(chore);
        let prepared = if options.has_checksums() {
            // What a killed daemon left in the drive's cache must be durable before it is learnt.
            if self.writing != Writing::Never {
                let _ = self.at_disk(|device| device.perform(Operation::Flush));
            }
            let opening = Opening {
                shape,
                stripes: Some(options.stripes())
                    .filter(|_| has_parity || self.writing == Writing::Freely),
                boot: boot_id().unwrap_or_default(),
                void: folder.file(VOID).exists(),
                nonce: fastrand::u64(..),
                perform,
                read_disk: &mut |extent| self.at_disk(|device| device.read(extent)),
            };
            opening.open().map(|opened| self.describe(opened))
        } else if folder.file(CHECKSUMS).exists() {
            refuse_newer(perform).map(|()| Prepared {
                warnings: Vec::from_iter(self.discard()),
                ..Prepared::default()
            })
        } else {
            Ok(Prepared::default())
        };
        let mut prepared = match prepared {
            Ok(prepared) => prepared,
            Err(OpenFailure::Newer(file, version)) => {
                let path = match (file, parity_dir) {
                    (File::Checksums, _) => folder.path().join(CHECKSUMS),
                    (File::Parity, None) => folder.path().join(PARITY),
                    (File::Parity, Some(dir)) => dir.to_owned(),
                };
                return Err(NewerFormat { path, version });
            }
            Err(OpenFailure::Io(errno)) => {
                let mut prepared =
                    unprotected(options, &format!("{}: {}", shown(folder.path()), cause(errno)));
                prepared.warnings.extend(self.void());
                prepared
            }
        };
        prepared.files =
            (options.has_checksums() || options.verifies_writes).then(|| Arc::new(files));
        Ok(prepared)
    }

    fn describe(&self, mut opened: Opened) -> Prepared {
        let (mut warnings, folder) =
            (std::mem::take(&mut opened.warnings), shown(self.folder.path()));
        let first_warning = opened.is_new.then(|| {
            format!("{folder} holds no checksums yet; data is unprotected until it is written or scrubbed")
        });
        if self.options.parity_dir.is_some() {
            let _ = fs::remove_file(self.folder.file(PARITY));
        }
        // A blank disk is about to be given a file system, most likely.
        let warns = match self.at_disk(Contents::of) {
            Contents::FileSystem { fstype, .. } => {
                !["ext4", "xfs", "btrfs"].contains(&fstype.as_str())
            }
            Contents::Other { .. } => true,
            Contents::Nothing => self.options.repairs_mismatches,
            Contents::Unreadable(_) => false,
        };
        if warns {
            let warning = "use of this disk without lullfs is noticed only for ext4, XFS and btrfs; here its \
                           writes would show as mismatches";
            warnings.push(warning.into());
        }
        let protect = Protect { checksums: Some(opened), ..Protect::default() };
        Prepared { protect, files: None, warnings, first_warning }
    }

    /// A mount without `checksums` makes the stored ones worthless. Under `ro` they stay, where the
    /// fingerprint will show whether anything was written after all. Returns any warning.
    fn discard(&self) -> Option<String> {
        match self.writing {
            Writing::Never => return None,
            Writing::WhenAsked if self.at_disk(fingerprint).is_telling() => return None,
            Writing::WhenAsked | Writing::Freely => {}
        }
        self.void().or_else(|| {
            let _ = [PARITY, CHECKSUMS].map(|name| fs::remove_file(self.folder.file(name)));
            let _ = (!self.folder.file(CHECKSUMS).exists())
                .then(|| fs::remove_file(self.folder.file(VOID)));
            Some("mounting without the option checksums has discarded the stored ones".into())
        })
    }
}

/// A thread for each lane of chores, so that a slow one holds up no other.
#[derive(Default)]
pub struct Workers(Vec<Sender<Chore>>);

impl Workers {
    pub fn start(
        files: Option<Arc<Files>>,
        engine: &EngineHandle,
        shared: &Arc<Shared>,
    ) -> io::Result<Self> {
        let start = |lane: Lane| {
            let (files, engine, shared) = (files.clone(), engine.clone(), shared.clone());
            // The volume bounds what it has outstanding in each lane.
            let (sender, chores) = unbounded();
            std::thread::Builder::new().name(format!("{lane:?}").to_lowercase()).spawn(
                move || {
                    for chore in chores {
                        shared.state_writes.fetch_add(2, Ordering::SeqCst);
                        let outcome =
                            files.as_ref().map_or(Err(Errno::NOENT), |files| files.perform(chore));
                        shared.state_writes.fetch_add(2, Ordering::SeqCst);
                        engine.post(move |core, now| core.engine.chore_done(now, lane, outcome));
                    }
                },
            )?;
            Ok(sender)
        };
        Lane::ALL.into_iter().map(start).collect::<io::Result<_>>().map(Self)
    }

    pub fn send(&self, chore: Chore) {
        let _ = self.0[chore.lane() as usize].send(chore);
    }
}
