//! Joins checksums, parity and `verify_writes` to the scrub and the record of damage.

mod status;

pub use self::status::{DoubtStatus, IntegrityStatus, ParityStatus, ReadBackStatus};
use super::{Engine, Notice};
use crate::drive::{Command, Completion, Outcome};
use crate::sched::Event;
use crate::task::{Misread, PassEnd, ReadBack};
use crate::units::{BlockRange, BlockSet, Size, Time};
use crate::volume::Volume;
use crate::volume::checksums::{
    self, ChecksummedVolume, Finding, Lane, MetadataRequest, Opened, Order, Recollection, Standing,
    Sum,
};

/// How a volume is to be protected.
#[derive(Debug, Default)]
pub struct Protect {
    /// Only for a plain volume.
    pub checksums: Option<Opened>,
    /// The buffer of `verify_writes`, if it is on.
    pub verifies_writes: Option<Size>,
    pub settings: checksums::Settings,
    /// Whether listed mismatches can be read, where there are no checksums.
    pub ignores_damage: bool,
}

#[derive(Debug, Default)]
pub(super) struct Integrity {
    settings: checksums::Settings,
    read_back: Option<ReadBack>,
    /// Blocks whose latest read-back failed. One that fails again is not rewritten again.
    rewritten: BlockSet,
    /// From the saved record, until there is a guard to take them.
    recollection: Recollection,
    warnings: Vec<String>,
    is_winding_down: bool,
}

impl Integrity {
    pub fn recalling(recollection: Recollection) -> Self {
        Self { recollection, ..Self::default() }
    }
}

impl Engine {
    pub(super) fn recollection(&self) -> Recollection {
        self.volume
            .guard()
            .map_or_else(|| self.integrity.recollection.clone(), ChecksummedVolume::recollection)
    }

    pub fn protected(mut self, now: Time, protect: Protect) -> Self {
        self.protect(now, protect);
        self
    }

    /// Adds the unrepaired damage of another disk's record, whose contents this one has. If they may
    /// differ, only the mismatches whose wrong bytes are known count. It must come before `protect`.
    pub fn inherit_damage(&mut self, record: super::Record, is_same: bool) {
        let known = record.recollection.known_blocks().filter(|_| !is_same);
        let listed = record.damage.iter().filter(|own| is_same && own.mismatch && !own.repaired);
        for blocks in known.chain(listed.map(|own| own.blocks)) {
            self.damage.mismatch(blocks.intersect(self.scheduler.tasks.disk()));
        }
        self.integrity.recollection.add(record.recollection);
        self.unsaved.note_record();
    }

    /// It must come after `with_log`, and before any request.
    pub fn protect(&mut self, now: Time, protect: Protect) {
        let Protect { checksums, verifies_writes, settings, ignores_damage } = protect;
        let has_lapsed = checksums.as_ref().is_some_and(|opened| opened.has_lapsed);
        let holds_damage = !ignores_damage && self.damage.mismatches().next().is_some();
        let (shape, has_checksums) = (self.scheduler.shape(), checksums.is_some());
        self.integrity.settings = settings;
        self.integrity.read_back = verifies_writes
            .map(|buffer| ReadBack::new(now, shape, buffer, &mut self.scheduler.tasks));
        if self.volume.log().is_some()
            || !(has_checksums || holds_damage || verifies_writes.is_some())
        {
            return;
        }
        let mut guard = ChecksummedVolume::new(now, checksums, settings, &mut self.scheduler);
        let (mismatched, unreadable): (Vec<_>, Vec<_>) =
            (self.damage.mismatches().collect(), self.damage.unreadables().collect());
        guard.recall(&mismatched, &unreadable, std::mem::take(&mut self.integrity.recollection));
        let knows_nothing = has_checksums
            && guard.protection(now).protected == Size::ZERO
            && guard.in_doubt(Standing::Unchecked).is_empty();
        let record = *self.scrub.record();
        // A pass that is under way compares what it has already read at its end.
        let restarts = match self.scrub.is_under_way() {
            true => knows_nothing,
            false => (knows_nothing || has_lapsed) && self.scrub_period.is_some() && !record.paused,
        };
        if !restarts && !self.scrub.is_under_way() && record.last_end != Some(PassEnd::Cancelled) {
            guard.learn_the_unknown(&mut self.scheduler.tasks);
        }
        self.volume = Volume::Guarded(Box::new(guard));
        if restarts {
            self.begin_pass(now);
        }
        self.follow_scrub(now);
    }

