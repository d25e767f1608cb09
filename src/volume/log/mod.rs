//! The log volume: a log-structured logical disk, after de Jonge et al., whose cleaner reads in
//! the background as in Lumb et al. docs/format.md gives the layout and the order of writes.
//!
//! The `Store` is what the volume holds: the map, the segments and the damage that is known. The
//! workers act on it, each with a state of its own, and `Log` gives them their events and turns.

mod changes;
mod checkpoint;
mod cleaner;
mod commands;
mod error;
mod figures;
mod findings;
mod flusher;
mod label;
mod layout;
pub mod locate;
mod map;
mod offline;
mod open;
mod pager;
mod parity;
mod reader;
mod record;
mod repair;
mod replay;
mod root;
mod search;
mod space;
mod status;
mod store;
mod tuning;
mod verifier;
mod volume;
mod writer;

use rustix::io::Errno;

use self::changes::{Changes, Wait};
use self::checkpoint::Checkpointer;
use self::cleaner::{Cleaner, Demand};
pub use self::commands::Backend;
pub use self::error::LogError;
pub use self::figures::{Counts, Occupancy, Protection};
use self::findings::FLAW_LIMIT;
pub use self::findings::{Finding, Holds};
use self::flusher::Flusher;
pub use self::label::{Identity, Label, Signature, identify, label};
use self::layout::VolumeBlock;
pub use self::layout::{Layout, Page, Segment, Superblock};
use self::locate::Lookup;
pub use self::offline::Fault;
pub use self::open::{Perform, Recovery, format};
use self::pager::Loaded;
use self::reader::Reader;
use self::repair::{Ended, Repairer};
use self::space::{News, State};
use self::store::Store;
pub use self::tuning::Tuning;
use self::verifier::Verifier;
use self::writer::Flow;
use crate::drive::{DeviceShape, Outcome};
use crate::units::{Block, BlockRange, Size, Time, VolumeOffset};

pub struct Log {
    store: Store,
    reader: Reader,
    changes: Changes,
    flusher: Flusher,
    checkpointer: Checkpointer,
    cleaner: Cleaner,
    repairer: Repairer,
    verifier: Verifier,
    writable: bool,
    closing: bool,
    /// The scrub has read everything, and waits to hear that it has all been judged.
    judging: bool,
}

impl std::fmt::Debug for Log {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let position = self.store.writer.position();
        write!(formatter, "Log({position:?}, {:?}, {:?})", self.occupancy(), self.changes.wait())
    }
}

impl Log {
    /// Recovers the volume. Unless `writable`, it gives the device nothing but reads, now or later.
    pub fn open(
        device: Perform<'_>,
        shape: DeviceShape,
        tuning: Tuning,
        writable: bool,
    ) -> Result<(Self, Recovery), LogError> {
        match identify(device, shape, || Signature::None) {
            Identity::Log(superblock) => {
                Self::open_as(superblock?, device, shape, tuning, writable)
            }
            _ => Err(LogError::NotALog),
        }
    }

    /// The same, with a superblock that has been found already.
    pub fn open_as(
        superblock: Superblock,
        device: Perform<'_>,
        shape: DeviceShape,
        tuning: Tuning,
        writable: bool,
    ) -> Result<(Self, Recovery), LogError> {
        let (store, repairer, recovery) =
            open::recover(device, shape, superblock, tuning, writable)?;
        let checkpointer = Checkpointer::new(&store.layout, tuning.tail);
        let (reader, changes, flusher, cleaner, verifier, closing, judging) = Default::default();
        let mut log = Self {
            store,
            reader,
            changes,
            flusher,
            checkpointer,
            cleaner,
            repairer,
            verifier,
            writable,
            closing,
            judging,
        };
        log.flusher.note_checkpoint(log.store.writer.position().sequence, &mut log.store);
        log.set_cleans_ahead(tuning.cleans_ahead);
        Ok((log, recovery))
    }

    /// Reads from a volume that has just been opened, such as to see what file system it holds.
    pub fn read_offline(
        &mut self,
        device: Perform<'_>,
        offset: VolumeOffset,
        len: Size,
    ) -> Outcome {
        offline::read_volume(&mut self.store, device, offset, len)
    }

    /// Verifies every page and every live block of a volume that has just been opened. It calls
    /// `progress` with the live bytes done.
    pub fn check(
        &self,
        device: Perform<'_>,
        fault: &mut dyn FnMut(Fault),
        progress: &mut dyn FnMut(Size),
    ) {
        offline::check(&self.store, device, fault, progress);
    }

    pub fn set_cleans_ahead(&mut self, cleans_ahead: bool) {
        self.cleaner.set_cleans_ahead(cleans_ahead);
    }

