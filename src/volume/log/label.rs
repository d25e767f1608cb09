//! Telling a log volume from a plain one, and from what a later use of its device has left of it.
//!
//! Superblocks and checkpoints outlive a later mkfs, fdisk or mdadm, and opening a volume writes to
//! it. So wherever something else may be on the device, that comes first.

use super::layout::{MARGIN, Superblock};
use super::open::{Perform, read, read_leniently};
use super::record::BLOCK_LEN;
use super::search::{checkpoint_id, search, trace};
use super::{LogError, root};
use crate::drive::DeviceShape;
use crate::units::{Block, BlockRange};

/// Damage of 64 KiB in one piece touches up to this many blocks. A partition table takes fewer.
const BURST: usize = 17;

/// What else the host recognises on a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signature {
    None,
    /// A partition table, in whose partitions nothing is recognised.
    UnusedPartitions,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    Log(Result<Superblock, LogError>),
    /// A log volume may lie under something else. It counts once the other signatures are erased,
    /// and this many blocks at the start are zeros.
    Covered(u64),
    /// There is a record of a log volume, but no volume that it belongs to.
    Remains,
    Plain,
}

/// `signature` is asked only if there is some trace of a log volume.
pub fn identify(
    device: Perform<'_>,
    shape: DeviceShape,
    signature: impl FnOnce() -> Signature,
) -> Identity {
    let label = label(device, shape);
    let stated = label.as_ref().map(|label| label.superblock);
    // A copy that has missed a block leaves there the superblock of any earlier volume.
    let whole = stated.filter(|own| match own {
        Ok(own) if own.margin == MARGIN => {
            checkpoint_id(device, Block(MARGIN)).is_none_or(|id| id == own.id)
        }
        other => !matches!(other, Err(LogError::Damaged(_))),
    });
    if let Some(superblock) = whole.filter(|_| label.is_some_and(|label| label.undisturbed)) {
        return Identity::Log(superblock);
    }
    let id = whole.is_none().then(|| trace(device, shape)).flatten();
    if stated.is_none() && id.is_none() {
        return Identity::Plain;
    }
    let signature = signature();
    if let (Signature::None, Some(superblock)) = (signature, whole) {
        return Identity::Log(superblock);
    }
    let foreign = foreign_start(device, shape);
    if signature == Signature::Other || foreign > 0 {
        return Identity::Covered(foreign);
    }
    let found = whole.or_else(|| search(device, shape, id?));
    found
        .or(stated.filter(|_| signature == Signature::None))
        .map_or(Identity::Remains, Identity::Log)
}

/// How many blocks at the start may belong to something else, such as a file system that has lost
/// its own superblock. None do if they are blank, or if a mere burst lies before checkpoint A.
fn foreign_start(device: Perform<'_>, shape: DeviceShape) -> u64 {
    let start = BlockRange::at(Block(0), shape.size.blocks().min(MARGIN + 1));
    let (data, _) = read_leniently(device, start);
    let (margin, checkpoint) = data.split_at(data.len() - BLOCK_LEN);
    let is_used = |bytes: &[u8]| bytes.iter().any(|byte| *byte != 0);
    let blocks = || margin.chunks(BLOCK_LEN);
    let span = blocks().position(is_used).zip(blocks().rposition(is_used));
    match root::id(checkpoint) {
        Some(_) if span.is_some_and(|(first, last)| last - first >= BURST) => MARGIN,
        None if is_used(&data) => MARGIN + 1,
        _ => 0,
    }
}

/// What the two ends of a device say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    pub superblock: Result<Superblock, LogError>,
    /// Whether the device's first superblock is whole and its margins are blank. If not, the
    /// volume may be a leftover under something that was made later.
    pub undisturbed: bool,
}

/// None if the device has no trace of a log volume's superblock.
pub fn label(device: Perform<'_>, shape: DeviceShape) -> Option<Label> {
    let last = Block(shape.size.blocks().checked_sub(1)?);
    let blocks = [Block(0), last].map(|at| read(device, BlockRange::at(at, 1)).ok());
    // A later format may be sealed in another way.
    let versions = blocks.each_ref().map(|own| Superblock::unknown_version(own.as_ref()?));
    if let [Some(version), Some(other)] = versions
        && version == other
    {
        return Some(Label { superblock: Err(LogError::Newer(version)), undisturbed: true });
    }
    let [first, second] = blocks.map(|own| Superblock::decode(&own?));
    // The last block of a device may also be the last of a partition, with a volume of its own.
    let second = second.filter(|own| !own.is_ok_and(|own| own.device_blocks != last.0 + 1));
    let superblock = match first {
        None => second?,
        Some(Err(LogError::Damaged(_))) => second.or(first)?,
        Some(first) => first,
    };
    let mut is_blank = |own: Superblock| {
        let margin = own.margin.clamp(1, MARGIN).min(last.0 / 2).saturating_sub(1);
        [Block(1), last.minus(margin)].into_iter().filter(|_| margin > 0).all(|start| {
            read(device, BlockRange::at(start, margin))
                .is_ok_and(|data| data.iter().all(|byte| *byte == 0))
        })
    };
    let undisturbed = first == Some(superblock)
        && superblock.map_or_else(|error| matches!(error, LogError::Newer(_)), &mut is_blank);
    Some(Label { superblock, undisturbed })
}
