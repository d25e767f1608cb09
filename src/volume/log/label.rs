//! Recognising a log volume by its superblocks.

use super::LogError;
use super::layout::Superblock;
use super::open::{Perform, read};
use crate::drive::DeviceShape;
use crate::units::{Block, BlockRange};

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
        let margin = own.margin.clamp(1, 256).min(last.0 / 2).saturating_sub(1);
        [Block(1), last.minus(margin)].into_iter().filter(|_| margin > 0).all(|start| {
            read(device, BlockRange::at(start, margin))
                .is_ok_and(|data| data.iter().all(|byte| *byte == 0))
        })
    };
    let undisturbed = first == Some(superblock)
        && superblock.map_or_else(|error| matches!(error, LogError::Newer(_)), &mut is_blank);
    Some(Label { superblock, undisturbed })
}
