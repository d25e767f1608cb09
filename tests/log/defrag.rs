//! The defragmenter, on a simulated drive with the real geometry of a volume.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use lullfs::drive::Kind;
use lullfs::engine::Request;
use lullfs::sim::Rig;
use lullfs::units::{Size, Span, VolumeOffset};
use lullfs::volume::log::{Log, Tuning};

use crate::disk::BLOCK;
use crate::gaps::{mount, rig};

/// The blocks of a range: four pages of the map.
const RANGE: usize = 4 * 455;
const WHOLE: Size = Size((RANGE * BLOCK) as u64);

/// Two ranges, and the version of each of their blocks.
struct Volume {
    rig: Rig,
    versions: Vec<u32>,
    random: fastrand::Rng,
}

impl Volume {
    fn new(tuning: Tuning) -> Self {
        let (rig, random) = (rig(Size::mib(100), tuning), fastrand::Rng::with_seed(1));
        let mut volume = Self { rig, versions: vec![0; 2 * RANGE], random };
        (0..2 * RANGE).for_each(|block| volume.write(block));
        volume
    }

    fn log(&mut self) -> &mut Log {
        self.rig.engine.volume.downcast_mut().unwrap()
    }

    fn rejoined(&mut self) -> Size {
        self.log().fragmentation().rejoined
    }

    fn contents(&self, block: usize) -> Vec<u8> {
        [block as u32, self.versions[block]].map(u32::to_le_bytes).concat().repeat(BLOCK / 8)
    }

    fn write(&mut self, block: usize) {
        self.versions[block] += 1;
        let (offset, data) = (VolumeOffset((block * BLOCK) as u64), self.contents(block).into());
        self.rig.call(Request::Write { offset, data }).unwrap();
    }

    fn scatter(&mut self, range: usize, blocks: usize) {
        for _ in 0..blocks {
            let block = range * RANGE + self.random.usize(..RANGE);
            self.write(block);
        }
        self.rig.call(Request::Flush).unwrap();
    }

    /// Reads a range in order, and checks it. Returns how many commands that took.
    fn read(&mut self, range: usize) -> u64 {
        let before = self.rig.disk.tally.commands;
        for first in (range * RANGE..(range + 1) * RANGE).step_by(91) {
            let (offset, len) = (VolumeOffset((first * BLOCK) as u64), Size(91 * BLOCK as u64));
            let expected: Vec<_> = (first..first + 91).map(|block| self.contents(block)).collect();
            assert!(self.rig.call(Request::Read { offset, len }).unwrap() == expected.concat());
        }
        self.rig.disk.tally.commands - before
    }

    /// Loses all that is in memory.
    fn crash(&mut self, tuning: Tuning) {
        self.rig =
            mount(std::mem::replace(&mut self.rig.disk.media, lullfs::sim::Media::Blank), tuning);
    }
}

#[test]
fn streamed_range_is_rejoined_in_the_background_for_good_and_then_the_disk_rests() {
    let mut volume = Volume::new(Tuning::default());
    volume.scatter(0, RANGE / 3);
    assert!(volume.read(0) > 50);
    volume.rig.rest(Span::secs(5));
    assert_eq!(volume.log().fragmentation().scattered, WHOLE);
    let foreground = Arc::new(AtomicU64::new(0));
    let bytes = foreground.clone();
    volume.log().set_backend(Box::new(move |to, now, ticket, operation, _| {
        bytes.fetch_add(operation.extent().len.0, Ordering::Relaxed);
        to.submit(now, ticket, operation)
    }));
    volume.rig.rest(Span::secs(100));
    let figures = volume.log().fragmentation();
    assert_eq!((figures.rejoined, figures.scattered), (WHOLE, Size::ZERO));
    assert!(foreground.load(Ordering::Relaxed) < WHOLE.0 / 8, "{foreground:?}");

    volume.crash(Tuning::default());
    // The first reading fetches the map.
    volume.read(0);
    assert!(volume.read(0) <= 22);
    volume.rig.rest(Span::secs(5));
    let commands = volume.rig.disk.tally.commands;
    volume.rig.rest(Span::secs(3 * 24 * 3600));
    assert_eq!((volume.rig.disk.tally.commands, volume.rig.engine.next_wake()), (commands, None));
}