    /// The next piece of work on the stored checksums. Poll it before each command is sent, and after the last.
    pub fn poll_metadata(&mut self) -> Option<MetadataRequest> {
        self.volume.guard_mut()?.poll_metadata()
    }

    /// The requests of each lane must be answered in order.
    pub fn metadata_done(&mut self, now: Time, lane: Lane, outcome: Outcome) {
        if let Some(guard) = self.volume.guard_mut() {
            guard.metadata_done(now, lane, outcome, &mut self.scheduler);
            self.take_guard_findings(now);
        }
    }

    /// What has cost protection since the mount.
    pub fn integrity_warnings(&self) -> &[String] {
        &self.integrity.warnings
    }

    /// Begins to apply `remedy` to all known damage. `has_remedied` tells when it is done.
    pub fn remedy(&mut self, now: Time, remedy: Order) {
        let mut damage: Vec<_> = self.damage.mismatches().collect();
        match &mut self.volume {
            Volume::Guarded(guard) => {
                damage.extend(self.damage.unreadables().filter(|_| remedy != Order::Accept));
                guard.order(remedy, damage.into_iter());
                self.advance_guard(now);
            }
            Volume::Plain(_) if remedy == Order::Accept => {
                damage.into_iter().for_each(|run| self.note_cured(run))
            }
            Volume::Plain(_) => {}
            Volume::Log(_) => self.retry_log_repairs(now),
        }
    }

    pub fn has_remedied(&self) -> bool {
        self.volume.guard().is_none_or(ChecksummedVolume::has_obeyed)
            && self.volume.log().is_none_or(|log| !log.is_repairing())
    }

    /// Runs `work` on a checksummed volume, and then does all that follows from it.
    pub fn with_checksummed<T>(
        &mut self,
        now: Time,
        work: impl FnOnce(&mut ChecksummedVolume) -> T,
    ) -> Option<T> {
        let result = self.volume.guard_mut().map(work);
        self.advance_guard(now);
        result
    }

    /// Has the checksums made durable. `has_saved_checksums` tells when.
    pub fn save_checksums(&mut self, now: Time) {
        self.volume.guard_mut().into_iter().for_each(ChecksummedVolume::save);
        self.advance_guard(now);
    }

    pub fn has_saved_checksums(&self) -> bool {
        self.volume.guard().is_none_or(ChecksummedVolume::is_saved)
    }

    /// Before `stop_background`: hurries the parity and the read-back of the latest writes.
    pub fn wind_down(&mut self, now: Time) {
        self.integrity.is_winding_down = true;
        self.volume.guard_mut().into_iter().for_each(|guard| guard.hurry(now));
        self.follow_scrub(now);
    }

    pub fn has_wound_down(&self) -> bool {
        self.volume.guard().is_none_or(ChecksummedVolume::has_caught_up)
            && self
                .integrity
                .read_back
                .as_ref()
                .is_none_or(|read_back| read_back.counts().waiting == 0)
    }

    /// It goes into the scrub's record, since the pass may end in a later mount.
    pub(super) fn take_skipped(&mut self) {
        if self.volume.guard_mut().is_some_and(ChecksummedVolume::take_skipped)
            && self.scrub.is_under_way()
        {
            self.scrub.note_skipped();
            self.unsaved.note_record();
        }
    }

