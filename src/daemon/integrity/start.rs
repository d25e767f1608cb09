//! Opens a volume's checksums as its daemon starts, and runs the threads that do their chores.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use std::{fs, io};

use anyhow::Result;
use crossbeam_channel::{Sender, bounded, unbounded};
use rustix::io::Errno;

use super::IntegrityOptions;
use super::files::{self, CHECKSUMS, Files, PARITY, VOID};
use crate::daemon::event_loop::{EngineHandle, Shared};
use crate::daemon::probe::Contents;
use crate::daemon::state::{NewerFormat, VolumeFolder};
use crate::device::DeviceFile;
use crate::engine::integrity::Protect;
use crate::text::{cause, shown};
use crate::units::{BlockRange, Size};
use crate::volume::checksums::{
    Chore, File, Fingerprint, GuardSettings, LOAD_HEADER, Lane, OpenFailure, Opened, Opening,
    Stripes, refuse_newer,
};

/// How long a mount waits for its checksums, and how much longer for each TiB of the disk.
const PATIENCE: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(1));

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
    options: &IntegrityOptions,
    device: &Arc<DeviceFile>,
    is_log: bool,
    folder: Option<&Arc<VolumeFolder>>,
) -> Result<Prepared> {
    let unprotected = |why: &str| {
        let warning = format!("cannot keep checksums: {why}; this mount is unprotected");
        Prepared {
            warnings: options.has_checksums().then_some(warning).into_iter().collect(),
            ..Prepared::default()
        }
    };
    let mut prepared = match folder {
        _ if is_log => Prepared::default(),
        None => unprotected("the state folder is of no use"),
        Some(folder) => {
            let (options, device, folder) = (options.clone(), device.clone(), folder.clone());
            let patience = PATIENCE.0 + PATIENCE.1.mul_f64(device.shape().size / Size::gib(1024));
            let (sender, result) = bounded(0);
            let for_voiding = folder.clone();
            std::thread::Builder::new().name("checksums".into()).spawn(move || {
                if sender.send(open(&options, &device, &folder)).is_err() {
                    let _ = files::void(&folder);
                }
            })?;
            match result.recv_timeout(patience) {
                Ok(Ok(Ok(prepared))) => prepared,
                Ok(Ok(Err(errno))) => {
                    unprotected(&format!("{}: {}", shown(for_voiding.path()), cause(errno)))
                }
                Ok(Err(newer)) => return Err(newer.into()),
                Err(_) => {
                    std::thread::Builder::new()
                        .name("void".into())
                        .spawn(move || files::void(&for_voiding))?;
                    unprotected("the state folder does not answer")
                }
            }
        }
    };
    prepared.protect.verifies_writes = options.verifies_writes;
    prepared.protect.settings = GuardSettings {
        repairs_mismatches: options.repairs_mismatches,
        is_writable: device.is_writable(),
        instant_parity: false,
    };
    Ok(prepared)
}

fn open(
    options: &IntegrityOptions,
    device: &DeviceFile,
    folder: &Arc<VolumeFolder>,
) -> Result<Result<Prepared, Errno>, NewerFormat> {
    let (files, opened) = if options.has_checksums() {
        let files = Files::create(
            folder.clone(),
            device.shape().size,
            options.stripes() != Stripes::NONE,
            options.parity_dir.as_deref(),
        );
        let opening = Opening {
            shape: device.shape(),
            stripes: options.stripes(),
            void: folder.file(VOID).exists(),
            nonce: fastrand::u64(..),
            perform: &mut |chore| files.perform(chore),
            read_disk: &mut |extent| device.read(extent),
        };
        let opened = opening.open().map(Some);
        (files, opened)
    } else {
        let files = Files::as_they_are(folder.clone());
        let opened = refuse_newer(&files.perform(LOAD_HEADER).unwrap_or_default()).map(|()| None);
        (files, opened)
    };
    let mut prepared = Prepared::default();
    match opened {
        Ok(Some(opened)) => describe(options, device, folder, opened, &mut prepared),
        Ok(None) if device.is_writable() => discard(folder, &mut prepared.warnings),
        Ok(None) => {}
        Err(OpenFailure::Newer(file, version)) => {
            let path = match (file, &options.parity_dir) {
                (File::Checksums, _) => folder.path().join(CHECKSUMS),
                (File::Parity, None) => folder.path().join(PARITY),
                (File::Parity, Some(dir)) => dir.clone(),
            };
            return Err(NewerFormat { path, version });
        }
        Err(OpenFailure::Io(errno)) => {
            let _ = device.is_writable().then(|| files::void(folder));
            return Ok(Err(errno));
        }
    }
    let needs_files = options.has_checksums() || options.verifies_writes;
    Ok(Ok(Prepared { files: needs_files.then(|| Arc::new(files)), ..prepared }))
}

fn describe(
    options: &IntegrityOptions,
    device: &DeviceFile,
    folder: &VolumeFolder,
    mut opened: Opened,
    prepared: &mut Prepared,
) {
    prepared.warnings = std::mem::take(&mut opened.warnings);
    prepared.first_warning = opened.is_new.then(|| {
        format!(
            "{} holds no checksums yet; data is unprotected until it is written or scrubbed",
            shown(folder.path())
        )
    });
    if options.parity_dir.is_some() {
        let _ = fs::remove_file(folder.file(PARITY));
    }
    let is_watched = match Contents::of(device) {
        Contents::FileSystem { fstype, .. } => ["ext4", "xfs", "btrfs"].contains(&fstype.as_str()),
        Contents::Other { .. } => false,
        Contents::Nothing | Contents::Unreadable(_) => true,
    };
    if !is_watched {
        prepared.warnings.push(
            "use of this disk without lullfs is noticed only for ext4, XFS and btrfs; here its writes would show as mismatches".into(),
        );
    }
    prepared.protect.checksums = Some(opened);
}

/// A mount without `checksums` makes the stored ones worthless.
fn discard(folder: &VolumeFolder, warnings: &mut Vec<String>) {
    if folder.file(CHECKSUMS).exists() {
        let removed = files::void(folder).and_then(|()| fs::remove_file(folder.file(CHECKSUMS)));
        let _ = fs::remove_file(folder.file(PARITY));
        let _ = removed.is_ok().then(|| fs::remove_file(folder.file(VOID)));
        warnings.push("mounting without the option checksums has discarded the stored ones".into());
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