    /// Has `backend` carry out the commands. At first they all go to the scheduler.
    pub fn set_backend(&mut self, backend: Backend) {
        self.store.commands.set_backend(backend);
    }

    pub fn size(&self) -> Size {
        self.store.layout.size()
    }

    pub fn layout(&self) -> &Layout {
        &self.store.layout
    }

    pub fn counts(&self) -> Counts {
        Counts {
            written: self.changes.written(),
            written_to_device: self.store.commands.written(),
            checkpoints: self.checkpointer.written(),
            ..self.cleaner.moved()
        }
    }

    pub fn occupancy(&self) -> Occupancy {
        Occupancy::of(&self.store)
    }

    pub fn protection(&self, now: Time) -> Protection {
        Protection::of(&self.store, now)
    }

    /// The blocks of the volume that share a page of the map with its `block`.
    pub fn page_around(&self, block: Block) -> BlockRange {
        let mapped = self.layout().mapped_by(self.layout().page_of(VolumeBlock(block.0)));
        BlockRange::new(Block(mapped.start.0), Block(mapped.end.0))
    }

    /// Looks up `blocks` of the volume, which share a page. `fetched` is what was once read where
    /// that lay: it is used only if it is still the page, and stays out of the foreground's cache.
    pub fn look_up(&self, blocks: BlockRange, fetched: Option<&[u8]>) -> Lookup<'_> {
        locate::look_up(&self.store, blocks, fetched)
    }

    /// What a damaged block holds, or held when it was repaired. None if that is not known: its
    /// segment has yet to be examined, or its summary is lost, or an earlier mount repaired it.
    fn holds(&self, block: Block) -> Option<Holds> {
        repair::holds(block, &self.store)
    }

    /// Looks into blocks that could not be read, or that were bad before. With `again`, those
    /// that are already known get another try.
    fn examine(&mut self, blocks: BlockRange, again: bool) {
        for block in blocks.blocks().take(FLAW_LIMIT) {
            if self.store.findings.track_afresh(block) || again {
                self.repairer.order_block(block);
            }
        }
    }

    /// Takes blocks that the scheduler has found unreadable. A failing read can take a drive
    /// seconds, so repairs do not try them until they have been read. Those that the scrub meets again
    /// get another try: lost ones all at once, through the audit that ends the pass.
    fn note_unreadable(&mut self, blocks: BlockRange, by_scrub: bool) {
        for one in blocks.blocks().take(FLAW_LIMIT).map(|block| BlockRange::at(block, 1)) {
            self.store.commands.note_unreadable(one.start);
            self.examine(one, by_scrub && !self.store.findings.has_lost(one));
        }
    }

    fn advance_writing(&mut self, now: Time) {
        // Each worker may let another go on. Every round but the last gets something done.
        loop {
            let before = self.progress();
            self.take_turns();
            // With no command under way nothing will change. Only damage brings that about,
            // by pinning more segments or pages than the volume has to spare.
            if self.progress() == before
                && !(self.store.commands.is_idle()
                    && self.changes.end_first(Err(Errno::NOSPC), &mut self.store, &mut self.reader))
            {
                break;
            }
        }
        let store = &mut self.store;
        if store.writer.is_seal_due(now) {
            store.seal(Flow::Fresh);
        }
        self.flusher.advance(now, store);
        if self.checkpointer.written() > 0 {
            store.writer.advance_parity(now, self.closing, &mut store.commands);
        }
    }

    fn progress(&self) -> [u64; 7] {
        let Occupancy { free, being_cleaned, stuck, .. } = self.occupancy();
        let (overlay, ticket) =
            (self.store.map.overlay().len() as u64, self.store.commands.next_ticket());
        [
            free,
            being_cleaned,
            stuck,
            overlay,
            ticket.0,
            self.checkpointer.written(),
            self.repairer.begun(),
        ]
    }

    fn take_turns(&mut self) {
        self.changes.advance(self.checkpointer.limit(), &mut self.store, &mut self.reader);
        self.spread_news();
        let (wait, closing) = (self.changes.wait(), self.closing);
        let starving = wait == Some(Wait::Segment);
        if self.checkpointer.written() > 0 {
            let demand = Demand { starving, closing, written: self.changes.blocks() };
            self.cleaner.advance(demand, &mut self.store, &mut self.repairer);
        }
        self.advance_repairs();
        let store = &mut self.store;
        // Unsettled changes may hide all the dead blocks there are.
        let is_hidden = starving && self.cleaner.is_at_a_loss(store);
        store.pager.sweep(is_hidden, &mut store.map, &mut store.commands);
        let is_wanted = wait == Some(Wait::Checkpoint)
            || self.cleaner.wants_checkpoint(starving, store)
            || (closing && wait.is_none() && self.checkpointer.is_behind(store));
        if let Some(sequence) = self.checkpointer.advance(is_wanted, store) {
            self.flusher.note_checkpoint(sequence, store);
            while let Some(segment) = self.store.space.release() {
                let ended = self.repairer.note_free(segment, &mut self.store);
                self.end_repair(ended);
            }
            let blocks = self.store.findings.note_checkpoint_ended();
            blocks.into_iter().for_each(|block| self.repairer.order_block(block));
        }
    }

    fn spread_news(&mut self) {
        let Self { store, cleaner, verifier, .. } = self;
        while let Some(news) = store.space.poll_news() {
            match news {
                News::Opened(segment) => verifier.note_reuse(segment),
                News::Died(segment, block) => {
                    cleaner.victim(segment).into_iter().for_each(|own| own.spare(block, store))
                }
                News::Emptied(segment) => {
                    cleaner.dismiss(segment, State::Emptied, store);
                    verifier.drop_audit(segment, store);
                }
            }
        }
    }

    fn page_done(&mut self, page: Page, copy: usize, outcome: Outcome) {
        let Store { pager, map, findings, commands, .. } = &mut self.store;
        let Some(loaded) = pager.read_done((page, copy), outcome, map, findings, commands) else {
            return;
        };
        if let Loaded::Good(Some(bad_copy)) = loaded {
            self.repairer.order_block(bad_copy);
        }
        self.store.bury();
        self.spread_news();
        let store = &mut self.store;
        self.reader.page_done(page, store);
        self.cleaner.sift_with(page, store);
        store.judge_suspects();
        store.pager.merge_if_ripe(page, &mut store.map);
    }

    fn heed(&mut self, now: Time, to: &crate::sched::Scheduler) {
        self.repairer.heed(now, to.suspects.caution(), self.changes.wait() == Some(Wait::Segment));
    }

    fn advance_repairs(&mut self) {
        self.repairer.advance(&mut self.store);
        while let Some(ended) = self.repairer.poll(&mut self.store) {
            self.end_repair(ended);
        }
        self.store.judge_suspects();
    }

    fn end_repair(&mut self, Ended { waiters, image, is_final }: Ended) {
        for waiter in waiters {
            self.reader.end_wait(waiter, image.as_ref(), &mut self.store);
        }
        if let Some(image) = image.filter(|_| is_final)
            && let Some(victim) = self.cleaner.victim(image.segment)
        {
            victim.take_repaired(image, &self.store, &mut self.repairer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::record::Entry;
    use super::*;
    use crate::engine::Settings;
    use crate::sim::{DiskSpec, Media, Rig};
    use crate::units::BLOCK;
    use crate::volume::Request;

    #[test]
    fn a_map_that_names_an_unwritten_block_of_an_open_segment_fails_the_read() {
        let shape = DeviceShape { size: Size(200 * BLOCK.0), sector: Size(512) };
        let superblock = Superblock {
            id: 7,
            device_blocks: 200,
            volume_blocks: 64,
            margin: 1,
            segment_blocks: 12,
            parity_blocks: 2,
            page_entries: 16,
            overlay_capacity: 96,
        };
        let open = |media: &mut Media| {
            Log::open(&mut |command| media.apply(&command), shape, Tuning::default(), true)
                .unwrap()
                .0
        };
        let mount = |log, media| {
            let mut rig = Rig::new(DiskSpec::desktop(shape), Settings::default(), false, 1);
            (rig.disk.media, rig.engine) = (media, rig.engine.with_volume(rig.now, log));
            rig
        };
        let mut media = Media::memory();
        format(&mut |command| media.apply(&command), superblock).unwrap();
        let mut rig = mount(open(&mut media), media);
        rig.call(Request::Write { offset: VolumeOffset(0), data: vec![1; 4096].into() }).unwrap();
        rig.unmount();

        let mut log = open(&mut rig.disk.media);
        let fresh = log.store.writer.of(Flow::Fresh);
        let end = log.layout().start_of(fresh.segment().unwrap()).plus(fresh.sealed().len() as u64);
        let entry = Entry { block: end.plus(2), checksum: 5 };
        log.store.map.set(VolumeBlock(1), entry);
        let mut rig = mount(log, rig.disk.media);
        let mut read =
            |block| rig.call(Request::Read { offset: VolumeOffset(block * BLOCK.0), len: BLOCK });
        assert_eq!((read(1), read(0)), (Err(Errno::IO), Ok(vec![1; 4096].into())));
    }
}
