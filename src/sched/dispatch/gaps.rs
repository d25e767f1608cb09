//! Filling the gap before a foreground job, and learning what that costs.

use super::flight::Filled;
use super::search::Search;
use crate::drive::Kind;
use crate::sched::average::Line;
use crate::sched::pick::{Gap, GapPick};
use crate::sched::queue::Job;
use crate::sched::{Source, TaskId, Work};
use crate::units::{Size, Span, Time};

/// The most separate commands in one gap.
const COMMANDS_PER_GAP: u32 = 4;
/// How late the completion that frees a place for the foreground job may be seen.
const LATE_REPORT: Span = Span::micros(400);
/// A seek may turn out this much quicker than the profile says.
const LUCK: Span = Span::micros(150);
/// Conservatism rises by this for a lost turn, and sinks so that `MISS_SHARE` of gaps lose one.
const CONSERVATISM_STEP: Span = Span::micros(25);
const MISS_SHARE: f64 = 0.007;
const CONSERVATISM_LIMITS: (Span, Span) = (Span::micros(20), Span::micros(500));

/// Gaps yield about a fifth of the foreground's time. So they add under a tenth to the work once
/// idle windows have this share of the disk's busy time, over about this much of it. They are
/// given up at the second share, and taken up again at the first.
const MOSTLY_IDLE: (f64, f64) = (0.6, 0.7);
const REMEMBERED: Span = Span::secs(20);

#[derive(Debug)]
pub struct GapFiller {
    idle_share: f64,
    are_worth_filling: bool,
    conservatism: Span,
    filled: u64,
    missed: u64,
    /// When the latest command that was not in a gap completed.
    opened_at: Time,
    /// The seconds by which jobs that lost no turn were late, against the MiB that they started early.
    lateness: Line,
}

impl GapFiller {
    pub fn new(now: Time) -> Self {
        Self {
            idle_share: 0.0,
            are_worth_filling: true,
            conservatism: Span::micros(120),
            filled: 0,
            missed: 0,
            opened_at: now,
            lateness: Line::default(),
        }
    }

    /// What a seek is allowed beyond the predictor's margin.
    pub fn conservatism(&self) -> Span {
        self.conservatism
    }

    /// The gaps that were filled, and those of them that lost a turn.
    pub fn counts(&self) -> (u64, u64) {
        (self.filled, self.missed)
    }

    /// Notes the end of any command, on which the drive `began` at that time.
    pub fn note_done(&mut self, now: Time, began: Time, source: Source) {
        if source != Source::Gap {
            self.opened_at = now;
        }
        let (took, is_idle) =
            ((now - began).min(REMEMBERED * 0.1), f64::from(source == Source::Idle));
        self.idle_share += (is_idle - self.idle_share) * (took / REMEMBERED);
        self.are_worth_filling =
            self.idle_share < if self.are_worth_filling { MOSTLY_IDLE.1 } else { MOSTLY_IDLE.0 };
    }

    /// False while idle windows do so much that gaps would add little.
    pub fn are_worth_filling(&self) -> bool {
        self.are_worth_filling
    }

    /// Returns what the job that completed at `now` lost to its filled gap: whole turns, and the
    /// copying of the `early` bytes before its own. That depends on the host and the cable, which
    /// may have changed since the profile was made, so it is learnt here.
    pub fn settle(
        &mut self,
        now: Time,
        filled: Filled,
        early: Size,
        period: Span,
        copy_per_mib: Span,
    ) -> Span {
        // Timing it from the command before leaves out turns that that one lost by itself.
        let late = (now - self.opened_at.max(filled.at) - filled.expected) / period;
        // Less than most of a turn is a late report, and more than a turn for each seek a stalled host.
        let turns = (late + 0.25).floor().clamp(0.0, f64::from(filled.commands.min(1) + 1));
        let steps = if turns > 0.0 { 1.0 } else { -MISS_SHARE };
        self.conservatism = (self.conservatism + CONSERVATISM_STEP * steps)
            .clamp(CONSERVATISM_LIMITS.0, CONSERVATISM_LIMITS.1);
        self.filled += 1;
        self.missed += u64::from(turns > 0.0);
        let mib = early / Size::mib(1);
        if turns == 0.0 {
            self.lateness.add(mib, late.clamp(-0.25, 0.25) * period.as_secs_f64());
        }
        let per_mib = self.lateness.slope(copy_per_mib.as_secs_f64());
        period * turns + Span::from_secs_f64(per_mib.max(0.0) * mib)
    }

