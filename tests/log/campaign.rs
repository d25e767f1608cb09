//! A seeded campaign of faults, with crashes in between. `LULLFS_FAULTS` sets how many.

use std::collections::{BTreeMap, BTreeSet};

use lullfs::engine::status::DamageReport;
use lullfs::units::Block;
use lullfs::volume::log::{Fault, Segment};

use crate::bed::{Bed, Geometry};
use crate::disk::{BLOCK, Stray, blocks_of};
use crate::{Seed, setting};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    FlippedBit,
    DeadSector,
    Burst,
    DeadBurst,
    LongBurst,
    LostWrite,
    MisdirectedWrite,
    /// In a summary, parity, a page of the map, a checkpoint or a superblock.
    Metadata,
}

use Kind::*;

const KINDS: [Kind; 8] =
    [FlippedBit, DeadSector, Burst, DeadBurst, LongBurst, LostWrite, MisdirectedWrite, Metadata];

#[derive(Debug, Default)]
struct Tally {
    faults: u64,
    in_live_data: u64,
    beyond_reach: u64,
    unreadable_blocks: u64,
}

/// Returns the blocks that the fault has touched.
fn inject(bed: &mut Bed, kind: Kind) -> BTreeSet<usize> {
    let (layout, size, random) = (bed.layout, bed.disk.live.len(), &mut bed.random);
    let segment = Segment(random.u32(..layout.segments));
    let [trailer, end] = [layout.summary(segment).start, layout.whole(segment).end];
    let start = match (kind, random.u8(..8)) {
        (Metadata, 0) => [0, size - BLOCK][random.usize(..2)] + random.usize(..BLOCK),
        (Metadata, 1) => layout.root(random.usize(..2)).offset().0 as usize + random.usize(..BLOCK),
        (Metadata, 2..=4) => {
            random.u64(layout.root(0).offset().0..layout.root(2).offset().0) as usize
        }
        (Metadata, _) => random.u64(trailer.offset().0..end.offset().0) as usize,
        _ => random.usize(..size),
    };
    let len = match kind {
        Burst | DeadBurst if random.bool() => 64 << 10,
        Burst | DeadBurst => random.usize(2..64 << 10),
        LongBurst => random.usize(72 << 10..200 << 10),
        _ => 1,
    };
    let bytes = start..(start + len).min(size);
    let dead = matches!(kind, DeadSector | DeadBurst)
        || (matches!(kind, Metadata | LongBurst) && random.bool());
    bed.disk
        .corrupt(bytes.clone(), |own| own.iter_mut().for_each(|byte| *byte ^= 1 << random.u8(..8)));
    bed.disk.unreadable.extend(blocks_of(bytes.clone()).filter(|_| dead));
    blocks_of(bytes).collect()
}

/// Whether no two of `blocks` share a column of parity, or are copies of each other.
fn is_within_reach(bed: &Bed, blocks: &BTreeSet<usize>) -> bool {
    let (layout, mut groups) = (bed.layout, BTreeSet::new());
    blocks.iter().map(|block| Block(*block as u64)).all(|block| {
        groups.insert(match layout.locate(block) {
            Some((segment, place)) => (Some(segment), place % layout.superblock.parity_blocks),
            None if (layout.root(1)..layout.root(2)).contains(&block) => {
                (None, layout.twin(block).0)
            }
            None if block == layout.superblocks()[1] => (None, 0),
            None => (None, block.0),
        })
    })
}

fn report_of(reports: &[DamageReport], block: usize) -> Option<(&DamageReport, u64)> {
    let at = (block * BLOCK) as u64;
    let report = reports.iter().find(|own| (own.offset..own.offset + own.length).contains(&at))?;
    Some((report, at - report.offset))
}

