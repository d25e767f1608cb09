//! Keeps parity up to date, as finite background work that goes ahead of the scrub.

use super::chore::{Chore, File, Reason};
use super::layout::{Group, PAGE, Sum};
use super::ledger::Change;
use super::stale::SETTLING;
use super::survey::{Origin, PAUSES};
use super::{Guard, Trouble};
use crate::device::Outcome;
use crate::sched::Scheduler;
use crate::units::{BlockRange, Time};

impl Guard {
    fn has_parity(&self) -> bool {
        self.layout.stripes.count() > 0
    }

    pub(super) fn recall_stale_parity(&mut self, since: Time) {
        for summary in
            self.ledger.summary().into_iter().filter(|summary| summary.totals().stale > 0)
        {
            let stale = summary.groups().filter(|group| summary.has_stale_parity(*group));
            stale.for_each(|group| self.parity.stale.add_backlog(group, since));
        }
    }

    /// After damage, has a group surveyed soon, and again if a survey is under way.
    pub(super) fn want_parity(&mut self, now: Time, group: Group) {
        self.last_damage = now;
        match self.parity.surveys.get_mut(&group) {
            Some(survey) => survey.is_outdated = true,
            None if self.layout.stripes.count() > 0 => self.parity.stale.add_written(group, now),
            None => {}
        }
    }

    /// Has the group surveyed in due course, if any of its parity is stale.
    pub(super) fn note_learnt(&mut self, now: Time, group: Group) {
        if self.ledger.summary().is_some_and(|summary| summary.has_stale_parity(group))
            && !self.parity.surveys.contains_key(&group)
        {
            self.parity.stale.add_backlog(group, now);
        }
    }

    /// `blocks`, which lie in one group, have changed: to `data`, if that is given.
    pub(super) fn note_rewritten(
        &mut self,
        now: Time,
        blocks: BlockRange,
        data: Option<&[u8]>,
        is_large: bool,
        to: &mut Scheduler,
    ) {
        let (group, layout) = (Group::of(blocks.start), self.layout);
        if !self.has_parity() {
            return;
        }
        let parity = &mut self.parity;
        let reads_at = now + parity.settling();
        if !parity.surveys.contains_key(&group) {
            if data.is_some() && is_large && parity.has_room(&layout, Origin::Stream) {
                parity.open(&layout, group, Origin::Stream, Some(now), reads_at);
            } else if data.is_some() || blocks != layout.blocks_of(group) {
                return parity.stale.add_written(group, now);
            }
        }
        parity.spoil(&layout, blocks);
        let Some((survey, data)) = parity.surveys.get_mut(&group).zip(data) else { return };
        for (block, bytes) in blocks.blocks().zip(data.chunks(PAGE)) {
            if survey.missing.contains(block) {
                survey.add(&layout, block, Some(bytes));
            }
        }
        if survey.missing.remove(blocks) > 0 && survey.origin == Origin::Stream {
            survey.reads_at = reads_at;
        }
        parity.agenda.extend(survey.missing.is_empty().then_some((now, group)));
        let origin = survey.origin;
        to.tasks.abort(parity.task(origin), blocks);
    }

    /// Takes blocks that were read for the surveys, or found unreadable if there is no data.
    pub(super) fn surveyed(&mut self, now: Time, blocks: BlockRange, data: Option<&[u8]>) {
        let layout = self.layout;
        for (group, part) in Group::split(blocks) {
            let Some(survey) = self.parity.surveys.get_mut(&group) else { continue };
            let Some(page) = self.ledger.page(now, group, &mut self.chores) else {
                self.parity.unloaded.insert(group);
                self.parity.agenda.insert((now + SETTLING, group));
                continue;
            };
            let data = data.map(|data| layout.slice(data, blocks, part));
            let sums = data.map(Sum::of_each).unwrap_or_default();
            let mut pieces = data.unwrap_or_default().chunks(PAGE).zip(&sums);
            for block in part.blocks() {
                let good = pieces
                    .next()
                    .filter(|(_, sum)| self.flaws.passes(block, **sum, page.sum(block)));
                if survey.missing.contains(block) {
                    let spare = || self.flaws.spare(block).map(|spare| &spare[..]);
                    survey.add(&layout, block, good.map(|(bytes, _)| bytes).or_else(spare));
                }
            }
            survey.missing.remove(part);
            self.parity.agenda.extend(survey.missing.is_empty().then_some((now, group)));
            if data.is_some() {
                self.compare(now, group, part, sums);
            }
        }
    }

    pub(super) fn tend_parity(&mut self, now: Time, to: &mut Scheduler) {
        if !self.has_parity() || self.is_closing {
            return;
        }
        self.parity.resume_at.take_if(|resume| *resume <= now);
        if !self.ledger.is_crowded(&self.chores) {
            self.open_surveys(now);
            self.check_parity(now);
        }
        while let Some(&(at, group)) = self.parity.agenda.first().filter(|(at, _)| *at <= now) {
            self.parity.agenda.remove(&(at, group));
            self.attend(now, group, to);
            if self.parity.agenda.first().is_none_or(|(at, _)| *at > now)
                && !self.ledger.is_crowded(&self.chores)
            {
                self.open_surveys(now);
            }
        }
    }

