//! A disk, its state folder and the daemon that may serve it. It knows nothing of what is right.

use std::cell::Cell;
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, ensure};
use lullfs::drive::{DeviceShape, Operation, Outcome};
use lullfs::engine::Protect;
use lullfs::engine::{Engine, Notice, Progress, Request, Saved, Settings};
use lullfs::sim::{DiskSpec, Media, Rig, SimDisk, SimFolder};
use lullfs::task::{Control, PassEnd};
use lullfs::units::{BLOCK, Block, BlockRange, BlockSet, Size, Span, Time, VolumeOffset};
use lullfs::volume::checksums::ChecksummedVolume;
use lullfs::volume::checksums::{self, Headers, Order, Standing, Stripes, Sum};

use super::files::FileSystem;

/// The longest that a request, and a pass or a repair, may take.
const TIMEOUTS: (Span, Span) = (Span::secs(60), Span::secs(3600));

#[derive(Clone, Copy, Debug)]
pub struct MountOptions {
    /// None leaves the parity as the volume has it.
    pub stripes: Option<Stripes>,
    pub repairs_mismatches: bool,
    /// An export has no judge.
    pub is_export: bool,
    pub scrubs: bool,
}

/// The files of a state folder.
#[derive(Clone)]
pub struct State {
    folder: SimFolder,
    saved: Saved,
}

impl State {
    pub fn listed(&self) -> BlockSet {
        listed_in(&self.saved)
    }
}

fn listed_in(saved: &Saved) -> BlockSet {
    let mut listed = BlockSet::default();
    let damage = saved.record.damage.iter().filter(|damage| !damage.repaired);
    damage.for_each(|damage| _ = listed.insert(damage.blocks));
    listed
}

pub struct Machine {
    rig: Rig,
    is_mounted: bool,
    saved: Saved,
    /// How many flushes the disk has been sent.
    flushes: Rc<Cell<u64>>,
    /// What has been announced as damage, since `take_alarms`.
    alarms: BlockSet,
}

fn spec(end: Block) -> DiskSpec {
    DiskSpec::desktop(DeviceShape { size: Size(end.0 * BLOCK.0), sector: Size(512) })
}

impl Machine {
    pub fn new(now: Time, end: Block) -> Self {
        let mut rig = Rig::new(spec(end), Settings::default(), false, 0);
        (rig.now, rig.disk.media, rig.folder) = (now, Media::memory(), SimFolder::on_ssd());
        let (saved, flushes, alarms) = Default::default();
        Self { rig, is_mounted: false, saved, flushes, alarms }
    }

    pub fn now(&self) -> Time {
        self.rig.now
    }

    pub fn is_mounted(&self) -> bool {
        self.is_mounted
    }

    pub fn flushes(&self) -> u64 {
        self.flushes.get()
    }

    pub fn folder(&mut self) -> &mut SimFolder {
        &mut self.rig.folder
    }

    pub fn has_working_folder(&self) -> bool {
        let folder = &self.rig.folder;
        !(folder.is_gone || folder.hangs || folder.failure.is_some())
    }

    pub fn bring_folder_back(&mut self) {
        let folder = &mut self.rig.folder;
        (folder.is_gone, folder.hangs, folder.failure) = (false, false, None);
    }

    pub fn peek(&mut self, blocks: BlockRange) -> Vec<u8> {
        let read = Operation::Read(blocks.extent());
        self.rig.disk.media.apply(&read).expect("memory does not fail").into()
    }

    pub fn poke(&mut self, first: Block, data: Vec<u8>) {
        let write = Operation::write(first.offset(), data.into());
        self.rig.disk.media.apply(&write).expect("memory does not fail");
    }

    /// The checksum of what the disk holds.
    pub fn held(&self, block: Block) -> Sum {
        let Media::Memory(blocks) = &self.rig.disk.media else { unreachable!("it is in memory") };
        blocks.get(&block).map_or(Sum::of_zeros(), |bytes| Sum::of(bytes))
    }

    pub fn resize(&mut self, end: Block) {
        self.rig.disk.spec = spec(end);
        if let Media::Memory(blocks) = &mut self.rig.disk.media {
            blocks.split_off(&end);
        }
    }

