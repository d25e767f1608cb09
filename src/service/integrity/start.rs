//! Opens a volume's checksums as its daemon starts. What the options do not name stays as it is.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use crossbeam_channel::bounded;
use indicatif::HumanBytes;
use rustix::io::Errno;

use super::ROOM_NOTE;
use super::files::{self, CHECKSUMS, Files, PARITY, PARITY_LINK, Room, VOID};
use super::handover::{self, Inheritance};
use super::volatile::VolatileFile;
use super::{IntegrityOptions, time_of, wall_clock};
use crate::drive::Operation;
use crate::engine::Protect;
use crate::host::device::DeviceFile;
use crate::host::fstab::Fstab;
use crate::host::memory;
use crate::host::probe::Contents;
use crate::host::state_file::NewerFormat;
use crate::host::state_folder::VolumeFolder;
use crate::service::Preparation;
use crate::task::{DamageRecord, ReadBack};
use crate::text::{cause, shown};
use crate::units::{BlockRange, Size};
use crate::volume::checksums::{
    File, Fingerprint, Headers, Layout, OpenFailure, Opened, Opening, Settings, Stripes, Trouble,
    Writing,
};
use crate::volume::log::Log;

/// How long a mount waits for a state folder that gets nothing done.
const TIMEOUT: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_millis(100);
/// Stands for the first release's `parity_dir`, which it did not record.
const UNKNOWN_PLACE: &str = "parity.unknown";

/// What is known of a plain volume's file system without lullfs's help. It reads the device.
pub fn fingerprint(device: &DeviceFile) -> Fingerprint {
    Fingerprint::take(|block| match device.shape().extent_of(BlockRange::at(block, 1)) {
        extent if extent.len > Size::ZERO => device.read(extent),
        _ => Err(Errno::INVAL),
    })
}

/// What the service starts with.
#[derive(Default)]
pub struct Prepared {
    pub files: Option<Arc<Files>>,
    /// They hold only until the checksums have been learnt, or compared.
    pub first_warnings: Vec<String>,
    pub is_log: bool,
}

/// What came of opening the checksums.
#[derive(Default)]
struct Found {
    protect: Protect,
    files: Option<Arc<Files>>,
    warnings: Vec<String>,
    first_warnings: Vec<String>,
    inheritance: Option<Inheritance>,
}

fn newer(folder: &VolumeFolder, parity: &Path, file: File, version: u32) -> NewerFormat {
    let name = if file == File::Parity {
        parity.strip_prefix(folder.file("")).unwrap_or(parity)
    } else {
        CHECKSUMS.as_ref()
    };
    NewerFormat { path: folder.path().join(name), version }
}

pub fn refuse_newer(folder: &VolumeFolder) -> Result<(), NewerFormat> {
    match Headers::load(&mut |request| files::load_from(folder, request)) {
        Err(OpenFailure::Newer(file, version)) => {
            Err(newer(folder, &files::parity_path(folder), file, version))
        }
        _ => Ok(()),
    }
}

