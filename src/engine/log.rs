//! Joins a log volume to the scrub, the record of damage and the status.

use super::status::{BytesFrom, CleanerReads, DamageReport, LogStatus};
use super::{Engine, Notice};
use crate::sched::Event;
use crate::task::PassEnd;
use crate::text::cause;
use crate::units::{BLOCK, Block, BlockRange, Size, Time};
use crate::volume::Volume;
use crate::volume::log::{Finding, Holds, Log};

impl Engine {
    /// Serves `log` in place of the plain volume. It must come before any request.
    pub fn with_log(mut self, now: Time, mut log: Log) -> Self {
        self.reread_begun_segments(&log);
        self.damage.unreadables().for_each(|blocks| log.note_unreadable(blocks, false));
        self.damage.mismatches().for_each(|blocks| log.examine(blocks, false));
        log.advance(now, &mut self.scheduler);
        self.volume = Volume::Log(Box::new(log));
        self
    }

    /// Has a pass that an earlier mount began read whole segments only.
    fn reread_begun_segments(&mut self, log: &Log) {
        let tasks = &mut self.scheduler.tasks;
        let Some(mut wanted) = tasks.wanted(self.scrub.id).cloned() else { return };
        let mut from = Block(0);
        while let Some(run) = wanted.run_from(from) {
            from = run.end;
            for whole in [run.start, run.end.minus(1)]
                .map(|end| log.verified_with(end))
                .into_iter()
                .flatten()
            {
                if wanted.insert(whole) > 0 {
                    self.unsaved.note_everything();
                }
            }
        }
        tasks.read_set(self.scrub.id, wanted);
    }

    /// Has a log volume look again into all damage that is unrepaired. `Log::is_repairing` tells
    /// when it has done so.
    pub fn retry_log_repairs(&mut self, now: Time) {
        let Some(log) = self.volume.log_mut() else { return };
        for damage in self.damage.list().filter(|damage| !damage.repaired) {
            log.note_readable(damage.blocks);
            log.examine(damage.blocks, true);
        }
        log.advance(now, &mut self.scheduler);
    }

    pub(super) fn tend_log(&mut self, now: Time) {
        let is_due = |log: &&mut Log| log.next_wake().is_some_and(|wake| wake <= now);
        if let Some(log) = self.volume.log_mut().filter(is_due) {
            log.advance(now, &mut self.scheduler);
        }
    }

    /// Gives back the events that the log does not use up.
    pub(super) fn offer_to_log(&mut self, now: Time, event: Event) -> Option<Event> {
        let Some(log) = self.volume.log_mut() else { return Some(event) };
        match &event {
            Event::Delivered { task, blocks, data, .. } if *task == self.scrub.id => {
                log.scrubbed(*blocks, data);
                log.advance(now, &mut self.scheduler);
                Some(event)
            }
            Event::Finished { task } if *task == self.scrub.id => {
                log.finish_scrub();
                log.advance(now, &mut self.scheduler);
                self.concluding = true;
                None
            }
            Event::Recovered(blocks) => {
                log.note_readable(*blocks);
                Some(event)
            }
            Event::Unreadable { task, blocks } => {
                let (blocks, scrubbing) = (*blocks, *task == self.scrub.id);
                log.note_unreadable(blocks, scrubbing);
                let event = log.take_event(now, event, &mut self.scheduler);
                log.advance(now, &mut self.scheduler);
                if event.is_none() {
                    self.note_damage(blocks);
                }
                event
            }
            _ => log.take_event(now, event, &mut self.scheduler),
        }
    }

    pub(super) fn take_findings(&mut self, now: Time) {
        while let Some(finding) = self.volume.log_mut().and_then(Log::poll_finding) {
            self.unsaved.note_record();
            let one = |block| BlockRange::at(block, 1);
            match finding {
                Finding::Unreadable(block) => {
                    self.scheduler.suspect(one(block));
                    self.note_damage(one(block));
                }
                Finding::Mismatch(block) => {
                    if self.damage.mismatch(one(block)) {
                        self.notices.push_back(Notice::Mismatch(one(block).extent()));
                    }
                }
                Finding::Repaired(block) => {
                    self.damage.cured(one(block));
                    self.damage.recovered(one(block));
                }
                Finding::Obsolete(block) => self.damage.cured(one(block)),
                Finding::Failure(errno) => self.notices.push_back(Notice::DeviceFailing(errno)),
            }
        }
        if self.concluding && self.volume.log().is_some_and(|log| !log.is_verifying()) {
            self.end_pass(now, PassEnd::Complete);
        }
    }

    /// Cuts the report of a range of the device into one for each run that holds one thing.
    pub(super) fn split_by_holder(&self, report: DamageReport) -> Vec<DamageReport> {
        let Some(log) = self.volume.log() else { return vec![report] };
        let (end, mut parts) = (report.offset + report.length, Vec::<DamageReport>::new());
        for offset in (report.offset..end).step_by(BLOCK.as_usize()) {
            let (volume_offset, no_path) = match log.holds(Block(offset / BLOCK.0)) {
                Some(Holds::Data(at)) => (Some(at.0), None),
                Some(Holds::Metadata) => (None, Some("it holds the log volume's own metadata")),
                Some(Holds::Nothing) => (None, Some("it is in no use")),
                None if report.repaired => (None, Some("what it held was not recorded")),
                None => (None, Some("the log volume cannot tell what it holds")),
            };
            let length = BLOCK.0.min(end - offset);
            let continues = |last: &&mut DamageReport| {
                last.no_path.as_deref() == no_path
                    && last.volume_offset.map(|at| at + last.length) == volume_offset
            };
            if let Some(last) = parts.last_mut().filter(continues) {
                last.length += length;
            } else {
                let no_path = no_path.map(str::to_owned);
                parts.push(DamageReport {
                    offset,
                    length,
                    volume_offset,
                    no_path,
                    ..report.clone()
                });
            }
        }
        parts
    }

    pub(super) fn log_status(&self) -> Option<LogStatus> {
        let log = self.volume.log()?;
        let (counts, occupancy, layout) = (log.counts(), log.occupancy(), log.layout());
        Some(LogStatus {
            segments: layout.segments.into(),
            segment_bytes: layout.superblock.segment_blocks * BLOCK.0,
            free_segments: occupancy.free,
            segments_being_cleaned: occupancy.being_cleaned,
            stuck_segments: occupancy.stuck,
            live_bytes: occupancy.live.0,
            written_bytes: counts.written.0,
            device_written_bytes: counts.written_to_device.0,
            write_amplification: (counts.written > Size::ZERO)
                .then(|| counts.written_to_device / counts.written),
            checkpoints: counts.checkpoints,
            cleaner_bytes_from: CleanerReads {
                background: BytesFrom {
                    gap: counts.gap.0,
                    idle: counts.idle.0,
                    shared: counts.shared.0,
                    forced: counts.forced.0,
                },
                foreground: counts.foreground.0,
            },
            writes_refused: log.failure().map(|errno| cause(errno).to_string()),
        })
    }
}