#[test]
fn ranges_wait_while_they_are_rewritten_and_those_that_are_streamed_go_first() {
    let mut volume = Volume::new(Tuning::default());
    volume.read(1);
    for _ in 0..40 {
        (0..2).for_each(|range| volume.scatter(range, 30));
        volume.rig.rest(Span::secs(5));
    }
    assert_eq!(volume.rejoined(), Size::ZERO);
    volume.rig.rest(Span::secs(30));
    assert_eq!((volume.rejoined(), volume.log().fragmentation().scattered), (WHOLE, WHOLE));
    assert!(volume.read(1) <= 22);
    volume.rig.rest(Span::secs(60));
    assert_eq!(volume.rejoined(), WHOLE * 2.0);

    // Nobody has read it in order since, so it is not worth a second go in one day.
    volume.scatter(0, RANGE / 3);
    volume.rig.rest(Span::secs(3600));
    assert_eq!(volume.rejoined(), WHOLE * 2.0);
    volume.read(0);
    volume.rig.rest(Span::secs(10));
    assert_eq!(volume.rejoined(), WHOLE * 3.0);
}

#[test]
fn write_to_a_range_that_is_being_rejoined_is_kept() {
    // With one page in the cache, the defragmenter must fetch the others.
    let tuning = Tuning { cache_pages: 1, dirty_pages: 1, ..Tuning::default() };
    let mut volume = Volume::new(tuning);
    for round in 0..8 {
        volume.scatter(0, RANGE / 3);
        volume.read(0);
        let (before, end) = (volume.rejoined(), volume.rig.now + Span::secs(60));
        while volume.rejoined() <= before + WHOLE * (f64::from(round) / 16.0) {
            assert!(volume.rig.step(None) && volume.rig.now < end, "round {round}");
        }
        volume.scatter(0, 40);
        volume.rig.rest(Span::secs(5));
        volume.read(0);
    }
    volume.crash(tuning);
    volume.read(0);
}

#[test]
fn with_the_defragmenter_off_nothing_moves_and_reads_span_the_holes() {
    let mut volume = Volume::new(Tuning::default());
    volume.log().set_defragments(false);
    (0..RANGE).step_by(10).for_each(|block| volume.write(block));
    volume.rig.rest(Span::secs(5));
    // One command for the old blocks of each request, and one for the new.
    assert!(volume.read(0) <= 2 * 20);
    volume.rig.rest(Span::secs(600));
    assert_eq!((volume.rejoined(), volume.log().fragmentation().scattered), (Size::ZERO, WHOLE));
}

#[test]
fn bad_block_that_the_defragmenter_meets_is_repaired_and_never_copied() {
    let mut volume = Volume::new(Tuning::default());
    volume.scatter(0, RANGE / 3);
    volume.read(0);
    let (proper, mut flipped) = (volume.contents(500), 0);
    let lullfs::sim::Media::Memory(blocks) = &mut volume.rig.disk.media else { panic!() };
    for bytes in blocks.values_mut().filter(|bytes| **bytes == proper) {
        (bytes[9], flipped) = (bytes[9] ^ 1, flipped + 1);
    }
    volume.rig.rest(Span::secs(60));
    let reports = volume.rig.engine.damage();
    assert!(flipped > 0 && reports.len() == 1 && reports[0].repaired, "{reports:?}");
    volume.read(0);
}

#[test]
fn idle_disk_is_cleaned_by_background_commands() {
    let mut volume = Volume::new(Tuning::default());
    volume.log().set_defragments(false);
    (0..9).for_each(|_| (0..2).for_each(|range| volume.scatter(range, RANGE / 2)));
    let (before, written) = (volume.log().counts(), Arc::new(AtomicU64::new(0)));
    let bytes = written.clone();
    volume.log().set_backend(Box::new(move |to, now, ticket, operation, purpose| {
        assert!(!(purpose.is_cleaning() && operation.kind() == Kind::Read));
        bytes.fetch_add(
            if purpose.is_cleaning() { operation.extent().len.0 } else { 0 },
            Ordering::Relaxed,
        );
        to.submit(now, ticket, operation)
    }));
    volume.rig.rest(Span::secs(30));
    let moved = volume.log().counts().idle - before.idle;
    assert!(
        moved > Size::ZERO && written.load(Ordering::Relaxed) < moved.0,
        "{moved:?} {written:?}"
    );
    (0..2).for_each(|range| _ = volume.read(range));
}
