//! Opens files, and brings their bytes into the pipeline by the stream or by ordinary reads.

use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::Scanner;
use super::agenda::unreadable;
use super::backlog::Candidate;
use super::contents;
use super::pipeline::PIECE_LIMIT;
use super::room::Room;
use super::verdict::{Ending, LAST_TRY};
use crate::host::extents;
use crate::host::gate::{Root, is_gone};
use crate::host::stamp::Stamp;
use crate::protocol::stream::{Content, Delivery};
use crate::sched::Source;
use crate::service::scan::engines::Outcome;
use crate::service::scan::listing::{Obstacle, Trouble};
use crate::units::{BLOCK, Size};

/// One ordinary read. It holds the disk for about as long as the seek that leads to it.
const STRIDE: Size = Size::mib(1);
/// After this many failed reads, the rest of a piece is left alone.
const ERROR_LIMIT: u32 = 4;
/// At its last try a file of up to this size is read in the ordinary way, which is quicker.
const QUICK: Size = Size::mib(4);
/// How many other names wait for a file that is being scanned. A sweep finds the rest.
const ALIAS_LIMIT: usize = 1 << 16;

/// A file that is being scanned.
pub struct Job {
    pub file: Candidate,
    pub stamp: Stamp,
    /// Whether it was so new that it may have changed unseen.
    pub unsure: bool,
    /// Where its latest piece ends. None when there are no more to come.
    pub reached: Option<u64>,
    pub tags: Vec<u64>,
    /// The progress that it has made.
    pub counted: u64,
    pub outcome: Outcome,
    pub aliases: Vec<Candidate>,
}

fn bad_block(offset: u64) -> Outcome {
    Trouble::new(Obstacle::Unreadable, format!("it is unreadable at byte {offset}")).into()
}

impl Job {
    /// Opens the file again, if its name still leads to it and it has not changed.
    pub fn reopen(&self, root: &Root) -> Result<OwnedFd, Ending> {
        let file = root.open(&self.file.path, OFlags::RDONLY)?;
        match Stamp::of(root, &file)? {
            stamp if stamp == self.stamp => Ok(file),
            stamp if stamp.id == self.stamp.id => Err(Ending::Changed),
            _ => Err(Ending::Replaced),
        }
    }
}

impl From<Errno> for Ending {
    fn from(errno: Errno) -> Self {
        if is_gone(errno) { Self::Gone } else { Self::Failed(unreadable(errno)) }
    }
}

impl Scanner {
    /// Whether a piece waits to be opened, and whether there is room for it.
    pub(super) fn next_opening(&mut self, owed: bool) -> Option<bool> {
        let Room { whole, piece, .. } = self.pipeline.room;
        let len = match self.unfinished_job(owed) {
            Some(_) => piece,
            None => Some(self.agenda(owed).backlog.next_size()?)
                .filter(|size| *size <= whole)
                .unwrap_or(piece),
        };
        Some(self.pipeline.has_room(len, owed) && self.retries.len() < PIECE_LIMIT)
    }

    fn unfinished_job(&self, owed: bool) -> Option<u64> {
        self.unfinished.iter().copied().find(|id| self.jobs[id].file.owed == owed)
    }

    /// Opens a piece. Returns whether there was one, and room for it.
    pub(super) fn open(&mut self, root: &Root, owed: bool) -> io::Result<bool> {
        if self.next_opening(owed) != Some(true) {
            return Ok(false);
        }
        let opened = match self.unfinished_job(owed) {
            Some(id) => Some((id, self.jobs[&id].reopen(root))),
            None => {
                let file = self.agenda(owed).backlog.pop().expect("one is waiting");
                self.begin_job(root, file).map(|(id, file)| (id, Ok(file)))
            }
        };
        if let Some((id, file)) = opened {
            match file.and_then(|file| self.add_piece(id, &file)) {
                Ok(()) => self.end_job_if_done(root, id)?,
                Err(ending) => self.end_job(None, id, ending)?,
            }
        }
        Ok(true)
    }

