//! Takes in what the scheduler has read for a stream. Nothing goes on that fails its checksum.

use bytes::Bytes;

use super::fetcher::{Fetched, Piece};
use super::{Content, Engine, blocks_of, gaps};
use crate::sched::{BlockSet, Source, TaskId};
use crate::units::{BlockRange, Time};

const MOST_UNVETTED: usize = 16;

/// A read of a plain volume whose checksums are being loaded. Its blocks are wanted again
/// meanwhile, so it only saves a read, and may be dropped at any time.
#[derive(Debug)]
pub struct Unvetted {
    task: TaskId,
    pub blocks: BlockRange,
    data: Bytes,
    source: Source,
}

impl Engine {
    /// `blocks` are on the device, and have no data if they are unreadable.
    pub(super) fn take_for_stream(
        &mut self,
        now: Time,
        task: TaskId,
        blocks: BlockRange,
        read: Option<(Bytes, Source)>,
    ) {
        self.catch_up_streams();
        match read {
            Some((data, source)) if !self.can_vet(now, blocks) => {
                self.scheduler.tasks.read(task, blocks);
                if source == Source::Forced {
                    self.scheduler.tasks.promote(task, blocks);
                }
                if self.streams.unvetted.len() < MOST_UNVETTED {
                    self.streams.unvetted.push(Unvetted { task, blocks, data, source });
                }
            }
            read => self.vet_for_stream(now, task, blocks, read),
        }
    }

    /// The streams must have been caught up.
    pub(super) fn vet_what_waits(&mut self, now: Time) {
        for waiting in std::mem::take(&mut self.streams.unvetted) {
            let Unvetted { task, blocks, ref data, source } = waiting;
            if self.streams.changing.values().any(|own| blocks_of(&own.range).overlaps(blocks)) {
                continue;
            } else if !self.can_vet(now, blocks) {
                self.streams.unvetted.push(waiting);
                continue;
            }
            let wanted = self.scheduler.tasks.wanted(task).into_iter();
            for run in wanted.flat_map(|wanted| wanted.runs_in(blocks)).collect::<Vec<_>>() {
                self.scheduler.tasks.abort(task, run);
                self.vet_for_stream(now, task, run, Some((self.part(data, blocks, run), source)));
            }
        }
    }

    fn part(&self, data: &Bytes, blocks: BlockRange, run: BlockRange) -> Bytes {
        let shape = self.scheduler.shape();
        data.slice(shape.extent_of(blocks).index_of(shape.extent_of(run)))
    }

    fn vet_for_stream(
        &mut self,
        now: Time,
        task: TaskId,
        blocks: BlockRange,
        read: Option<(Bytes, Source)>,
    ) {
        let (mut unsound, can_heal) = (BlockSet::default(), self.can_heal());
        for run in read.as_ref().map(|(data, _)| self.vet(now, blocks, data)).unwrap_or_default() {
            unsound.insert(run);
        }
        let sound =
            |run| (run, read.as_ref().map(|(data, own)| (self.part(data, blocks, run), *own)));
        let parts: Vec<_> = gaps(&unsound, blocks)
            .map(sound)
            .chain(unsound.runs().map(|run| (run, None)))
            .collect();
        let Some(stream) = self.streams.with_task(task) else { return };
        let mut fetched = Fetched::default();
        for (run, read) in parts {
            stream.fetcher.take(
                task,
                run,
                read.as_ref().map(|(data, own)| (data, *own)),
                &mut fetched,
            );
        }
        if !can_heal {
            let lost = |blocks: BlockRange| Piece {
                blocks,
                content: Content::Unreadable(blocks.extent().len.0),
                source: None,
            };
            fetched.pieces.extend(fetched.failed.drain(..).map(lost));
        }
        stream.take_all(fetched, &mut self.scheduler.tasks);
        stream.hold_if_need_be(now, &mut self.scheduler.tasks);
    }
}