/// Only a newer format stops the mount. Otherwise it goes ahead, unprotected if need be.
pub fn prepare(mount: &mut Preparation) -> Result<Prepared> {
    let writing = match (mount.device.is_writable(), mount.options.is_read_only()) {
        (false, _) => Writing::Never,
        (true, true) => Writing::WhenAsked,
        (true, false) => Writing::Freely,
    };
    let (mut options, device) = (mount.options.integrity.clone(), mount.device.clone());
    let (is_check, fstab) = (mount.options.is_check, Fstab::read());
    if is_check {
        options = options.as_stored();
    } else if let Some(point) =
        options.parity_dir.as_ref().and_then(|dir| fstab.unmounted_under(dir))
    {
        let point = shown(point);
        mount.warnings.push(format!(
            "parity_dir= is not used, since {point} is not mounted; mount that first"
        ));
        options = options.with_stored_parity();
    }
    let void = VolatileFile::named(mount.identity.place().as_ref(), "void");
    let (is_at_disk, has_moved) = Default::default();
    let opener = Arc::new(Opener {
        options: options.clone(),
        device,
        writing,
        is_check,
        void,
        is_at_disk,
        has_moved,
    });
    let is_log = mount.engine.volume.downcast::<Log>().is_some();
    let Found { mut protect, files, warnings, first_warnings, inheritance } = match mount.folder {
        _ if is_log => Found::default(),
        None => opener.unprotected("the state folder is of no use"),
        Some(folder) => opener.open_in_time(folder.clone())?,
    };
    let buffer = ReadBack::FULL_BUFFER * memory::share(memory::limit());
    protect.verifies_writes = options.verifies_writes.then_some(buffer);
    protect.ignores_damage = options.refuses_checksums();
    let (repairs_mismatches, has_judge) = (options.repairs_mismatches, !mount.is_export);
    protect.settings = Settings { repairs_mismatches, writing, has_judge, ..protect.settings };
    if let Some(Inheritance { record, is_same, warning }) = inheritance {
        if let Some(record) = record {
            mount.engine.with_task(mount.clock.now(), |own: &mut DamageRecord, cx| {
                own.inherit(record, is_same, cx)
            });
        }
        mount.notices.push(warning);
    }
    mount.engine.protect(mount.clock.now(), protect);
    mount.warnings.extend(warnings);
    mount.notices.extend(first_warnings.clone());
    Ok(Prepared { files, first_warnings, is_log })
}

struct Opener {
    options: IntegrityOptions,
    device: Arc<DeviceFile>,
    writing: Writing,
    is_check: bool,
    /// Says, until the machine restarts, that a mount could not reach the state folder.
    void: VolatileFile,
    /// A disk may take many seconds over a bad sector, which is not the folder's fault.
    is_at_disk: AtomicBool,
    /// Whether the folder has answered since this was last looked at.
    has_moved: AtomicBool,
}

impl Opener {
    fn open_in_time(self: Arc<Self>, folder: Arc<VolumeFolder>) -> Result<Found> {
        let ((sender, answer), opener, own) = (bounded(0), self.clone(), folder.clone());
        std::thread::Builder::new().name("checksums".into()).spawn(move || {
            if sender.send(opener.open(&own)).is_err() {
                opener.void(&own);
            }
        })?;
        let mut left = TIMEOUT;
        while !left.is_zero() {
            match answer.recv_timeout(TICK) {
                Ok(result) => return Ok(result?),
                Err(_) if self.has_moved.swap(false, Ordering::SeqCst) => left = TIMEOUT,
                Err(_) if self.is_at_disk.load(Ordering::SeqCst) => {}
                Err(_) => left = left.saturating_sub(TICK),
            }
        }
        let result = self.unprotected("the state folder does not answer");
        std::thread::Builder::new().name("void".into()).spawn(move || self.void(&folder))?;
        Ok(result)
    }

    fn unprotected(&self, why: &str) -> Found {
        // Most checks write nothing, and the superblock tells of one that does.
        let will_show = self.is_check && self.at_disk(fingerprint).is_telling();
        if self.writing != Writing::Never && !will_show {
            let _ = self.void.store(0, &[]);
        }
        let warning = format!("cannot keep checksums: {why}; this mount is unprotected");
        Found {
            warnings: Vec::from_iter(self.options.has_checksums().then_some(warning)),
            ..Found::default()
        }
    }

    fn at_disk<T>(&self, work: impl FnOnce(&DeviceFile) -> T) -> T {
        self.is_at_disk.store(true, Ordering::SeqCst);
        let result = work(&self.device);
        self.is_at_disk.store(false, Ordering::SeqCst);
        result
    }

    /// For a mount that may write without keeping the checksums current. Returns any warning.
    fn void(&self, folder: &VolumeFolder) -> Option<String> {
        let matters = self.writing != Writing::Never && folder.file(CHECKSUMS).exists();
        let error = matters.then(|| files::void(folder))?.err()?;
        Some(Trouble::NotVoided(files::errno(error)).to_string())
    }