    fn begin_job(&mut self, root: &Root, mut file: Candidate) -> Option<(u64, OwnedFd)> {
        let opened = root.open(&file.path, OFlags::RDONLY);
        let (stamp, opened) = match opened.and_then(|open| Ok((Stamp::of(root, &open)?, open))) {
            Ok((stamp, opened)) if stamp.is_file() => (stamp, opened),
            Err(errno) if !is_gone(errno) => {
                self.settle_account(&file, 0);
                self.list_trouble(file.path, unreadable(errno));
                return None;
            }
            _ => {
                self.settle_account(&file, 0);
                self.note_gone(file);
                return None;
            }
        };
        self.settle_account(&file, stamp.size.0);
        let has_grown = std::mem::replace(&mut file.size, stamp.size) < stamp.size;
        let (blind_for, owed) = (stamp.blind_for(), file.owed);
        if self.is_decided(root, &file.path, &stamp) {
            self.count_unchanged(if owed { stamp.size } else { Size::ZERO });
        } else if let Some(job) =
            self.jobs.get_mut(&stamp.id).filter(|job| job.aliases.len() < ALIAS_LIMIT || owed)
        {
            job.aliases.push(file);
        } else if self.jobs.contains_key(&stamp.id) {
            self.changes.missed = true;
        } else if let Some(trouble) = self.health.down.clone().filter(|_| self.health.all_down) {
            self.settle_account(&file, 0);
            self.report(None, file.path, &stamp, trouble.into());
        } else if blind_for > Duration::ZERO && file.tries < LAST_TRY {
            file.tries += 1;
            self.retries.push((Instant::now() + blind_for, file));
        } else if has_grown
            && !self.pipeline.has_room(stamp.size.min(self.pipeline.room.whole), owed)
        {
            self.agenda(owed).backlog.push_first(file);
        } else {
            let job = Job {
                file,
                stamp,
                unsure: blind_for > Duration::ZERO,
                reached: Some(0),
                tags: Vec::new(),
                counted: 0,
                outcome: Outcome::default(),
                aliases: Vec::new(),
            };
            self.jobs.insert(stamp.id, job);
            return Some((stamp.id, opened));
        }
        None
    }

    fn add_piece(&mut self, id: u64, file: &OwnedFd) -> Result<(), Ending> {
        let job = self.jobs.get_mut(&id).expect("it is being opened");
        let (size, after) = (job.stamp.size, job.reached.take().expect("it has more to come"));
        self.unfinished.retain(|other| *other != id);
        let Some(range) = contents::next_piece(file, size, after, self.pipeline.room) else {
            return Ok(());
        };
        extents::write_back(file, range.clone())?;
        let is_ordinary = job.file.tries >= LAST_TRY && size <= QUICK
            || *self.journals_data.get_or_insert_with(|| extents::journals_data(file));
        let runs = (!is_ordinary).then(|| extents::readable_runs(file, range.clone())).flatten();
        let in_volume = |run: &extents::Run| run.at.0.saturating_add(run.len.0) <= self.volume.0;
        let runs = runs.filter(|runs| runs.iter().all(in_volume));
        if range.end < size.0 {
            job.reached = Some(range.end);
            self.unfinished.push(id);
        }
        let tag = self.pipeline.add(id, size, range.clone(), runs);
        self.pipeline.pieces.get_mut(&tag).expect("it is new").worth = range.end - after;
        job.tags.push(tag);
        Ok(())
    }

    /// Counts `len` bytes of a piece as progress. Returns whether it is part of the pass.
    pub(super) fn count(&mut self, tag: u64, len: u64) -> bool {
        let Some(piece) = self.pipeline.pieces.get_mut(&tag) else { return false };
        let job = piece.file.and_then(|id| self.jobs.get_mut(&id));
        let Some(job) = job.filter(|job| job.file.owed) else { return false };
        let len = len.min(piece.worth);
        piece.worth -= len;
        job.counted += len;
        self.tally.done_bytes = self.tally.done_bytes.saturating_add(len);
        true
    }

