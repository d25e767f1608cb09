//! Turns what a mount's status shows into the events `failure`, `warning` and `incident`.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use indicatif::HumanBytes;
use tracing::warn;

use super::hook::{Event, Incident};
use super::integrity::ROOM_NOTE;
use super::site::Site;
use crate::protocol::{DamageKind, DamageReport, Status, Task, TaskState};
use crate::task::DamageRecord;
use crate::text::shown;
use crate::units::{BLOCK, BlockSet};

/// How often it looks: during a burst, and for the warnings that services add without a word.
const LOOK_EVERY: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(5));
/// A burst is over once nothing has changed for the first of these that applies: while a range waits to
/// be narrowed down, while a pass may find more, while repairs may follow, and otherwise.
const QUIET: [Duration; 4] = [
    Duration::from_secs(300),
    Duration::from_secs(60),
    Duration::from_secs(12),
    Duration::from_secs(2),
];
/// One that goes on is told after this long all the same, and the rest of it after the second.
const LONGEST_BURST: (Duration, Duration) = (Duration::from_secs(600), Duration::from_secs(86_400));

/// Damage that nobody has been told of.
struct Burst {
    blocks: BlockSet,
    began: Instant,
    changed: Instant,
    /// The scrub's passes when it last grew, and the unrepaired ranges at the last look.
    passes: u64,
    unrepaired: u64,
}

#[derive(Default)]
pub struct Alarms {
    /// The failures and warnings that stand, without their figures.
    standing: BTreeSet<String>,
    burst: Option<Burst>,
    /// Whether the last incident was told before its burst was over.
    is_continued: bool,
}

impl Alarms {
    /// Fires what is due, and with `is_last` all that waits. `damage` lists it all with its files.
    /// Returns when to look again, even if the engine has no news.
    pub fn look(
        &mut self,
        site: &Site,
        status: &Status,
        is_last: bool,
        damage: impl Fn() -> Vec<DamageReport>,
    ) -> Option<Duration> {
        self.tell_of_changes(site, status);
        let (new, unconfirmed) = site.engine.call(|core, _| {
            let record = core.engine.handle::<DamageRecord>().task;
            (record.take_untold(), record.unconfirmed().clone())
        });
        if new.runs().any(|run| unconfirmed.overlaps(run)) && !is_last {
            put_unused_last(site, &damage());
        }
        if self.is_over(status, &new, !unconfirmed.is_empty(), is_last)
            && let Some(Burst { blocks, .. }) = self.burst.take()
            && let Some(incident) = summarise(&blocks, damage())
        {
            warn!("{}", incident.message);
            site.hook.iter().for_each(|hook| hook.fire(Event::Incident(incident.clone().into())));
        }
        self.burst.as_ref().map(|_| LOOK_EVERY.0).or(site.hook.as_ref().map(|_| LOOK_EVERY.1))
    }

    /// Each is told when it first appears, and again if it has gone and comes back.
    fn tell_of_changes(&mut self, site: &Site, status: &Status) {
        let Some(hook) = &site.hook else { return };
        let refusal = status.engine.log.as_ref().and_then(|log| log.writes_refused.as_ref());
        let failures = [
            status.engine.failure.clone(),
            refusal.filter(|_| !status.read_only).map(|why| format!("writes are refused: {why}")),
            status.health.as_ref().and_then(|health| health.failure().map(String::from)),
        ];
        let mirror = status.mirror.as_ref().and_then(|mirror| mirror.failure.as_ref());
        let warnings = mirror.map(|why| format!("the mirror has failed: {why}"));
        let own = status.warnings.iter().filter(|text| !text.contains(ROOM_NOTE));
        let warnings = own.cloned().chain(warnings);
        let before = std::mem::take(&mut self.standing);
        let failures = failures.into_iter().flatten().map(|text| (text, true));
        for (text, is_failure) in failures.chain(warnings.map(|text| (text, false))) {
            let key = text.replace(|letter: char| letter.is_ascii_digit(), "");
            if self.standing.insert(key.clone()) && !before.contains(&key) {
                hook.fire(if is_failure { Event::Failure(text) } else { Event::Warning(text) });
            }
        }
    }

