//! Tells a log volume from a plain one, and opens it.

use anyhow::{Result, anyhow};

use super::probe::Contents;
use crate::device::DeviceFile;
use crate::kernel::memory;
use crate::text::shown;
use crate::units::{BLOCK, DeviceOffset, VolumeOffset};
use crate::volume::log::{self, Log, LogError, Recovery, Tuning};

/// Superblocks outlive a later mkfs, fdisk or mdadm. So where anything has been written near
/// them, they count only if nothing else is recognised.
pub fn holds_log(device: &DeviceFile) -> bool {
    log::label(&mut |command| device.perform(command), device.shape()).is_some_and(|label| {
        label.undisturbed
            || matches!(Contents::of(device), Contents::Nothing | Contents::Unreadable(_))
    })
}

pub fn open_log(device: &DeviceFile) -> Result<(Log, Recovery), LogError> {
    if !holds_log(device) {
        return Err(LogError::NotALog);
    }
    let perform = &mut |command| device.perform(command);
    let (full, share) = (Tuning::default(), memory::share(memory::limit()));
    let [cache_pages, dirty_pages] =
        [full.cache_pages, full.dirty_pages].map(|pages| (pages as f64 * share) as usize);
    Log::open(
        perform,
        device.shape(),
        Tuning { cache_pages, dirty_pages, ..full },
        device.is_writable(),
    )
}

pub fn refusal(device: &DeviceFile, error: LogError) -> anyhow::Error {
    anyhow!("{} {error}", shown(device.path()))
}

/// The log volume on `device`, if there is one, and what the volume holds.
pub fn open(
    device: &DeviceFile,
    warnings: &mut Vec<String>,
) -> Result<(Option<Log>, Contents), LogError> {
    let (mut log, recovery) = match open_log(device) {
        Err(LogError::NotALog) => return Ok((None, Contents::of(device))),
        opened => opened?,
    };
    let name = shown(device.path());
    for (what, block) in recovery.bad_copies.iter().take(8) {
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