    pub(super) fn take_delivery(&mut self, delivery: Delivery) -> io::Result<()> {
        match delivery {
            Delivery::Units { tag, offset, content, source } => {
                self.take_units(tag, offset, &content, source)?;
            }
            Delivery::Ended { tag } => self.pipeline.note_ended(tag),
            Delivery::Mark(mark) => self.pipeline.note_mark(mark),
            Delivery::Written(ranges) => self.note_written(ranges)?,
            Delivery::Overflowed => self.note_written(Vec::from_iter(Some(0..u64::MAX)))?,
        }
        Ok(())
    }

    fn note_written(&mut self, written: Vec<Range<u64>>) -> io::Result<()> {
        self.written = true;
        let spoilt = self.pipeline.overwritten(written);
        spoilt.into_iter().try_for_each(|id| self.end_job(None, id, Ending::Changed))
    }

    fn take_units(
        &mut self,
        tag: u64,
        offset: u64,
        content: &Content,
        source: Option<Source>,
    ) -> io::Result<()> {
        let Some(piece) = self.pipeline.pieces.get_mut(&tag) else { return Ok(()) };
        piece.note_received(offset..offset + content.len());
        match content {
            Content::Data(data) => self.pipeline.arena.fill(piece.case.slot, offset, data)?,
            Content::Zeros(_) => {}
            Content::Unreadable(_) => piece.outcome.add(bad_block(piece.case.offset + offset)),
        }
        if let (true, Some(source)) = (self.count(tag, content.len()), source) {
            let from = &mut self.tally.bytes_from;
            *match source {
                Source::Gap => &mut from.gap,
                Source::Idle => &mut from.idle,
                Source::Shared => &mut from.shared,
                Source::Forced => &mut from.forced,
            } += content.len();
        }
        Ok(())
    }

    /// Makes one ordinary read. Returns whether there was one to make.
    pub(super) fn read(&mut self, root: &Root) -> io::Result<bool> {
        let Some(&tag) = self.pipeline.to_read.front() else { return Ok(false) };
        let piece = self.pipeline.pieces.get_mut(&tag);
        let Some((id, piece)) = piece.and_then(|piece| Some((piece.file?, piece))) else {
            return Ok(self.pipeline.to_read.pop_front().is_some());
        };
        let job = self.jobs.get_mut(&id).expect("a piece goes with its file");
        let opened = match job.reopen(root) {
            // It will not count as clean, but what is in it can still be found.
            Err(Ending::Changed) if job.file.tries >= LAST_TRY => {
                root.open(&job.file.path, OFlags::RDONLY).map_err(Ending::from)
            }
            opened => opened,
        };
        let file = match opened {
            Ok(file) => file,
            Err(ending) => return self.end_job(None, id, ending).map(|()| true),
        };
        let (range, before) = (piece.range(), piece.missing);
        let data = contents::data_from(&file, range.end - before).filter(|at| *at < range.end);
        let (mut reached, mut len) = (range.end, 0);
        if let Some(at) = data.map(|at| (at - at % BLOCK.0).max(range.end - before)) {
            let stride = STRIDE.0.min(range.end - at);
            match contents::read(&file, at, Size(stride.next_multiple_of(BLOCK.0))) {
                Ok(data) if data.is_empty() => job.unsure = true,
                Ok(data) => {
                    self.pipeline.arena.fill(piece.case.slot, at - range.start, &data)?;
                    len = stride.min(data.len() as u64);
                    reached = at + len;
                }
                Err(errno) => {
                    piece.outcome.add(match errno {
                        Errno::IO => bad_block(at),
                        _ => unreadable(errno).into(),
                    });
                    piece.read_errors += 1;
                    reached = if piece.read_errors < ERROR_LIMIT { at + stride } else { range.end };
                }
            }
        }
        piece.missing = range.end - reached;
        if reached == range.end {
            self.pipeline.to_judge.extend(self.pipeline.to_read.pop_front());
        }
        if self.count(tag, before - (range.end - reached)) {
            self.tally.ordinary_bytes += len;
        }
        Ok(true)
    }
}
