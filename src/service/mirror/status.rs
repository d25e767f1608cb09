//! What a mirror shows of itself.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::record::Record;
use crate::engine::status::{BytesFrom, PassEnd, TaskState, TaskStatus};
use crate::protocol::Verdict;
use crate::protocol::mirror::{MirrorPhase, MirrorStatus, Unreadable};
use crate::task::Tally;
use crate::task::stream::{StreamId, StreamReport, blocks_of};
use crate::text::unicode;
use crate::units::{BLOCK, Block, BlockRange, BlockSet, Size};

/// A target that takes this long over a batch is stalled.
const TARGET_STALL: Duration = Duration::from_secs(5);
/// The rate is a mean over this long, and a copy that gains nothing in it is stalled.
const RECENT: Duration = Duration::from_secs(10);
const MAP_PARTS: u64 = 256;

/// What the worker shares with the threads that answer clients.
#[derive(Clone)]
pub struct View {
    pub record: Record,
    pub size: Size,
    pub stream: Option<StreamId>,
    pub failure: Option<String>,
    /// Why a finished copy has no checksums, or no list of damage.
    pub warning: Option<String>,
    pub restarted: Option<&'static str>,
    pub unreadable: BlockSet,
    /// Since when the target has owed an answer.
    pub waiting_since: Option<Instant>,
    /// What was left to read at some recent moments.
    pub samples: VecDeque<(Instant, Size)>,
}

pub fn sum(one: Tally, other: Tally) -> Tally {
    Tally {
        gap: one.gap + other.gap,
        idle: one.idle + other.idle,
        shared: one.shared + other.shared,
        forced: one.forced + other.forced,
        unreadable: one.unreadable + other.unreadable,
    }
}

impl View {
    pub fn new(record: Record, size: Size) -> Self {
        let (stream, failure, restarted, unreadable, waiting_since, samples) = Default::default();
        Self {
            record,
            size,
            stream,
            failure,
            warning: None,
            restarted,
            unreadable,
            waiting_since,
            samples,
        }
    }

    pub fn note_left(&mut self, left: Size) {
        if self.samples.back().is_none_or(|(at, _)| at.elapsed() >= RECENT / 10) {
            self.samples.push_back((Instant::now(), left));
            self.samples.drain(..self.samples.len().saturating_sub(12));
        }
    }

    /// Whether the copy has gained nothing lately.
    pub fn is_stuck(&self) -> bool {
        let ends = self.samples.front().zip(self.samples.back());
        ends.is_some_and(|(first, last)| first.0.elapsed() >= RECENT && last.1 >= first.1)
    }

    /// None while there is something to wait for.
    pub fn verdict(&self) -> Option<Result<Verdict, String>> {
        Some(Ok(match self.record.phase {
            MirrorPhase::Copying => return None,
            MirrorPhase::Failed => return self.failure.clone().map(Err),
            MirrorPhase::Paused => Verdict::Paused,
            MirrorPhase::Cancelled => Verdict::Cancelled,
            _ if self.unreadable.is_empty() => Verdict::Clean,
            _ => Verdict::Damaged,
        }))
    }

    pub fn unreadable(&self) -> impl Iterator<Item = Unreadable> {
        self.unreadable.runs().map(|run| {
            let offset = run.start.offset().0;
            Unreadable { offset, length: run.end.offset().0.min(self.size.0) - offset }
        })
    }

    pub fn status(&self, report: &StreamReport) -> MirrorStatus {
        MirrorStatus {
            target: unicode(&self.record.target.0),
            phase: self.record.phase,
            behind_bytes: (report.left + report.next_round).min(self.size).0,
            failure: self.failure.clone(),
            restarted: self.restarted.map(str::to_owned),
            unreadable: self.unreadable().take(100).collect(),
            unreadable_count: self.unreadable().count() as u64,
        }
    }

    /// `wanted` is the present round, and `hold` why the scheduler does no background work.
    pub fn task(
        &self,
        report: &StreamReport,
        wanted: &BlockSet,
        hold: Option<String>,
    ) -> TaskStatus {
        let phase = self.record.phase;
        let left = match phase {
            MirrorPhase::Following | MirrorPhase::Finished => Size::ZERO,
            MirrorPhase::Cancelled => self.size,
            MirrorPhase::Copying if report.rounds > 0 => Size::ZERO,
            _ => report.left.min(self.size),
        };
        let oldest = self.samples.front().filter(|_| phase == MirrorPhase::Copying);
        let rate = oldest.map_or(0.0, |(at, then)| {
            then.0.saturating_sub(left.0) as f64 / at.elapsed().as_secs_f64().max(0.1)
        });
        let stalled = if self.waiting_since.is_some_and(|since| since.elapsed() > TARGET_STALL) {
            Some("the target is slow, or does not answer".to_owned())
        } else {
            self.failure.clone().or(hold.filter(|_| phase == MirrorPhase::Copying))
        };
        let rate = if stalled.is_some() { 0.0 } else { rate };
        let Tally { gap, idle, shared, forced, .. } = sum(self.record.tally, report.tally);
        TaskStatus {
            state: match phase {
                MirrorPhase::Copying | MirrorPhase::Following | MirrorPhase::Unknown => {
                    TaskState::Running
                }
                MirrorPhase::Paused | MirrorPhase::Failed => TaskState::Paused,
                MirrorPhase::Finished | MirrorPhase::Cancelled => TaskState::Idle,
            },
            done_bytes: (self.size - left).0,
            total_bytes: self.size.0,
            passes: self.record.passes,
            eta_seconds: (rate >= 1.0)
                .then(|| (left.0 as f64 / rate).ceil() as u64)
                .or((phase == MirrorPhase::Following).then_some(0)),
            bytes_per_second: rate as u64,
            bytes_from: BytesFrom { gap: gap.0, idle: idle.0, shared: shared.0, forced: forced.0 },
            stalled,
            last_pass: match phase {
                MirrorPhase::Cancelled => Some(PassEnd::Cancelled),
                _ => self.record.was_whole.then_some(PassEnd::Complete),
            },
            map: self.map(wanted, left),
            ..TaskStatus::default()
        }
    }

    fn map(&self, wanted: &BlockSet, left: Size) -> Vec<u8> {
        let blocks = blocks_of(&(0..self.size.0)).count();
        let parts = MAP_PARTS.min(blocks);
        let done = |part: u64| {
            let [start, end] = [part, part + 1].map(|part| Block(part * blocks / parts));
            let part = BlockRange::new(start, end);
            match left {
                Size::ZERO => 100,
                _ if left + BLOCK > self.size => 0,
                _ => 100 - (wanted.count_in(part) * 100).div_ceil(part.count()) as u8,
            }
        };
        (0..parts).map(done).collect()
    }
}