    /// Adds the `new` blocks to the burst, and says whether that should be told now.
    fn is_over(
        &mut self,
        status: &Status,
        new: &BlockSet,
        is_narrowing: bool,
        is_last: bool,
    ) -> bool {
        let (now, unrepaired) = (Instant::now(), status.engine.unrepaired_count);
        let scrub = status.engine.tasks.get(Task::Scrub.name()).cloned().unwrap_or_default();
        if !new.is_empty() {
            let (blocks, passes) = (BlockSet::default(), scrub.passes);
            let burst = self.burst.get_or_insert(Burst {
                blocks,
                began: now,
                changed: now,
                passes,
                unrepaired,
            });
            new.runs().for_each(|run| _ = burst.blocks.insert(run));
            burst.changed = now;
        }
        let Some(burst) = &mut self.burst else { return false };
        if std::mem::replace(&mut burst.unrepaired, unrepaired) != unrepaired {
            burst.changed = now;
        }
        let may_repair = status.engine.integrity.as_ref().is_some_and(|own| own.parity.is_some());
        let cases = [is_narrowing, scrub.state == TaskState::Running, may_repair && unrepaired > 0];
        let quiet = QUIET[cases.iter().position(|applies| *applies).unwrap_or(cases.len())];
        let has_ended =
            (scrub.passes > burst.passes && !is_narrowing) || now - burst.changed >= quiet;
        let longest = if self.is_continued { LONGEST_BURST.1 } else { LONGEST_BURST.0 };
        let is_due = has_ended || is_last || now - burst.began >= longest;
        if is_due {
            self.is_continued = is_narrowing || !has_ended;
        }
        is_due
    }
}

/// Has the blocks in use narrowed down first.
fn put_unused_last(site: &Site, reports: &[DamageReport]) {
    let unused = reports.iter().filter(|report| report.is_unused());
    let unused: BlockSet = unused.map(|report| report.extent().whole_blocks()).collect();
    site.engine.post(move |core, _| core.engine.scheduler.suspects.set_unused(unused));
}

/// None if `blocks` have turned out to be sound.
fn summarise(blocks: &BlockSet, mut reports: Vec<DamageReport>) -> Option<Incident> {
    reports.retain(|report| blocks.overlaps(report.extent().touched_blocks()));
    let bytes = |counts: fn(&DamageReport) -> bool| {
        let own = reports.iter().filter(|report| counts(report));
        let own: BlockSet =
            own.flat_map(|own| blocks.runs_in(own.extent().touched_blocks())).collect();
        own.count() * BLOCK.0
    };
    let (damaged_bytes, unrepaired_bytes) = (bytes(|_| true), bytes(DamageReport::is_unrepaired));
    let repaired_bytes = bytes(|report| report.repaired && !report.accepted);
    let kinds = [DamageKind::Unreadable, DamageKind::Mismatch, DamageKind::Slow];
    let kinds = kinds.into_iter().filter(|kind| reports.iter().any(|report| report.kind == *kind));
    let kinds = Vec::from_iter(kinds.map(DamageKind::name)).join(",");
    // The files that are still damaged come first.
    reports.sort_by_key(|report| !report.is_unrepaired());
    let mut seen = BTreeSet::new();
    let paths = reports.iter().filter_map(|report| report.path.as_ref());
    let paths = Vec::from_iter(paths.filter(|path| seen.insert(*path)).map(shown));
    let place = match &paths[..] {
        [] => "no file that could be named".into(),
        few @ ([_] | [_, _] | [_, _, _]) => few.join(", "),
        [first, rest @ ..] => format!("{first} and {} more files", rest.len()),
    };
    let [damaged, repaired, unrepaired] =
        [damaged_bytes, repaired_bytes, unrepaired_bytes].map(HumanBytes);
    let message = format!(
        "{damaged} damaged ({kinds}) in {place}: {repaired} repaired, {unrepaired} unrepaired"
    );
    let incident =
        Incident { message, kinds, paths, damaged_bytes, repaired_bytes, unrepaired_bytes };
    (damaged_bytes > 0).then_some(incident)
}