    pub(super) fn close_guard(&mut self, now: Time) {
        if let Some(guard) = self.volume.guard_mut() {
            let has_read_all = guard.is_ending_pass();
            guard.close();
            self.unsaved.note_record();
            if has_read_all {
                self.end_pass(now, PassEnd::Complete);
            }
            self.advance_guard(now);
        }
    }

    /// Call it whenever the scrub starts, stops or changes its period.
    pub(super) fn follow_scrub(&mut self, now: Time) {
        let (is_paused, is_under_way) = (self.scrub.record().paused, self.scrub.is_under_way());
        let may_learn = !is_paused
            && (is_under_way || self.scrub_period.is_some())
            && !self.integrity.is_winding_down;
        if let Some(guard) = self.volume.guard_mut() {
            guard.follow_scrub(
                now,
                may_learn,
                may_learn && is_under_way,
                &mut self.scheduler.tasks,
            );
            guard.advance(now, &mut self.scheduler);
        }
        // What waits to be read back is then shared with the scrub.
        if let Some(read_back) = self.integrity.read_back.as_mut().filter(|_| is_under_way) {
            read_back.hurry(&mut self.scheduler.tasks);
        }
    }

    pub(super) fn integrity_wake(&self) -> Option<Time> {
        let read_back = self.integrity.read_back.as_ref().and_then(ReadBack::next_wake);
        self.volume
            .guard()
            .and_then(ChecksummedVolume::next_wake)
            .into_iter()
            .chain(read_back)
            .min()
    }

    /// Runs before each command is chosen.
    pub(super) fn tend_integrity(&mut self, now: Time) {
        let tasks = &mut self.scheduler.tasks;
        if let Some(read_back) = &mut self.integrity.read_back {
            read_back.tend(now, tasks);
            if self.integrity.is_winding_down {
                read_back.hurry(tasks);
                tasks.promote(read_back.task, tasks.disk());
            }
        }
        if self
            .volume
            .guard()
            .and_then(ChecksummedVolume::next_wake)
            .is_some_and(|wake| wake <= now)
        {
            self.advance_guard(now);
        }
    }

    pub(super) fn advance_guard(&mut self, now: Time) {
        if let Some(guard) = self.volume.guard_mut() {
            guard.advance(now, &mut self.scheduler);
            self.take_guard_findings(now);
        }
    }

    pub(super) fn note_command(&mut self, command: &Command) {
        if let Some(read_back) = &mut self.integrity.read_back {
            read_back.note_sent(command, &mut self.scheduler.tasks);
        }
        // Mismatches may be on record from a mount with checksums.
        if matches!(self.volume, Volume::Plain(_)) && command.operation.kind().changes_data() {
            self.note_cured(command.operation.extent().whole_blocks());
        }
    }

    pub(super) fn note_completion(&mut self, now: Time, completion: &Completion) {
        if let Some(read_back) = &mut self.integrity.read_back {
            read_back.note_ended(
                now,
                completion.id,
                completion.outcome.is_ok(),
                &mut self.scheduler.tasks,
            );
        }
    }

    /// Gives back the events that it does not use up.
    pub(super) fn offer_to_integrity(&mut self, now: Time, event: Event) -> Option<Event> {
        let event = self.offer_to_read_back(now, event)?;
        let Some(guard) = self.volume.guard_mut() else { return Some(event) };
        let (scrub, tasks) = (self.scrub.id, &mut self.scheduler.tasks);
        guard.note_event(now, &event, tasks);
        match event {
            Event::Delivered { task, blocks, ref data, .. }
                if task == scrub && !guard.check(now, blocks, data) =>
            {
                tasks.read(scrub, blocks);
                None
            }
            Event::Finished { task } if task == scrub => {
                if tasks.wanted(scrub).is_none_or(BlockSet::is_empty) {
                    guard.end_pass();
                }
                None
            }
            Event::Unreadable { task, blocks } => {
                let is_own = guard.owns(task);
                if task == scrub || !self.damage.is_unreadable(blocks) {
                    guard.note_unreadable(now, blocks);
                }
                if is_own {
                    self.note_damage(blocks);
                }
                (!is_own).then_some(event)
            }
            Event::Recovered(blocks) => {
                guard.note_recovered(now, blocks);
                Some(event)
            }
            Event::Delivered { task, .. } | Event::Finished { task } if guard.owns(task) => None,
            _ => Some(event),
        }
    }