    fn open_surveys(&mut self, now: Time) {
        let (parity, layout) = (&mut self.parity, &self.layout);
        let Some(summary) = self.ledger.summary() else { return };
        while parity.has_room(layout, Origin::Written)
            && let Some((group, since)) = parity.stale.take_written(now - parity.settling())
        {
            // A survey that began later has seen the write, or has been spoilt by it.
            if !parity.surveys.contains_key(&group) {
                parity.open(layout, group, Origin::Written, Some(since), now);
            }
        }
        while parity.has_room(layout, Origin::Backlog) {
            let (group, since) = match parity.stale.take_backlog() {
                Some((group, _)) if !summary.has_stale_parity(group) => continue,
                Some((group, since)) => (group, Some(since)),
                None => {
                    let Some(from) = parity.unlearnt_from.take() else { return };
                    let mut rest = (from.0..layout.groups()).map(Group);
                    let Some(group) = rest.find(|group| summary.get(*group).is_empty()) else {
                        return;
                    };
                    parity.unlearnt_from = Some(Group(group.0 + 1));
                    (group, None)
                }
            };
            if !parity.surveys.contains_key(&group) {
                parity.open(layout, group, Origin::Backlog, since, now);
            }
        }
    }

    /// Asks for a survey's missing blocks, or stores its result.
    fn attend(&mut self, now: Time, group: Group, to: &mut Scheduler) {
        let (layout, is_instant) = (self.layout, self.parity.is_instant);
        let Some(survey) =
            self.parity.surveys.get(&group).filter(|survey| survey.storing.is_none())
        else {
            return;
        };
        if !survey.missing.is_empty() && survey.reads_at > now && !is_instant {
            self.parity.agenda.insert((survey.reads_at, group));
            return;
        }
        let Some(page) = self.ledger.page(now, group, &mut self.chores) else {
            self.parity.unloaded.insert(group);
            self.parity.agenda.insert((now + SETTLING, group));
            return;
        };
        let stale = (0..layout.stripes.count()).filter(|stripe| page.parity(*stripe).is_none());
        let wanted: Vec<usize> = stale.filter(|stripe| !survey.spoilt.contains(stripe)).collect();
        if !survey.missing.is_empty() && !wanted.is_empty() {
            let (task, promotes) =
                (self.parity.task(survey.origin), is_instant && survey.origin != Origin::Backlog);
            let (blocks, mut missing) = (layout.blocks_of(group), survey.missing.clone());
            // A drive takes seconds to fail a read, so known failures are not repeated.
            let unreadable: Vec<_> = self.flaws.unreadable.runs_in(blocks).collect();
            for run in unreadable {
                missing.remove(run);
                self.surveyed(now, run, None);
            }
            missing.runs().for_each(|run| _ = to.tasks.read(task, run));
            if promotes {
                to.tasks.promote(task, blocks);
            }
            return;
        }
        let total = |stripes: std::ops::Range<usize>| {
            &survey.totals[stripes.start * PAGE..stripes.end * PAGE]
        };
        let sums: Vec<_> =
            wanted.iter().map(|&stripe| (stripe, Sum::of(total(stripe..stripe + 1)))).collect();
        let stored: Vec<_> = sums
            .iter()
            .filter(|(_, sum)| *sum != Sum::of_zeros())
            .map(|(stripe, _)| *stripe)
            .collect();
        let mut stores = 0;
        for run in stored.chunk_by(|earlier, later| earlier + 1 == *later) {
            let bytes = total(run[0]..run[0] + run.len()).to_vec();
            let store = Chore::Store(File::Parity, layout.parity_at(group, run[0]), bytes.into());
            self.chores.push(now, store, Reason::ParityStore(group));
            stores += 1;
        }
        self.parity.surveys.get_mut(&group).expect("it was found above").storing =
            Some((sums, stores));
        if stores == 0 {
            self.close_survey(now, group, to);
        }
    }

    pub(super) fn parity_stored(
        &mut self,
        now: Time,
        group: Group,
        outcome: Outcome,
        to: &mut Scheduler,
    ) {
        let parity = &mut self.parity;
        let survey = parity.surveys.get_mut(&group).expect("a survey waits for its stores");
        let (sums, stores) = survey.storing.as_mut().expect("it is storing");
        *stores -= 1;
        let is_last = *stores == 0;
        self.checkpoints.parity_is_unsynced = true;
        if let Err(errno) = outcome {
            sums.clear();
            parity.stale.add_backlog(group, survey.since.unwrap_or(now));
            if parity.resume_at.is_none() {
                parity.resume_at = Some(now + parity.pause);
                parity.pause = (parity.pause * 2.0).min(PAUSES.1);
            }
            self.warn(Trouble::ParityUnsaved(errno));
        } else if parity.resume_at.is_none() {
            parity.pause = PAUSES.0;
        }
        if is_last {
            self.close_survey(now, group, to);
        }
    }

    fn close_survey(&mut self, now: Time, group: Group, to: &mut Scheduler) {
        let survey = self.parity.surveys.remove(&group).expect("the survey is open");
        self.parity.counts[survey.origin as usize] -= 1;
        self.parity.unloaded.remove(&group);
        to.tasks.abort(self.parity.task(survey.origin), self.layout.blocks_of(group));
        let mut sums = survey.storing.map(|(sums, _)| sums).unwrap_or_default();
        sums.retain(|(stripe, _)| !survey.spoilt.contains(stripe));
        if !sums.is_empty() {
            self.ledger.apply(now, group, Change::Parity(sums), &mut self.chores);
            if let Some(since) = survey.since.filter(|_| survey.origin != Origin::Backlog) {
                self.parity.updated =
                    (self.parity.updated.0 + 1, self.parity.updated.1 + (now - since));
            }
        }
        if survey.is_outdated {
            self.parity.stale.add_written(group, now);
        }
    }
}