    fn open(&self, folder: &Arc<VolumeFolder>) -> Result<Found, NewerFormat> {
        let may_inherit = !self.is_check
            && !self.options.refuses_checksums()
            && folder.lookalikes().next().is_some();
        let note_progress = || self.has_moved.store(true, Ordering::SeqCst);
        let inheritance = may_inherit
            .then(|| handover::inherit(folder, &self.at_disk(fingerprint), &note_progress))
            .flatten();
        let (found, mut parity) = (Files::as_they_are(folder.clone()), files::parity_path(folder));
        let stored =
            folder.file(CHECKSUMS).exists().then(|| Headers::load(&mut |own| found.perform(own)));
        let result = stored.transpose().and_then(|stored| match stored {
            Some(_) if self.options.refuses_checksums() => {
                let warnings = Vec::from_iter(self.discard(folder));
                Ok(Found { warnings, files: Some(found.into()), ..Found::default() })
            }
            Some(stored) if self.is_check && !stored.are_sound() => {
                Ok(self.unprotected("they are damaged"))
            }
            None if !self.options.has_checksums() => {
                self.void.remove();
                Ok(Found { files: Some(found.into()), ..Found::default() })
            }
            stored => {
                drop(found);
                self.open_checksums(folder, stored, &mut parity)
            }
        });
        result.map(|found| Found { inheritance, ..found }).or_else(|failure| match failure {
            OpenFailure::Newer(file, version) => Err(newer(folder, &parity, file, version)),
            OpenFailure::Io(errno) => {
                let why = format!("{}: {}", shown(folder.path()), cause(errno));
                let mut result = self.unprotected(&why);
                // Even a mount that did not ask for them has lost them.
                result.warnings =
                    vec![format!("cannot keep checksums: {why}; this mount is unprotected")];
                result.warnings.extend(self.void(folder));
                Ok(result)
            }
        })
    }

    /// Where the parity is to be, and whether it may be made there.
    fn place_parity(&self, folder: &VolumeFolder, stored: Option<&Headers>) -> (PathBuf, bool) {
        let (last, local) = (files::parity_path(folder), folder.file(PARITY));
        let is_unknown = last == folder.file(UNKNOWN_PLACE)
            || (stored.is_some_and(Headers::are_of_first_release) && !last.exists());
        match &self.options.parity_dir {
            Some(dir) => {
                let _ = DirBuilder::new().recursive(true).mode(0o700).create(dir);
                (files::parity_path_in(dir, folder), true)
            }
            None if is_unknown && self.options.has_parity() => (local, true),
            None if is_unknown => (folder.file(UNKNOWN_PLACE), false),
            None => (last, true),
        }
    }

