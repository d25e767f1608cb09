//! The scan as the daemon knows it: its schedule, its progress and its list. It does no I/O.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::ScanOptions;
use super::listing::{Entry, Listing};
use super::messages::{Plan, Signatures, Tally, ToDaemon};
use crate::protocol::{Action, PassEnd, Verdict};
use crate::service::hook::{Event, Found};
use crate::task::{Control, Schedule};
use crate::text::{Name, shown};
use crate::units::{Span, Time};

/// The rate that is shown is a mean over about this long.
const RECENT: Duration = Duration::from_secs(20);
const NOTICE_LIMIT: usize = 8;

/// What outlasts a mount, beside the list.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub passes: u64,
    pub paused: bool,
    pub under_way: bool,
    /// When the latest pass's period began, and when the last that ended did so.
    pub started: Option<SystemTime>,
    pub ended: Option<SystemTime>,
    pub last_end: Option<PassEnd>,
    pub last_seconds: Option<f64>,
    /// Those that the latest pass had.
    pub signatures: Option<Signatures>,
    pub tally: Tally,
}

impl Record {
    fn schedule(&self, options: &ScanOptions) -> Schedule {
        let Self { passes, paused, under_way, last_end, .. } = *self;
        let (period, started) = (options.period().map(Span::from), self.started.map(time_of));
        let last_duration = self.last_seconds.map(|seconds| Span((seconds * 1e9).round() as i64));
        Schedule { period, passes, paused, under_way, started, last_end, last_duration }
    }
}

#[derive(Default)]
pub struct ScanState {
    pub dir: PathBuf,
    pub options: ScanOptions,
    pub record: Record,
    pub listing: Listing,
    /// Goes up with each change that should be saved.
    pub revision: u64,
    /// The scanner's `Plan::asked`, and the latest that it has answered.
    pub asked: u64,
    pub answered: u64,
    pass: u64,
    signatures: Option<Signatures>,
    /// How often a wait would have ended, and how it did so last.
    pub ending: (u64, Option<Verdict>),
    pub pending_files: u64,
    /// Recent bytes and seconds, and when they were last counted.
    pub rate: (f64, f64),
    counted_at: Option<SystemTime>,
    pub progress_at: Option<SystemTime>,
    pub engine_warnings: Vec<String>,
    pub notices: Vec<String>,
    /// For `on_event`, and for the scanner's copy of the list.
    pub events: Vec<Event>,
    pub corrections: Vec<(Name, Option<Entry>)>,
}

pub fn between(earlier: SystemTime, later: SystemTime) -> Duration {
    later.duration_since(earlier).unwrap_or_default()
}

pub fn time_of(time: SystemTime) -> Time {
    Time(between(SystemTime::UNIX_EPOCH, time).as_nanos().try_into().unwrap_or(i64::MAX))
}

fn system_time(time: Time) -> SystemTime {
    SystemTime::UNIX_EPOCH + (time - Time(0)).to_duration()
}

impl ScanState {
    pub fn new(now: SystemTime, dir: PathBuf, options: ScanOptions, mut record: Record) -> Self {
        // A clock that was set back must not hide changed files.
        record.ended = record.ended.map(|time| time.min(now));
        record.tally.bound();
        let mut scan =
            Self { dir, options, record, asked: 1, progress_at: Some(now), ..Self::default() };
        scan.reschedule(|schedule| *schedule = schedule.restored(time_of(now)));
        scan
    }

    pub fn is_under_way(&self) -> bool {
        self.record.under_way && self.options.has_engine()
    }

    pub fn is_running(&self) -> bool {
        self.is_under_way() && !self.record.paused
    }

    /// With no engine, no pass is under way.
    pub fn schedule(&self) -> Schedule {
        Schedule { under_way: self.is_under_way(), ..self.record.schedule(&self.options) }
    }

    /// The deadline of the latest pass, and the start of the next.
    pub fn period_end(&self) -> Option<SystemTime> {
        self.schedule().period_end().map(system_time)
    }

    fn reschedule<T>(&mut self, change: impl FnOnce(&mut Schedule) -> T) -> T {
        let (mut schedule, record) = (self.record.schedule(&self.options), &mut self.record);
        let result = change(&mut schedule);
        Schedule {
            passes: record.passes,
            paused: record.paused,
            under_way: record.under_way,
            last_end: record.last_end,
            ..
        } = schedule;
        record.started = schedule.started.map(system_time);
        record.last_seconds = schedule.last_duration.map(|took| took.to_duration().as_secs_f64());
        result
    }

    pub fn plan(&self) -> Plan {
        let Record { last_end, ended, tally, paused, .. } = self.record;
        // Otherwise watching would do all the work that was cancelled, or that cannot be listed.
        let is_partial = last_end == Some(PassEnd::Cancelled) || tally.unlisted != [0, 0];
        let since = ended.filter(|_| is_partial).unwrap_or(SystemTime::UNIX_EPOCH);
        Plan {
            engines: self.options.engines.clone(),
            quarantine: self.options.quarantine,
            paused,
            pass: self.is_under_way().then_some(self.pass),
            due: self.period_end().filter(|_| self.is_under_way()),
            watch_since: self.options.period().map(|_| since),
            asked: self.asked,
        }
    }

