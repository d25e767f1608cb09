//! Gives another disk a state folder with a copy of a volume's protection: a finished mirror, or a
//! disk that may have moved. The original's folder is only read.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use rustix::fs::SeekFrom;
use rustix::io::Errno;

use super::files::{self, CHECKSUMS, Files, INTENTS, PARITY};
use crate::engine::{Progress, Record, Save};
use crate::host::mount_table::Mount;
use crate::host::state_file;
use crate::host::state_folder::{Identity, VolumeFolder};
use crate::service::journal::{self, Journal};
use crate::service::site::Site;
use crate::task::Damage;
use crate::text::cause;
use crate::units::{BlockSet, Size};
use crate::volume::checksums::ChecksummedVolume;
use crate::volume::checksums::{Fingerprint, Handover, Headers, OpenFailure};

/// A mount waits no longer for a copy of the parity. It is then made again from the disk.
const PARITY_TIMEOUT: Duration = Duration::from_secs(30);
const COPIED_AT_ONCE: u64 = 16 << 20;

/// Leaves out the holes. `goes_on` is asked after each piece.
fn copy_sparse(from: &Path, to: &mut File, goes_on: &dyn Fn() -> bool) -> io::Result<()> {
    let (from, mut at) = (File::open(from)?, 0);
    to.set_len(from.metadata()?.len())?;
    loop {
        at = match rustix::fs::seek(&from, SeekFrom::Data(at)) {
            Err(Errno::NXIO) => return Ok(()),
            found => found?,
        };
        let len = (rustix::fs::seek(&from, SeekFrom::Hole(at))? - at).min(COPIED_AT_ONCE);
        [&from, &*to]
            .into_iter()
            .try_for_each(|file| rustix::fs::seek(file, SeekFrom::Start(at)).map(drop))?;
        // Where the file system can, this shares the blocks.
        at += io::copy(&mut io::Read::take(&from, len), to)?.max(1);
        to.sync_data()?;
        if !goes_on() {
            return Err(io::ErrorKind::TimedOut.into());
        }
    }
}

/// Copies the checksums of `from`, and has `changes` say how the copy must differ. Until that is
/// done the copy has another name, so that no mount takes it as it is.
fn copy_checksums(
    from: &VolumeFolder,
    to: &Arc<VolumeFolder>,
    size: Option<Size>,
    note_progress: &dyn Fn(),
    changes: impl FnOnce() -> Option<Handover>,
) -> io::Result<()> {
    let copy = |file: &mut File| {
        copy_sparse(&from.file(CHECKSUMS), file, &|| (note_progress(), true).1)?;
        let handover = changes().ok_or_else(|| io::Error::other("they could not all be saved"))?;
        let draft =
            File::options().read(true).write(true).open(to.file(&format!("{CHECKSUMS}.new")))?;
        let files = Files::as_they_are(to.clone()).with_checksums(draft);
        let perform = &mut |request| (files.perform(request), note_progress()).0;
        handover.apply(size, files::renew_seal(to), perform).map_err(|failure| match failure {
            OpenFailure::Io(errno) => io::Error::from(errno),
            OpenFailure::Newer(..) => io::ErrorKind::Unsupported.into(),
        })
    };
    to.replace(CHECKSUMS, copy).map(drop)
}

/// The mirror holds just what the volume does now.
pub fn begin_handover(engine: &mut crate::engine::Engine, now: crate::units::Time) {
    engine.with_checksummed(now, |volume| volume.begin_handover(now));
}

/// Ends what `begin_handover` began.
pub fn drop_handover(site: &Site) -> Option<Handover> {
    site.engine
        .call(|core, now| core.engine.with_checksummed(now, |own| own.end_handover()))
        .flatten()
}