    fn open_checksums(
        &self,
        folder: &Arc<VolumeFolder>,
        stored: Option<Headers>,
        parity: &mut PathBuf,
    ) -> Result<Found, OpenFailure> {
        let (shape, had) =
            (self.device.shape(), stored.as_ref().map_or(Stripes::NONE, Headers::stripes));
        let stripes = match self.options.stripes(had) {
            Stripes::NONE if self.writing != Writing::Freely => had,
            stripes => stripes,
        };
        let (has_parity, last_parity) = (stripes != Stripes::NONE, parity.clone());
        let (place, may_make) = self.place_parity(folder, stored.as_ref());
        *parity = if has_parity { place } else { last_parity.clone() };
        // Parity that is out of reach is left alone, where another file in its place would reset it.
        let is_out_of_reach = Fstab::read().unmounted_under(parity).is_some()
            || (self.is_check && !stored.as_ref().is_some_and(Headers::have_their_parity));
        let reachable = if is_out_of_reach { Path::new("") } else { &**parity };
        let makes_parity = has_parity && may_make && !self.is_check;
        let files = Files::create(folder.clone(), shape.size, reachable, makes_parity);
        let perform = &mut |request| {
            let outcome = files.perform(request);
            self.has_moved.store(true, Ordering::SeqCst);
            outcome
        };
        Headers::load(perform)?;
        // What a killed daemon left in the drive's cache must be durable before it is learnt.
        let flushed = (self.writing != Writing::Never)
            .then(|| self.at_disk(|own| own.perform(Operation::Flush)));
        let now = wall_clock();
        let opened = Opening {
            shape,
            stripes,
            now,
            stored_at: files.stored_at().map_or(now, time_of),
            void: folder.file(VOID).exists() || self.void.open().is_ok(),
            seals: [files::seal(folder), files::renew_seal(folder)],
            nonce: fastrand::u64(..),
            perform,
            read_disk: &mut |extent| self.at_disk(|device| device.read(extent)),
        }
        .open()?;
        self.void.remove();
        let _ = fs::remove_file(folder.file(VOID));
        if *parity != last_parity || !has_parity {
            let _ = fs::remove_file(last_parity);
            let _ = fs::remove_file(folder.file(PARITY_LINK));
            if has_parity && *parity != folder.file(PARITY) {
                let _ = files::link_parity(
                    folder,
                    parity.strip_prefix(folder.file("")).unwrap_or(parity),
                );
            }
        }
        let place = if *parity == folder.file(PARITY) {
            folder.path()
        } else {
            parity.parent().unwrap_or(parity)
        };
        let mut result =
            self.describe(opened, stripes, [folder.path(), place], files.room(shape.size, stripes));
        if *parity == folder.file(UNKNOWN_PLACE) {
            let warning = "the volume's parity is not in its state folder; mount it once with parity_dir=, \
                           or with parity to make it again";
            result.warnings.push(warning.into());
        }
        result.protect.settings.failed_flush = flushed.and_then(Result::err);
        result.warnings.extend(
            result.protect.settings.failed_flush.map(|own| Trouble::FlushFailed(own).to_string()),
        );
        Ok(Found { files: Some(files.into()), ..result })
    }

    /// `places` and `rooms` are those of the checksums and of the parity.
    fn describe(
        &self,
        mut opened: Opened,
        stripes: Stripes,
        places: [&Path; 2],
        rooms: [Option<Room>; 2],
    ) -> Found {
        let (mut warnings, mut first_warnings) =
            (std::mem::take(&mut opened.warnings), std::mem::take(&mut opened.passing_warnings));
        let [checksums, parity] =
            Layout::room(self.device.shape().size, stripes).map(|own| HumanBytes(own.0));
        let [folder, parity_folder] = places.map(shown);
        first_warnings.extend(opened.is_new.then(|| {
            format!(
                "{folder} holds no checksums yet; they {ROOM_NOTE} {checksums}, and data is \
                 unprotected until it is written or scrubbed"
            )
        }));
        first_warnings.extend(
            opened.is_parity_new.then(|| format!("parity {ROOM_NOTE} {parity} in {parity_folder}")),
        );
        let shortages = [
            (
                folder,
                "all the checksums, so part of the disk will be unprotected; make room, or name another folder with state=",
            ),
            (
                parity_folder,
                "all the parity, so some damage will be beyond repair; make room, lower parity=, or name another folder with parity_dir=",
            ),
        ];
        for (room, (place, what)) in rooms.into_iter().zip(shortages) {
            warnings.extend(room.filter(|room| room.needed > room.free).map(|Room { needed, free }| {
                let (needed, free) = (HumanBytes(needed.0), HumanBytes(free.0));
                format!("{place} has room for {free} of the {needed} that are needed; it cannot hold {what}")
            }));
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
                           writes would show as mismatches, and wait for `lullfs repair`";
            warnings.push(warning.into());
        }
        let protect = Protect { checksums: Some(opened), ..Protect::default() };
        Found { protect, warnings, first_warnings, ..Found::default() }
    }

    /// Under `ro` they stay, unused, so that a damaged file can be read as it is. Returns any warning.
    fn discard(&self, folder: &VolumeFolder) -> Option<String> {
        match self.writing {
            Writing::Never => None,
            Writing::WhenAsked if self.at_disk(fingerprint).is_telling() => None,
            Writing::WhenAsked => self.void(folder),
            Writing::Freely => self.void(folder).or_else(|| {
                files::discard(folder);
                Some("checksums=off has discarded the stored checksums and parity".into())
            }),
        }
    }
}
