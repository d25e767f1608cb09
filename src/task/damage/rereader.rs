//! Has suspect blocks read that no other task will get to.

use crate::sched::{Scheduler, TaskId, Work};
use crate::task::Context;
use crate::units::{BlockRange, BlockSet, Span, Time};

/// How often it looks whether the task that wanted them still does.
const LOOK_EVERY: Span = Span::secs(10);
/// A pass gets to them only at its end. Where they may be rebuilt, they wait no longer than this,
/// because a write to their stripe could put them out of reach.
const TIMEOUT: Span = Span::secs(600);

#[derive(Debug)]
pub struct Rereader {
    pub task: TaskId,
    /// Those that are left to other tasks so far, since when, and when they are looked at next.
    waiting: BlockSet,
    since: Time,
    look_at: Time,
    /// Whether somebody waits for it.
    is_hurried: bool,
}

impl Rereader {
    pub fn open(cx: &mut Context) -> Self {
        let task = cx.scheduler.tasks.open(cx.now, Work::Finite);
        cx.scheduler.tasks.make_holdable(task);
        Self {
            task,
            waiting: BlockSet::default(),
            since: cx.now,
            look_at: cx.now,
            is_hurried: false,
        }
    }

    /// Has `blocks` read, by whichever task.
    pub fn want(&mut self, now: Time, blocks: BlockRange) {
        if self.waiting.is_empty() {
            self.since = now;
        }
        self.waiting.insert(blocks);
        self.look_at = now;
    }

    /// Has them read before anything else.
    pub fn read(&mut self, blocks: BlockRange, scheduler: &mut Scheduler) {
        self.waiting.remove(blocks);
        scheduler.tasks.read(self.task, blocks);
        if self.is_hurried {
            scheduler.tasks.promote(self.task, blocks);
        }
    }

    pub fn note_read(&mut self, blocks: BlockRange) {
        self.waiting.remove(blocks);
    }

    /// While it is hurried, its reads take turns with the foreground however long they take.
    pub fn set_hurried(&mut self, is_hurried: bool, cx: &mut Context) {
        cx.scheduler.suspects.set_hurried(is_hurried);
        let tasks = &mut cx.scheduler.tasks;
        let wanted = tasks.wanted(self.task).cloned().unwrap_or_default();
        tasks.read_set(self.task, BlockSet::default());
        (self.is_hurried, self.look_at) = (is_hurried, cx.now);
        wanted.runs().for_each(|run| self.read(run, cx.scheduler));
    }

    pub fn is_idle(&self, scheduler: &Scheduler) -> bool {
        self.waiting.is_empty() && scheduler.tasks.wanted(self.task).is_none_or(BlockSet::is_empty)
    }

    pub fn poll(&mut self, cx: &mut Context) {
        if self.next_wake().is_some_and(|wake| wake <= cx.now) {
            let is_due =
                self.is_hurried || (cx.now - self.since >= TIMEOUT && cx.volume.checks_reads());
            for run in self.waiting.clone().runs() {
                if is_due || !cx.scheduler.tasks.is_wanted(run) {
                    self.read(run, cx.scheduler);
                }
            }
            self.look_at = cx.now + LOOK_EVERY;
        }
    }

    pub fn next_wake(&self) -> Option<Time> {
        (!self.waiting.is_empty()).then_some(self.look_at)
    }
}
