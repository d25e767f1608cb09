//! The scrub: reads every block once in each period, and has the volume verify it.

use std::mem::take;

use super::{Context, News, Notice, PassEnd, Passes, Progress, Save, Task};
use crate::sched::{Event, Scheduler, Source};
use crate::units::{Block, BlockRange, Span};
use crate::volume::{Finding, Volume};

/// With more separate ranges than this since the last save, the whole set is saved instead.
const DONE_LIMIT: usize = 1 << 17;
/// A cancel also stops the repairs and the narrowing that nobody waits for, but not until the next pass.
const HELD_AFTER_CANCEL: Span = Span::secs(3600);

#[derive(Debug)]
pub struct Scrub {
    passes: Passes,
    /// As the volume and `done` last knew it.
    is_under_way: bool,
    /// What has been read since the last save. None when only the whole set will do.
    done: Option<Vec<BlockRange>>,
    is_winding_down: bool,
}

impl Scrub {
    pub const NAME: &str = "scrub";

    pub fn open(cx: &mut Context) -> Self {
        let (record, remaining) =
            (cx.shared.saved.record.scrub, take(&mut cx.shared.saved.remaining));
        let passes = Passes::resume(Self::NAME, |settings| settings.scrub, record, remaining, cx);
        if passes.schedule().paused {
            cx.scheduler.suspects.hold(cx.now, cx.now + Span::FOREVER);
        }
        Self {
            is_under_way: passes.schedule().under_way,
            passes,
            done: None,
            is_winding_down: false,
        }
    }

    /// Begins a pass if the checksums that the volume was opened with call for one. Returns whether
    /// the volume should learn the missing ones by itself instead.
    pub fn note_checksums(&mut self, are_blank: bool, have_lapsed: bool, cx: &mut Context) -> bool {
        let schedule = *self.passes.schedule();
        // A pass that is under way compares what it has already read at its end.
        let restarts = match schedule.under_way {
            true => are_blank,
            false => (are_blank || have_lapsed) && schedule.next_start().is_some(),
        };
        if restarts {
            self.done = None;
            self.passes.begin(cx);
        } else {
            self.passes.announce(cx);
        }
        !restarts && !schedule.under_way && schedule.last_end != Some(PassEnd::Cancelled)
    }

    fn count(&mut self, blocks: BlockRange, source: Option<Source>, cx: &mut Context) {
        self.passes.count(blocks, source, cx);
        let Some(done) = &mut self.done else { return };
        match done.last_mut() {
            Some(last) if last.end == blocks.start => last.end = blocks.end,
            _ => done.push(blocks),
        }
        self.done.take_if(|done| done.len() > DONE_LIMIT);
    }

    /// Has a pass that an earlier mount began read again what the volume can verify only whole.
    fn widen_remaining(&mut self, cx: &mut Context) {
        let Some(mut wanted) = cx.scheduler.tasks.wanted(self.passes.id()).cloned() else { return };
        let mut from = Block(0);
        while let Some(run) = wanted.run_from(from) {
            from = run.end;
            let ends = [run.start, run.end.minus(1)].map(|end| cx.volume.verified_with(end));
            for whole in ends.into_iter().flatten() {
                if wanted.insert(whole) > 0 {
                    (self.done, cx.shared.is_unsaved) = (None, true);
                }
            }
        }
        cx.scheduler.tasks.read_set(self.passes.id(), wanted);
    }

    fn update_volume(&mut self, cx: &mut Context) {
        let schedule = self.passes.schedule();
        let is_cancelled = !schedule.under_way && schedule.last_end == Some(PassEnd::Cancelled);
        match (schedule.paused || self.is_winding_down, is_cancelled) {
            (true, _) => cx.scheduler.suspects.hold(cx.now, cx.now + Span::FOREVER),
            (false, true) if self.is_under_way => {
                cx.scheduler.suspects.hold(cx.now, cx.now + HELD_AFTER_CANCEL)
            }
            (false, _) => cx.scheduler.suspects.hold(cx.now, cx.now),
        }
        if schedule.under_way && !self.is_under_way {
            cx.shared.news.push_back(News::ScrubBegun);
        }
        if std::mem::replace(&mut self.is_under_way, schedule.under_way) != schedule.under_way {
            self.done = None;
            if !schedule.under_way {
                cx.volume.reset_scrub(cx.scheduler);
            }
        }
        let is_on = schedule.under_way || schedule.period.is_some();
        let may_learn = is_on && !schedule.paused && !self.is_winding_down;
        cx.volume.set_learning(cx.now, may_learn, may_learn && schedule.under_way, cx.scheduler);
    }
}

impl Task for Scrub {
    fn passes(&self) -> Option<&Passes> {
        Some(&self.passes)
    }

    fn passes_mut(&mut self) -> Option<&mut Passes> {
        Some(&mut self.passes)
    }

    fn take_event(&mut self, event: Event, cx: &mut Context) {
        match event {
            Event::Delivered { task, blocks, data, source } => {
                // What has crawled is read again block by block, to find the slow ones in this pass.
                match !cx.scheduler.suspects.has_crawled(blocks)
                    && cx.volume.scrubbed(cx.now, blocks, Some(&data), cx.scheduler)
                {
                    true => self.count(blocks, Some(source), cx),
                    false => _ = cx.scheduler.tasks.read(task, blocks),
                }
            }
            Event::Unreadable { blocks, .. } => {
                cx.volume.scrubbed(cx.now, blocks, None, cx.scheduler);
                self.count(blocks, None, cx);
                cx.report(Finding::Unreadable(blocks));
            }
            Event::Finished { .. } if self.passes.has_read_all(cx) => {
                let judged = cx.volume.finish_scrub(cx.now, cx.scheduler);
                cx.report(judged);
            }
            _ => {}
        }
    }

    fn observe(&mut self, news: &News, cx: &mut Context) {
        match news {
            News::Found(Finding::Skipped) => self.passes.note_skipped(cx),
            News::Found(Finding::PassJudged) if !self.is_under_way => {
                cx.volume.reset_scrub(cx.scheduler)
            }
            News::Found(Finding::PassJudged) => {
                let end = self.passes.end(PassEnd::Complete, cx);
                cx.shared
                    .notices
                    .extend((end == PassEnd::Complete).then_some(Notice::DiskVerified));
            }
            News::Schedule(id, _) if self.owns(*id) => self.update_volume(cx),
            News::Grown(_) => self.done = None,
            News::VolumeOpened => self.widen_remaining(cx),
            News::WindingDown => {
                self.is_winding_down = true;
                self.update_volume(cx);
            }
            _ => {}
        }
    }

    /// The blocks that remain may be millions of runs, so they are saved beside the record.
    fn save(&mut self, save: &mut Save, whole: bool, scheduler: &Scheduler, _: &dyn Volume) {
        let remaining = || scheduler.tasks.wanted(self.passes.id()).cloned().unwrap_or_default();
        let done = self.done.replace(Vec::new()).filter(|_| !whole);
        save.record.scrub = self.passes.record();
        save.progress = done.map_or_else(|| Progress::Whole(remaining()), Progress::Done);
    }
}