    fn offer_to_read_back(&mut self, now: Time, event: Event) -> Option<Event> {
        let Some(read_back) = &mut self.integrity.read_back else { return Some(event) };
        let (blocks, misreads) = match &event {
            Event::Delivered { task, blocks, data, .. } if *task == read_back.task => {
                (*blocks, read_back.compare(*blocks, Some(data)))
            }
            Event::Unreadable { task, blocks } if *task == read_back.task => {
                (*blocks, read_back.compare(*blocks, None))
            }
            Event::Written { task, .. } | Event::Finished { task } if *task == read_back.task => {
                return None;
            }
            _ => return Some(event),
        };
        let (task, mut retried) = (read_back.task, BlockSet::default());
        self.integrity.rewritten.runs_in(blocks).for_each(|run| _ = retried.insert(run));
        self.integrity.rewritten.remove(blocks);
        for Misread { block, written, found } in misreads {
            let single = BlockRange::at(block, 1);
            let is_first = retried.remove(single) == 0;
            if found.is_none() {
                self.note_damage(single);
            }
            if let Some(guard) = self.volume.guard_mut() {
                guard.note_misread(
                    now,
                    block,
                    written.filter(|_| is_first),
                    found.as_deref().map(Sum::of),
                );
                self.integrity.rewritten.insert(single);
                continue;
            } else if found.is_some() {
                self.note_mismatch(single);
            }
            if let Some(log) = self.volume.log_mut() {
                log.examine(single, true);
                log.advance(now, &mut self.scheduler);
            }
            // Nobody else writes to a log volume's device, so the copy is right.
            if let Some(written) = written.filter(|_| is_first) {
                self.scheduler.tasks.write(task, block, written);
                self.scheduler.tasks.promote(task, single);
                self.integrity.rewritten.insert(single);
            }
        }
        if self.volume.log().is_some() {
            retried.runs().for_each(|run| self.note_cured(run));
        }
        None
    }

    fn note_mismatch(&mut self, blocks: BlockRange) {
        if self.damage.mismatch(blocks) {
            self.unsaved.note_record();
            self.notices.push_back(Notice::Mismatch(self.scheduler.shape().extent_of(blocks)));
        }
    }

    fn note_cured(&mut self, blocks: BlockRange) {
        if self.damage.has_mismatch_in(blocks) {
            self.damage.cured(blocks);
            self.note_repaired(blocks);
        }
    }

    fn note_repaired(&mut self, blocks: BlockRange) {
        if self.volume.log().is_none() {
            self.streams.note_changed(blocks);
        }
        self.unsaved.note_record();
        self.notices.push_back(Notice::Repaired(self.scheduler.shape().extent_of(blocks)));
    }

    fn take_guard_findings(&mut self, now: Time) {
        while let Some(finding) = self.volume.guard_mut().and_then(ChecksummedVolume::poll_finding)
        {
            match finding {
                Finding::Mismatch(blocks) => self.note_mismatch(blocks),
                Finding::Cured(blocks) => self.note_cured(blocks),
                Finding::Rebuilt(blocks, is_rewritten) => {
                    self.note_damage(blocks);
                    if is_rewritten && self.damage.recovered(blocks) {
                        self.note_repaired(blocks);
                    }
                }
                Finding::Warning(warning) => {
                    self.integrity.warnings.push(warning.clone());
                    self.notices.push_back(Notice::Warning(warning));
                }
            }
        }
        self.take_skipped();
        if self.volume.guard().is_some_and(ChecksummedVolume::is_pass_over) {
            self.end_pass(now, PassEnd::Complete);
        }
    }
}