    pub fn mount(&mut self, options: MountOptions, seed: u64) -> Result<()> {
        let (now, spec) = (self.rig.now, self.rig.disk.spec.clone());
        let mut folder = std::mem::take(&mut self.rig.folder);
        let stored = Headers::load(&mut |request| folder.perform(request));
        let stored = stored.map_err(|failure| anyhow!("cannot open the checksums: {failure:?}"))?;
        let stripes = options.stripes.unwrap_or(stored.stripes());
        ensure!(stripes != Stripes::NONE, "the volume has lost its parity");
        let scrub = Settings::default().scrub.filter(|_| options.scrubs);
        let settings = Settings { scrub, ..Settings::default() };
        let engine = Engine::new(now, spec.shape, settings, None, self.saved.clone());
        let media = std::mem::replace(&mut self.rig.disk.media, Media::Blank);
        let (mut rig, flushes) =
            (Rig::of(engine, SimDisk::new(spec, media, seed)), self.flushes.clone());
        // A daemon flushes the disk before it opens the checksums.
        flushes.set(flushes.get() + 1);
        rig.now = now;
        rig.poll = Box::new(move |engine, now| {
            let command = engine.poll_command(now)?;
            flushes.set(flushes.get() + u64::from(command.operation == Operation::Flush));
            Some(command)
        });
        let settings = checksums::Settings {
            repairs_mismatches: options.repairs_mismatches,
            has_judge: !options.is_export,
            ..checksums::Settings::default()
        };
        let protect = Protect { settings, ..Protect::default() };
        (self.rig, self.is_mounted) = (rig.with_checksums(folder, stripes, protect).0, true);
        Ok(())
    }

    pub fn unmount(&mut self) {
        self.rig.unmount();
        self.save();
        self.kill();
    }

    pub fn kill(&mut self) {
        self.take_notices();
        self.rig.folder.kill();
        self.is_mounted = false;
    }

    fn record(&mut self) -> Saved {
        let save = self.rig.engine.take_save(true).expect("a whole save is always made");
        let Progress::Whole(remaining) = save.progress else { unreachable!("it was asked for") };
        Saved { record: save.record, remaining }
    }

    /// Stores the list of damage, if the state folder takes it.
    pub fn save(&mut self) {
        if self.is_mounted && self.has_working_folder() {
            self.saved = self.record();
        }
    }

    /// The damage that the daemon lists, or that the next one will find listed.
    pub fn listed(&mut self) -> BlockSet {
        if self.is_mounted { listed_in(&self.record()) } else { listed_in(&self.saved) }
    }

    pub fn undecided(&self) -> BlockSet {
        let volume =
            self.rig.engine.volume.downcast::<ChecksummedVolume>().expect("it has checksums");
        volume.in_doubt(Standing::Undecided).clone()
    }

    fn take_notices(&mut self) {
        for notice in std::mem::take(&mut self.rig.notices) {
            if let Notice::Damage(extent) | Notice::Mismatch(extent) = notice {
                self.alarms.insert(extent.touched_blocks());
            }
        }
    }

    pub fn take_alarms(&mut self) -> BlockSet {
        self.take_notices();
        std::mem::take(&mut self.alarms)
    }

    fn call(&mut self, request: Request) -> Result<Outcome> {
        let limit = self.rig.now + TIMEOUTS.0;
        self.rig.submit(request);
        loop {
            self.rig.step(Some(limit));
            if let Some((_, outcome)) = self.rig.poll_reply() {
                return Ok(outcome);
            }
            ensure!(self.rig.now < limit, "a request was not answered");
        }
    }

    pub fn read(&mut self, blocks: BlockRange) -> Result<Outcome> {
        let extent = blocks.extent();
        self.call(Request::Read { offset: VolumeOffset(extent.start.0), len: extent.len })
    }

    /// Through the daemon, if there is one.
    pub fn write(&mut self, first: Block, data: Vec<u8>) -> Result<()> {
        if !self.is_mounted {
            self.poke(first, data);
            return Ok(());
        }
        let write = Request::Write { offset: VolumeOffset(first.offset().0), data: data.into() };
        self.call(write)?.map(drop).context("a write failed")
    }