    fn has_new_signatures(&self) -> bool {
        self.signatures.zip(self.record.signatures).is_some_and(|(a, b)| a != b)
    }

    /// Begins a pass if its time has come, or if there are new signatures.
    pub fn tick(&mut self, now: SystemTime) {
        let are_new = self.has_new_signatures();
        let is_outdated = are_new && self.options.period().is_some() && !self.record.under_way;
        if is_outdated || self.schedule().is_due(time_of(now)) {
            self.begin(now);
        }
        if self.signatures.is_some() && (self.record.under_way || !are_new) {
            self.revision += u64::from(self.record.signatures != self.signatures);
            self.record.signatures = self.signatures;
        }
    }

    fn begin(&mut self, now: SystemTime) {
        info!("a scan pass has started");
        self.reschedule(|schedule| schedule.begin(time_of(now)));
        self.record.tally = Tally::default();
        (self.rate, self.counted_at, self.progress_at) = ((0.0, 0.0), None, Some(now));
        self.pass += 1;
        self.asked += 1;
        self.revision += 1;
    }

    fn end(&mut self, now: SystemTime, end: PassEnd) {
        let [infected, unscanned] = self.counts();
        info!(infected, unscanned, "a scan pass has ended: {end:?}");
        self.reschedule(|schedule| schedule.end(time_of(now), end));
        self.record.ended = Some(now);
        if end == PassEnd::Complete {
            self.events.push(Event::ScanComplete { infected, unscanned });
        } else {
            // Or else the signatures, or a period that is set later, would start it again at once.
            self.record.signatures = self.signatures;
            if self.options.period().is_none() {
                self.record.started = Some(now);
            }
        }
        self.revision += 1;
        self.ending = (self.ending.0 + 1, self.verdict());
    }

    pub fn control(&mut self, now: SystemTime, action: Action) {
        (self.revision, self.asked, self.progress_at) =
            (self.revision + 1, self.asked + 1, Some(now));
        match self.reschedule(|schedule| schedule.control(action.into())) {
            Some(Control::Start) => self.begin(now),
            Some(_) => self.end(now, PassEnd::Cancelled),
            None if action == Action::Pause => {
                self.ending = (self.ending.0 + 1, Some(Verdict::Paused))
            }
            _ => {}
        }
    }

    pub fn set(&mut self, now: SystemTime, options: ScanOptions) {
        (self.options, self.signatures, self.asked) = (options, None, self.asked + 1);
        if !self.options.has_engine() {
            (self.engine_warnings, self.pending_files) = Default::default();
            self.ending = (self.ending.0 + 1, Some(Verdict::Cancelled));
        }
        self.tick(now);
    }

    /// How many files are infected, and how many are not fully scanned.
    pub fn counts(&self) -> [u64; 2] {
        self.listing.iter().fold(self.record.tally.unlisted, |[infected, unscanned], (_, entry)| {
            [
                infected + u64::from(entry.class() == 0),
                unscanned + u64::from(entry.trouble.is_some()),
            ]
        })
    }

    /// How the last pass ended, in the light of what has been found and repaired since. A clean one
    /// says nothing of newer signatures.
    pub fn verdict(&self) -> Option<Verdict> {
        Some(match (self.record.last_end?, self.counts()) {
            (PassEnd::Cancelled | PassEnd::Unknown, _) => Verdict::Cancelled,
            (_, [0, 0]) if self.has_new_signatures() => return None,
            (_, [0, 0]) => Verdict::Clean,
            (_, [0, _]) => Verdict::Incomplete,
            _ => Verdict::Infected,
        })
    }

    pub fn notice(&mut self, text: String) {
        if self.notices.len() < NOTICE_LIMIT && !self.notices.contains(&text) {
            warn!("{text}");
            self.notices.push(text);
        }
    }

    pub fn hear(&mut self, now: SystemTime, message: ToDaemon) {
        match message {
            ToDaemon::Engines { asked, signatures, warnings } => {
                warnings
                    .iter()
                    .filter(|new| !self.engine_warnings.contains(new))
                    .for_each(|new| warn!("{new}"));
                (self.answered, self.engine_warnings) = (asked, warnings);
                self.signatures = Some(signatures).filter(|_| asked == self.asked);
                self.tick(now);
            }
            ToDaemon::Listed(path, entry) => self.list(path.0, entry),
            ToDaemon::Progress { pass, tally, pending_files } => {
                self.pending_files = pending_files;
                if self.is_running() && pass == Some(self.pass) {
                    self.count(now, tally);
                } else if !self.record.under_way {
                    let most =
                        |class: usize| tally.unlisted[class].max(self.record.tally.unlisted[class]);
                    self.record.tally.unlisted = [most(0), most(1)];
                }
            }
            ToDaemon::PassComplete { pass, asked } => {
                if self.is_running() && (pass, asked) == (self.pass, self.asked) {
                    self.end(now, PassEnd::Complete);
                }
            }
            ToDaemon::PassWanted if self.options.period().is_some() => self.begin(now),
            ToDaemon::Warning(text) => self.notice(text),
            ToDaemon::PassWanted | ToDaemon::Lease(_) => {}
        }
    }

