//! Tells a log volume from a plain one, and opens it.

use anyhow::{Result, anyhow};

use crate::host::device::DeviceFile;
use crate::host::memory;
use crate::host::probe::{Contents, has_unused_partitions};
use crate::text::shown;
use crate::units::{BLOCK, DeviceOffset, VolumeOffset};
use crate::volume::log::{self, Identity, Log, LogError, Recovery, Signature, Superblock, Tuning};

pub fn identify(device: &DeviceFile) -> Identity {
    let signature = || match Contents::of(device) {
        Contents::Nothing | Contents::Unreadable(_) => Signature::None,
        Contents::Other { .. } if has_unused_partitions(device.path()) => {
            Signature::UnusedPartitions
        }
        _ => Signature::Other,
    };
    log::identify(&mut |command| device.perform(command), device.shape(), signature)
}

pub fn holds_log(device: &DeviceFile) -> bool {
    matches!(identify(device), Identity::Log(_))
}

/// How to get at a log volume that is `Identity::Covered` with `foreign` blocks.
pub fn way_back(device: &DeviceFile, foreign: u64) -> String {
    let name = shown(device.path());
    let is_one_word = name.chars().all(|own| own.is_ascii_alphanumeric() || "/._-:+".contains(own));
    let word =
        if is_one_word { name.clone() } else { format!("'{}'", name.replace('\'', r"'\''")) };
    let zero = format!(" && dd if=/dev/zero of={word} bs=4k count={foreign} conv=notrunc,fsync");
    format!(
        "{name} was a log volume before something else was written over it; to recover the volume \
         and destroy what came later, run `wipefs --all --force {word}{}` and try again",
        if foreign > 0 { &zero } else { "" }
    )
}

pub fn open_log(device: &DeviceFile, superblock: Superblock) -> Result<(Log, Recovery), LogError> {
    let perform = &mut |command| device.perform(command);
    let (full, share) = (Tuning::default(), memory::share(memory::limit()));
    let [cache_pages, dirty_pages] =
        [full.cache_pages, full.dirty_pages].map(|pages| (pages as f64 * share) as usize);
    let tuning = Tuning { cache_pages, dirty_pages, ..full };
    Log::open_as(superblock, perform, device.shape(), tuning, device.is_writable())
}

pub fn refusal(device: &DeviceFile, error: LogError) -> anyhow::Error {
    anyhow!("{} {error}", shown(device.path()))
}

/// The log volume on `device`, if there is one, and what the volume holds.
pub fn open(
    device: &DeviceFile,
    warnings: &mut Vec<String>,
) -> Result<(Option<Log>, Contents), LogError> {
    let superblock = match identify(device) {
        Identity::Log(superblock) => superblock?,
        Identity::Covered(foreign) => return Ok((None, cover(device, foreign, warnings))),
        Identity::Remains | Identity::Plain => return Ok((None, Contents::of(device))),
    };
    let name = shown(device.path());
    let (mut log, recovery) = open_log(device, superblock)?;
    let mut bad_copies = &recovery.bad_copies[..];
    if recovery.lost_both_superblocks() {
        warnings.push(format!(
            "both superblocks of {name} were bad; its checkpoints gave their contents"
        ));
        bad_copies = &bad_copies[2..];
    }
    if !bad_copies.is_empty() || recovery.lost_both_superblocks() {
        warnings.extend(has_unused_partitions(device.path()).then(|| {
            format!("{name} is a log volume under an unused partition table, which a writable mount erases")
        }));
    }
    for (what, block) in bad_copies.iter().take(8) {
        let at = block.offset().0;
        warnings.push(format!("the {what} at byte {at} of {name} was bad; its twin is used"));
    }
    if let Some(at) = recovery.torn_copy.map(|block| block.offset().0) {
        let why = "as a power cut may leave it; its twin is used";
        warnings.push(format!("the checkpoint at byte {at} of {name} was not whole, {why}"));
    }
    if recovery.log_broken_at.is_some() {
        warnings.push(format!("the log of {name} is damaged: the last writes to it are missing"));
    } else if let Some(at) = recovery.log_unreadable_at.map(|block| block.offset().0) {
        warnings.push(format!(
            "the log of {name} ends where it cannot be read, at byte {at}: if it was not \
             unmounted, the last writes to it may be missing"
        ));
    }
    let read = |start: DeviceOffset| {
        log.read_offline(&mut |command| device.perform(command), VolumeOffset(start.0), BLOCK)
    };
    let contents = Contents::read_by(read);
    Ok((Some(log), contents))
}

/// What lies over an earlier log volume. Unless that is a file system, the user is told the way back.
fn cover(device: &DeviceFile, foreign: u64, warnings: &mut Vec<String>) -> Contents {
    let (what, uuid) = match Contents::of(device) {
        Contents::Other { what, uuid } => (what, uuid),
        Contents::Nothing => ("data of an unknown kind; `lullfs export` can serve it".into(), None),
        other => return other,
    };
    let way_back = way_back(device, foreign);
    warnings.push(way_back.clone());
    Contents::Other { what: format!("{what}. {way_back}"), uuid }
}