    pub fn flush(&mut self) -> Result<()> {
        if !self.is_mounted {
            self.flushes.set(self.flushes.get() + 1);
            return Ok(());
        }
        self.call(Request::Flush)?.map(drop).context("a flush failed")
    }

    /// Takes what differs to the files. A judge whose folder hangs gives up.
    fn judge(&mut self, files: &FileSystem) {
        let rig = &mut self.rig;
        let Some(docket) =
            rig.engine.volume.downcast::<ChecksummedVolume>().and_then(|own| own.docket())
        else {
            return;
        };
        let verdicts = if rig.folder.hangs {
            docket.undecided()
        } else {
            let read_disk = &mut |extent| rig.disk.media.apply(&Operation::Read(extent));
            let runs = files.runs_in(&docket.unjudged);
            docket.judge(&runs, &mut |request| rig.folder.perform(request), read_disk)
        };
        rig.engine.with_checksummed(rig.now, |volume| volume.take_verdicts(&verdicts));
    }

    /// Lets `span` go by, and then has the files looked at if `files` are given.
    pub fn rest(&mut self, span: Span, files: Option<&FileSystem>) {
        if self.is_mounted {
            self.rig.rest(span);
            files.into_iter().for_each(|files| self.judge(files));
            self.take_notices();
        } else {
            self.rig.now += span;
        }
    }

    fn run_until(
        &mut self,
        what: &str,
        files: Option<&FileSystem>,
        holds: impl Fn(&Rig) -> bool,
    ) -> Result<()> {
        let limit = self.rig.now + TIMEOUTS.1;
        while !holds(&self.rig) {
            ensure!(self.rig.now < limit, "{what} did not end");
            self.rest(Span::millis(50), files);
        }
        Ok(())
    }

    /// A whole pass that begins now. Returns whether it has compared everything.
    pub fn scrub(&mut self, files: &FileSystem) -> Result<bool> {
        self.rig.control_scrub(Control::Cancel);
        self.rig.control_scrub(Control::Start);
        let passes = self.rig.passes();
        self.run_until("a scrub", Some(files), |rig| rig.passes() > passes)?;
        Ok(self.rig.scrub_status().last_pass == Some(PassEnd::Complete))
    }

    pub fn repair(&mut self, order: Order) -> Result<()> {
        self.rig.engine.repair(self.rig.now, order);
        self.run_until("a repair", None, |rig| !rig.engine.volume.is_repairing())
    }

    pub fn back_up(&self) -> State {
        State { folder: self.rig.folder.clone(), saved: self.saved.clone() }
    }

    pub fn restore(&mut self, backup: &State) {
        self.rig.folder.restore(&backup.folder);
        self.saved = backup.saved.clone();
    }

    /// Finishes a mirror that ends at `end`, and puts it in the disk's place. The original is given
    /// `late`, which the mirror lacks. Returns false, and leaves it mounted, if the checksums could
    /// not be handed over.
    pub fn move_to_mirror(&mut self, end: Block, late: (Block, Vec<u8>)) -> Result<bool> {
        let (now, before) = (self.rig.now, self.peek(BlockRange::at(late.0, 1)));
        let Media::Memory(mirror) = &self.rig.disk.media else { unreachable!("it is in memory") };
        let (mirror, saved) = (Media::Memory(mirror.clone()), self.record());
        self.rig.engine.with_checksummed(now, |volume| volume.begin_handover(now));
        self.write(late.0, late.1)?;
        self.rig.engine.with_checksummed(self.rig.now, |volume| volume.save());
        self.run_until("a save", None, |rig| {
            rig.engine.volume.downcast::<ChecksummedVolume>().is_none_or(|own| own.is_saved())
        })?;
        let (mut folder, seal) = self.rig.folder.copy_checksums();
        let handover = self.rig.engine.with_checksummed(self.rig.now, |own| own.end_handover());
        let Some(handover) = handover.flatten() else {
            self.write(late.0, before)?;
            return Ok(false);
        };
        let size = spec(end).shape.size;
        let applied = handover.apply(Some(size), seal, &mut |request| folder.perform(request));
        applied.map_err(|failure| anyhow!("cannot hand over the checksums: {failure:?}"))?;
        self.kill();
        (self.rig.disk.media, self.rig.folder, self.saved) = (mirror, folder, saved);
        self.resize(end);
        Ok(true)
    }
}