    fn count(&mut self, now: SystemTime, tally: Tally) {
        let old = std::mem::replace(&mut self.record.tally, tally);
        let read = |tally: Tally| tally.done_bytes.saturating_sub(tally.unchanged_bytes);
        let elapsed = between(self.counted_at.replace(now).unwrap_or(now), now).as_secs_f64();
        let fade = (-elapsed / RECENT.as_secs_f64()).exp();
        let bytes = read(tally).saturating_sub(read(old)) as f64;
        self.rate = (self.rate.0 * fade + bytes, self.rate.1 * fade + elapsed);
        self.progress_at = if tally == old { self.progress_at } else { Some(now) };
    }

    fn list(&mut self, path: PathBuf, entry: Option<Entry>) {
        if let Some(entry) = &entry {
            let is_same = |old: &&Entry| old.version == entry.version || entry.trouble.is_some();
            let known = self.listing.get(&path).filter(is_same).map_or(&[][..], |old| &old.rules);
            for rule in entry.rules.iter().filter(|rule| !known.contains(rule)) {
                let held_at = entry.origin.as_ref().map(|_| self.dir.join(&path));
                let path = self.place(&path, entry);
                warn!("{} matches {}", shown(&path), shown(rule));
                self.events
                    .push(Event::Finding(Found { path, rule: rule.clone(), held_at }.into()));
            }
        }
        self.listing.put(path, entry);
        self.revision += 1;
    }

    /// The full path at which a listed file was found.
    pub fn place(&self, path: &Path, entry: &Entry) -> PathBuf {
        self.dir.join(entry.origin.as_ref().map_or(path, |origin| &origin.0))
    }

    /// The file that was in quarantine at `held` is back where it came from.
    pub fn note_restored(&mut self, held: PathBuf) {
        let entry = self.listing.get(&held).cloned();
        let Some((origin, entry)) = entry.and_then(|mut entry| Some((entry.origin.take()?, entry)))
        else {
            return;
        };
        for (path, entry) in [(held, None), (origin.0, Some(entry))] {
            self.listing.put(path.clone(), entry.clone());
            self.corrections.push((Name(path), entry));
        }
        self.revision += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::MOST_COUNTED;

    const DAY: Duration = Duration::from_secs(86_400);
    const START: SystemTime = SystemTime::UNIX_EPOCH;

    fn running() -> ScanState {
        let mut options = ScanOptions::default();
        options.engines.rules = Some(Name("/rules".into()));
        let mut scan = ScanState::new(START, "/m".into(), options, Record::default());
        scan.tick(START);
        assert!(scan.is_running(), "the first pass starts at the first mount");
        scan
    }

    fn hear_signatures(scan: &mut ScanState, now: SystemTime, rules: u64) {
        let (asked, signatures) = (scan.asked, Signatures { rules, clamd: 0 });
        scan.hear(now, ToDaemon::Engines { asked, signatures, warnings: Vec::new() });
    }

    #[test]
    fn a_pass_that_ended_before_a_request_does_not_answer_it() {
        let mut scan = running();
        let Plan { pass, asked, .. } = scan.plan();
        scan.control(START, Action::Start);
        scan.hear(START, ToDaemon::PassComplete { pass: pass.unwrap(), asked });
        assert!(scan.is_running());
        scan.hear(START, ToDaemon::PassComplete { pass: pass.unwrap(), asked: scan.asked });
        assert_eq!(scan.verdict(), Some(Verdict::Clean));
    }

    #[test]
    fn absurd_stored_counts_do_not_overflow() {
        let tally = Tally { unlisted: [u64::MAX; 2], ..Tally::default() };
        let record = Record { passes: u64::MAX, under_way: true, tally, ..Record::default() };
        let mut scan = ScanState::new(START, "/m".into(), running().options, record);
        scan.end(START, PassEnd::Complete);
        assert_eq!((scan.record.passes, scan.counts()), (MOST_COUNTED + 1, [MOST_COUNTED; 2]));
    }

    #[test]
    fn a_pass_that_is_too_slow_for_its_period_says_so_in_advance() {
        let mut scan = running();
        scan.record.tally.total_bytes = 1 << 40;
        for (bytes_a_second, is_late) in [(1e6, true), (3e6, false)] {
            scan.rate = (bytes_a_second, 1.0);
            assert_eq!(scan.task(START + DAY, None).late, is_late);
        }
    }

    #[test]
    fn an_overdue_pass_that_is_cancelled_waits_for_its_period_or_for_new_rules() {
        let mut scan = running();
        scan.control(START + 10 * DAY, Action::Cancel);
        hear_signatures(&mut scan, START + 13 * DAY, 5);
        assert!(!scan.is_under_way());
        assert_eq!(scan.period_end(), Some(START + 14 * DAY));
        hear_signatures(&mut scan, START + 13 * DAY, 6);
        assert!(scan.is_running());
    }
}