/// Returns whether the volume is whole again.
fn episode(bed: &mut Bed, kind: Kind, tally: &mut Tally) -> bool {
    bed.crash_after_some_work();
    (0..bed.random.u8(..12)).for_each(|_| bed.churn().unwrap());
    let strays = matches!(kind, LostWrite | MisdirectedWrite);
    if strays {
        let elsewhere = bed.random.usize(..bed.disk.live.len() / BLOCK);
        bed.disk.stray =
            Some(if kind == LostWrite { Stray::Lost } else { Stray::Misdirected(elsewhere) });
        let at = bed.random.usize(..bed.model.len() / BLOCK - 8) * BLOCK;
        let len = bed.random.usize(1..8) * BLOCK;
        if bed.write(at, len).is_err() {
            assert!(!is_within_reach(bed, &bed.disk.strayed));
            return false;
        }
    }
    bed.flush().unwrap();
    bed.rest();
    // The fault comes under a running mount, after a crash, or after an unmount.
    let moment = if strays { 0 } else { bed.random.u8(..3) };
    match moment {
        0 => {}
        1 => bed.kill(),
        _ => bed.unmount(),
    }
    let owners = if strays { BTreeMap::new() } else { bed.owners() };
    let hit = if strays { std::mem::take(&mut bed.disk.strayed) } else { inject(bed, kind) };
    let live: Vec<_> = hit.iter().filter_map(|block| Some((*block, *owners.get(block)?))).collect();
    let within_reach = is_within_reach(bed, &hit);
    assert!(within_reach || strays || kind == LongBurst, "64 KiB must be within reach");
    tally.in_live_data += u64::from(!live.is_empty());
    tally.beyond_reach += u64::from(!within_reach);
    if moment > 0 {
        let faults = bed.check();
        if within_reach {
            let faults = faults.unwrap();
            assert!(faults.iter().all(|fault| fault.is_repairable()), "{faults:?}");
            for (block, owner) in &live {
                let [at, of] = [block, owner].map(|own| (own * BLOCK) as u64);
                let names = |fault: &Fault| matches!(fault, Fault::Data { at: a, of: o, .. } if (a.0, o.0) == (at, of));
                assert!(faults.iter().any(names), "check misses block {block}: {faults:?}");
            }
        }
        if let Err(error) = bed.mount() {
            assert!(!within_reach, "{error}");
            return false;
        }
    }
    if !within_reach {
        bed.scrub(false);
        let unrepaired = bed.engine.damage().iter().filter(|own| !own.repaired).count();
        let failures = bed.verify_what_reads();
        assert!(failures == 0 || unrepaired > 0, "the scrub passed over {failures} lost blocks");
        tally.unreadable_blocks += failures;
        return false;
    }
    // It is met by a read, by the scrub, or by writes and the cleaner, and a crash may cut in.
    let way = bed.random.u8(..5);
    match way {
        0 | 1 => bed.verify(),
        2 => {}
        3 => (0..40).for_each(|_| bed.churn().unwrap()),
        _ => {
            bed.disk.fuse = bed.random.u64(..4);
            bed.verify();
            bed.kill();
            bed.disk.fuse = u64::MAX;
            bed.disk.lose_power(&mut bed.random);
            bed.mount().unwrap();
        }
    }
    bed.scrub(false);
    let reports = bed.engine.damage();
    assert!(reports.iter().all(|own| own.repaired), "{kind:?} {moment} {way} {hit:?} {reports:?}");
    for block in reports
        .iter()
        .flat_map(|own| blocks_of(own.offset as usize..(own.offset + own.length) as usize))
    {
        assert!(
            hit.contains(&block) || bed.layout.locate(Block(block as u64)).is_none(),
            "false alarm at {block}"
        );
    }
    bed.verify();
    bed.unmount();
    for (block, owner) in live.into_iter().filter(|_| way < 3) {
        let named = report_of(&reports, block).and_then(|(own, at)| Some(own.volume_offset? + at));
        // Under a running mount, the cleaner may have had a good copy in hand.
        let is_copy =
            |at: usize| at != block && *bed.disk.block(at) == bed.model[owner * BLOCK..][..BLOCK];
        let has_moved = || moment == 0 && (0..bed.disk.live.len() / BLOCK).any(is_copy);
        assert!(
            named == Some((owner * BLOCK) as u64) || has_moved(),
            "{moment} {block} {reports:?}"
        );
    }
    assert_eq!((bed.check(), &bed.disk.unreadable), (Ok(vec![]), &BTreeSet::new()));
    bed.mount().unwrap();
    true
}

fn campaign(first: u64, faults: u64) -> BTreeMap<Kind, Tally> {
    let (mut tallies, mut bed) = (BTreeMap::<Kind, Tally>::new(), None);
    for number in first..first + faults {
        let mut own = bed.take().filter(|_| number % 16 != 0).unwrap_or_else(|| {
            let geometry = if number % 256 < 8 { Geometry::Wide } else { Geometry::Small };
            (Seed(number), Bed::full(number, geometry))
        });
        let kind = KINDS[own.1.random.usize(..KINDS.len())];
        let tally = tallies.entry(kind).or_default();
        tally.faults += 1;
        bed = episode(&mut own.1, kind, tally).then_some(own);
    }
    tallies
}

/// In this seed's episodes the cleaner moves a rebuilt block before its page of the map has come.
#[test]
fn a_rebuilt_block_that_the_cleaner_moves_at_once_is_still_named() {
    assert!(campaign(496, 16).values().any(|tally| tally.in_live_data > 0));
}

#[test]
fn every_fault_is_found_and_those_within_reach_are_repaired() {
    let tallies = campaign(setting("LULLFS_SEED", 0), setting("LULLFS_FAULTS", 240));
    tallies.iter().for_each(|(kind, tally)| println!("{kind:?}: {tally:?}"));
    assert!(tallies[&Burst].in_live_data > 0 && tallies[&LongBurst].unreadable_blocks > 0);
}
