//! Evidence of whether a disk or an image has been written since some earlier moment.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::host::boot_id;
use crate::host::device::{DeviceFile, SysBlock};
use crate::host::volume::holds_log;
use crate::service::integrity::fingerprint;
use crate::units::BlockRange;
use crate::volume::log::{self, Layout};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Likeness {
    Same,
    Different,
    Unknown,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// An image's time of modification, in nanoseconds since 1970.
    pub modified: Option<i64>,
    /// That of the file behind a loop device, which not every file system keeps.
    backing: Option<i64>,
    /// A block device's boot and attachment, and the sectors written and discarded during them.
    traffic: Option<(String, [u64; 2])>,
    /// A digest of the parts that any mount or fsck changes.
    contents: Option<u64>,
}

fn modified(metadata: &Metadata) -> i64 {
    metadata.mtime().wrapping_mul(1_000_000_000).wrapping_add(metadata.mtime_nsec())
}

fn traffic(device: &SysBlock) -> Option<(String, [u64; 2])> {
    let (disk, line) = (device.whole_disk(), device.read("stat")?);
    disk.read("queue/iostats").filter(|counting| counting == "1")?;
    let field = |index: usize| line.split_whitespace().nth(index)?.parse().ok();
    Some((format!("{}/{}", boot_id()?, disk.read("diskseq")?), [field(6)?, field(13)?]))
}

fn contents(device: &DeviceFile) -> Option<u64> {
    if !holds_log(device) {
        let print = Some(fingerprint(device)).filter(|print| print.is_telling())?;
        return Some(XxHash3_64::oneshot(&serde_json::to_vec(&print).ok()?));
    }
    // Every mount that may write begins with a checkpoint.
    let label = log::label(&mut |command| device.perform(command), device.shape())?;
    let layout = Layout::new(label.superblock.ok()?).ok()?;
    let root = |copy| device.read(BlockRange::at(layout.root(copy), 1).extent()).ok();
    Some(XxHash3_64::oneshot(&[root(0)?, root(1)?].concat()))
}

impl Stamp {
    /// From what the kernel knows of an open image or device, without reading it.
    pub fn outside(metadata: &Metadata) -> Self {
        let device = SysBlock::of(metadata.rdev()).filter(|_| !metadata.is_file());
        let backing = device.as_ref().and_then(|device| device.whole_disk().backing_file());
        Self {
            modified: metadata.is_file().then(|| modified(metadata)),
            backing: backing.and_then(|file| Some(modified(&fs::metadata(file).ok()?))),
            traffic: device.as_ref().and_then(traffic),
            contents: None,
        }
    }

    pub fn of(device: &DeviceFile) -> Self {
        let contents = contents(device);
        let file = std::os::fd::AsFd::as_fd(device).try_clone_to_owned().map(fs::File::from);
        let outside = file.and_then(|file| file.metadata()).map(|now| Self::outside(&now));
        Self { contents, ..outside.unwrap_or_default() }
    }

    /// Any evidence of a change outweighs all the rest.
    pub fn compare(&self, other: &Self) -> Likeness {
        fn agree<T: PartialEq>(one: Option<T>, other: Option<T>) -> Option<bool> {
            Some(one? == other?)
        }
        let counted = self.traffic.as_ref().zip(other.traffic.as_ref());
        let evidence = [
            agree(self.modified, other.modified),
            agree(self.backing, other.backing).filter(|same| !same),
            counted.filter(|(one, other)| one.0 == other.0).map(|(one, other)| one.1 == other.1),
            self.contents.or(other.contents).map(|_| self.contents == other.contents),
        ];
        match (evidence.contains(&Some(false)), evidence.contains(&Some(true))) {
            (true, _) => Likeness::Different,
            (false, true) => Likeness::Same,
            (false, false) => Likeness::Unknown,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_unchanged_only_on_evidence_with_none_against() {
        let disk = |boot: &str, written, contents| Stamp {
            traffic: Some((boot.into(), [written, 0])),
            contents,
            ..Stamp::default()
        };
        assert_eq!(disk("a", 1, None).compare(&disk("a", 1, None)), Likeness::Same);
        assert_eq!(disk("a", 1, Some(7)).compare(&disk("a", 2, Some(7))), Likeness::Different);
        assert_eq!(disk("a", 1, Some(7)).compare(&disk("b", 2, Some(7))), Likeness::Same);
        assert_eq!(disk("a", 1, Some(7)).compare(&disk("b", 1, None)), Likeness::Different);
        assert_eq!(disk("a", 1, None).compare(&disk("b", 1, None)), Likeness::Unknown);
    }
}
