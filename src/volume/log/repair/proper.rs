//! What a block of the device is for, and what it should hold.

use crate::units::Block;
use crate::volume::log::findings::Holds;
use crate::volume::log::layout::Segment;
use crate::volume::log::space::{Failing, State};
use crate::volume::log::store::Store;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Proper {
    /// It is in no use.
    Anything,
    Bytes(Vec<u8>),
    /// The same as this other block, with this checksum.
    Twin(Block, u32),
    /// What the rest of the segment makes of it.
    InSegment(Segment),
    /// It is being written.
    NotYetKnown,
    /// It lies beyond the volume's end, and is never touched.
    Foreign,
}

pub fn proper(block: Block, store: &Store) -> Proper {
    let layout = &store.layout;
    if let Some((segment, place)) = layout.locate(block) {
        let Some(open) = store.writer.open_in(segment) else {
            let is_filled = store.space.state(segment).is_filled();
            return if is_filled { Proper::InSegment(segment) } else { Proper::Anything };
        };
        return match layout.parity(segment).contains(block) {
            false if place < open.sealed().len() as u64 => Proper::InSegment(segment),
            true if open.unsaved() > 0 || store.commands.is_overwriting(block) => {
                Proper::NotYetKnown
            }
            true if !open.sealed().is_empty() => {
                Proper::Bytes(open.parity().column(layout.column(place)).to_vec())
            }
            _ => Proper::Anything,
        };
    }
    if block.0 >= layout.superblock.device_blocks {
        return Proper::Foreign;
    } else if layout.superblocks().contains(&block) {
        return Proper::Bytes(layout.superblock.encode());
    }
    let sum = match (layout.page_in(block), layout.place_in_root(block), &store.root_sums) {
        (Some((page, _)), ..) if store.map.frozen().contains_key(&page) => {
            return Proper::NotYetKnown;
        }
        (Some((page, slot)), ..) => {
            let reference = store.map.reference(page);
            (reference.slot() == Some(slot)).then(|| reference.checksum())
        }
        (_, Some(_), None) => return Proper::NotYetKnown,
        (_, Some(place), Some(sums)) => sums.get(place as usize).copied(),
        _ => None,
    };
    sum.map_or(Proper::Anything, |sum| Proper::Twin(layout.twin(block), sum))
}

/// What a damaged block holds, or held when it was repaired.
pub fn holds(block: Block, store: &Store) -> Option<Holds> {
    store.findings.holder(block).or_else(|| match store.layout.locate(block) {
        Some((segment, _)) if store.map.live(segment) == 0 => Some(Holds::Nothing),
        Some((_, place)) => (place >= store.layout.payload).then_some(Holds::Metadata),
        None if matches!(proper(block, store), Proper::Anything | Proper::Foreign) => {
            Some(Holds::Nothing)
        }
        None => Some(Holds::Metadata),
    })
}

/// `block` has been read with its proper bytes. Takes back what its fault had led to.
pub fn note_good(block: Block, store: &mut Store) {
    store.findings.note_repaired(block);
    if let Some((page, slot)) = store.layout.page_in(block)
        && store.map.reference(page).slot() == Some(slot)
    {
        store.map.set_broken(page, false);
    } else if let Some((segment, _)) = store.layout.locate(block)
        && store.space.state(segment) == State::Shunned(Failing::Reads)
        && store.findings.flawed_in(store.layout.whole(segment)).is_empty()
    {
        store.space.set(segment, State::Free);
    }
}
