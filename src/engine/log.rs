//! Joins a log volume to the scrub, the record of damage and the status.

use super::status::{BytesFrom, CleanerReads, LogStatus};
use super::{Engine, Notice};
use crate::sched::Event;
use crate::task::PassEnd;
use crate::text::cause;
use crate::units::{BLOCK, BlockRange, Size, Time};
use crate::volume::Volume;
use crate::volume::log::{Finding, Log};

impl Engine {
    /// Serves `log` in place of the plain volume. It must come before any request.
    pub fn with_log(mut self, now: Time, mut log: Log) -> Self {
        log.recall_mismatches(self.damage.mismatches().flat_map(BlockRange::blocks));
        log.advance(now, &mut self.scheduler);
        self.volume = Volume::Log(Box::new(log));
        self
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
            _ => log.take_event(now, event, &mut self.scheduler),
        }
    }

    pub(super) fn take_findings(&mut self, now: Time) {
        let Some(log) = self.volume.log_mut() else { return };
        while let Some(finding) = log.poll_finding() {
            self.unsaved.note_record();
            match finding {
                Finding::Cured(block) => self.damage.cured(BlockRange::at(block, 1)),
                Finding::Mismatch(block) => {
                    let blocks = BlockRange::at(block, 1);
                    if self.damage.mismatch(blocks) {
                        self.notices.push_back(Notice::Mismatch(blocks.extent()));
                    }
                }
            }
        }
        if self.concluding && !log.is_verifying() {
            self.end_pass(now, PassEnd::Complete);
        }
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