/// Makes the state folder of a finished mirror. `lost` are the blocks that could not be copied.
pub fn hand_over(site: &Site, target: &Path, lost: &BlockSet) -> Result<()> {
    let Some(from) = &site.folder else { return Ok(()) };
    // The disk of an export is a volume already, with a folder of its own.
    let is_export =
        target.is_file() && Mount::holding(target).is_ok_and(|(mount, _)| mount.is_export());
    let has_checksums = site.engine.call(|core, _| {
        core.engine
            .volume
            .downcast::<ChecksummedVolume>()
            .is_some_and(|own| own.protection(Default::default()).has_checksums)
    });
    if is_export {
        return Ok(());
    }
    let identity = Identity::of_path(target, site.uuid.as_deref())?;
    let root = from.path().parent().context("the state folder has no parent")?;
    if !has_checksums && lost.is_empty() && !VolumeFolder::exists(root, &identity) {
        return Ok(());
    }
    let to = Arc::new(VolumeFolder::open(root, &identity)?);
    super::super::refuse_newer(&to)?;
    // What it says of the target's earlier contents no longer holds.
    files::discard(&to);
    to.adopt(&identity)?;
    let damage = lost.runs().map(|blocks| Damage { blocks, repaired: false, mismatch: true });
    let record = Record { damage: damage.collect(), ..Record::default() };
    let (mut journal, _) = Journal::load(to.clone(), Default::default(), &mut Vec::new())?;
    journal.write(Save { record, progress: Progress::Whole(BlockSet::default()) })?;
    if has_checksums {
        if let Some(dir) = files::parity_dir(from) {
            files::link_parity(&to, &files::parity_path_in(&dir, &to))?;
        }
        super::save_checksums(site);
        let copied =
            copy_checksums(from, &to, Some(identity.size()), &|| (), || drop_handover(site));
        copied.map_err(|error| anyhow!("its checksums could not be copied: {}", cause(error)))?;
    }
    Ok(())
}

/// What a disk has taken over from the folder of one like it.
pub struct Inheritance {
    pub record: Option<Record>,
    /// Whether the disk is just as that folder last saw it.
    pub is_same: bool,
    pub warning: String,
}

/// A disk with another serial number may be the same one in a USB dock, or a copy of it. Nothing
/// tells which, so it gets a copy of the checksums that suit it best, unless its own do.
pub fn inherit(
    folder: &Arc<VolumeFolder>,
    fingerprint: &Fingerprint,
    note_progress: &dyn Fn(),
) -> Option<Inheritance> {
    let headers = |folder: &Arc<VolumeFolder>| {
        let files = Files::as_they_are(folder.clone());
        Some((Headers::load(&mut |request| files.perform(request)).ok()?, files.stored_at()?))
    };
    let own = headers(folder);
    let others = folder.lookalikes().map(Arc::new).filter_map(|other| {
        let (stored, stored_at) = headers(&other)?;
        Some(((stored.describe(fingerprint), stored_at), stored, other))
    });
    let ((is_same, stored_at), stored, from) = others.max_by_key(|other| other.0)?;
    let is_better =
        |(own, own_at): (Headers, _)| is_same && stored_at > own_at && !own.describe(fingerprint);
    // The draft is there from now until the copy is whole, so a mount that is cut short leaves it.
    let draft = folder.file(&format!("{CHECKSUMS}.new"));
    if !own.map_or(folder.is_new() || draft.exists(), is_better) {
        return None;
    }
    let parity_dir = files::parity_dir(&from);
    let parity =
        parity_dir.as_ref().map_or(folder.file(PARITY), |dir| files::parity_path_in(dir, folder));
    let _ = File::create(&draft);
    files::discard(folder);
    let began = Instant::now();
    let goes_on = || (note_progress(), began.elapsed() < PARITY_TIMEOUT).1;
    let has_parity = state_file::replace(&parity, |file| {
        copy_sparse(&files::parity_path(&from), file, &goes_on)
    })
    .is_ok();
    parity_dir.inspect(|_| _ = files::link_parity(folder, &parity));
    let _ = fs::copy(from.file(INTENTS), folder.file(INTENTS));
    let changes = || Handover::to_lookalike(&stored, is_same, has_parity);
    let path = crate::text::shown(from.path());
    let warning = match copy_checksums(&from, folder, None, note_progress, changes) {
        Ok(()) => format!(
            "this may be the disk of {path} in another place, or a copy of it, so it has been given a \
             copy of those checksums; if it is the same disk, you can delete that folder"
        ),
        Err(error) => format!(
            "this may be the disk of {path}, whose checksums could not be copied: {}",
            cause(error)
        ),
    };
    Some(Inheritance { record: journal::read_record(&from), is_same, warning })
}