    /// The best transfer before `job`, whose gap may be `filled` in part already. Unless the budget
    /// `allows_gaps`, it is only of finite work.
    pub fn search(
        &self,
        search: &Search<'_>,
        job: &Job,
        filled: Option<Filled>,
        allows_gaps: bool,
    ) -> Option<(TaskId, Kind, GapPick, Filled)> {
        let Search { now, policy, drive, .. } = *search;
        let predictor =
            drive.trusted(policy).filter(|_| policy.gaps && drive.orders_well(policy))?;
        // Finite work that is kept out of gaps ends up promoted, which only deepens a debt.
        let may_fill = |work: Work| allows_gaps || work == Work::Finite;
        if !search.tasks.active().any(|task| may_fill(task.work))
            || drive.flights().count() > 1
            || job.members[0].alone
            || predictor.may_skip_platter(job.kind, job.extent)
        {
            return None;
        }
        let (model, (head, place_free)) = (&predictor.model, predictor.leaving(now)?);
        // An overdue command has lost a turn or met an error, and may end at any time.
        if (head.doubtful && filled.is_none()) || place_free + LATE_REPORT < now {
            return None;
        }
        let forecast = predictor.forecast(&head, now, job.kind, job.extent)?;
        // If a quick seek would catch the sector a turn sooner, filling the gap would lose that turn.
        let luck = predictor.margin(Kind::Read).max(Span::ZERO) + LUCK;
        let to = model.track_of(job.extent.start)?;
        if forecast.wait + luck + model.time_for(&to, job.extent.len) > model.period() {
            return None;
        }
        let expected = forecast.done - place_free.max(now);
        let filled = filled.unwrap_or(Filled { at: now, expected, commands: 0 });
        let room = drive.depth(policy) > 1 && filled.commands < COMMANDS_PER_GAP;
        let late = if drive.flights().count() > 0 { LATE_REPORT } else { Span::ZERO };
        let mut busy = drive.flights().blocks();
        if job.kind != Kind::Read {
            busy.push(job.extent.touched_blocks());
        }
        search.candidates().filter(|(task, _)| may_fill(task.work)).find_map(|(task, kind)| {
            if kind == Kind::Write && predictor.caches_writes() {
                return None;
            }
            let gap = Gap {
                model,
                disk: search.disk,
                from: model.ready(&head, now),
                to,
                request: (job.kind, job.extent),
                deadline: forecast.start,
                earliest_departure: room
                    .then(|| place_free.max(now) + model.profile.overhead + late),
                margins: (predictor.margin(kind), predictor.margin(job.kind)),
                conservatism: self.conservatism,
            };
            let pick = gap.search(&search.offer(task, kind, &busy))?;
            Some((task.id, kind, pick, filled))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copying_is_charged_as_it_is_seen_and_a_late_host_is_not() {
        for per_mib in [Span::ZERO, Span::micros(800)] {
            let (mut record, mut random) = (GapFiller::new(Time(0)), fastrand::Rng::with_seed(1));
            let filled = Filled { at: Time(0), expected: Span::millis(9), commands: 0 };
            let mut settle = |early: Size| {
                let late = per_mib * (early / Size::mib(1)) + Span::micros(random.i64(0..300));
                record.settle(
                    Time(0) + filled.expected + late,
                    filled,
                    early,
                    Span::millis(6),
                    Span::ZERO,
                )
            };
            (0..300).for_each(|index| _ = settle(Size::kib(index % 7 * 100)));
            let charged = settle(Size::mib(1));
            assert!((charged - per_mib).abs() < Span::micros(80), "{charged:?} for {per_mib:?}");
        }
    }
}
