//! The thread that has files judged, one at a time, and notices when the engines change.

pub mod clamd;
mod rules;
pub mod yara;

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use serde::{Deserialize, Serialize};

use self::clamd::Probe;
use self::yara::Worker;
use super::arena::Slot;
use super::listing::{Obstacle, Trouble};
use super::messages::{EngineChoice, Signatures};

/// How much of one piece of a large file the next repeats: the longest match that is sure to be seen.
pub const OVERLAP: u64 = 1 << 20;
pub const USUAL_TIMEOUT: Duration = Duration::from_secs(30);
/// The time limit is for each this many bytes of a file.
const TIMED_BYTES: u64 = 32 << 20;
/// How many of the rules that match a file are named, and in how many characters each.
const RULES_KEPT: usize = 32;
const NAME_KEPT: usize = 256;
const REVIEW: Duration = Duration::from_secs(3);
/// Stands for the signatures of a clamd that has never answered.
const UNKNOWN: u64 = 1;

/// A file of `size` bytes, or the piece of it at `offset`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Case {
    pub slot: Slot,
    pub offset: u64,
    pub size: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    pub rules: Vec<String>,
    pub trouble: Option<Trouble>,
}

impl Outcome {
    pub fn add(&mut self, other: Self) {
        for rule in other.rules {
            let rule = rule.chars().take(NAME_KEPT).collect();
            if self.rules.len() < RULES_KEPT && !self.rules.contains(&rule) {
                self.rules.push(rule);
            }
        }
        // A limit is final, so it must not hide a trouble that another try may cure.
        self.trouble.take_if(|kept| kept.kind == Obstacle::Limit && other.trouble.is_some());
        self.trouble = self.trouble.take().or(other.trouble);
    }
}

impl From<Trouble> for Outcome {
    fn from(trouble: Trouble) -> Self {
        Self { rules: Vec::new(), trouble: Some(trouble) }
    }
}

/// The state of the engines. Every outcome is by the one that was sent last before it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// That of the latest `Order::Review`.
    pub asked: u64,
    pub signatures: Signatures,
    pub warnings: Vec<String>,
    /// Why an engine can scan nothing.
    pub down: Option<Trouble>,
    pub all_down: bool,
    /// The largest file that clamd scans.
    pub limit: Option<u64>,
}

pub enum Order {
    Review { asked: u64, choice: EngineChoice },
    Judge { tag: u64, case: Case },
}

pub enum News {
    Health(Health),
    Judged { tag: u64, outcome: Outcome },
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut)
}

#[derive(Default)]
struct Yara {
    worker: Option<Worker>,
    included: Vec<PathBuf>,
    /// Of the files, when they were last compiled.
    outline: u64,
    failure: Option<String>,
}

pub struct Engines {
    arena: File,
    choice: EngineChoice,
    yara: Yara,
    /// None before it has first answered.
    probe: Option<Probe>,
    clamd_down: Option<Trouble>,
    health: Health,
}

impl Engines {
    /// An engine that is down is taken to have the `known` signatures still.
    pub fn new(arena: File, known: Signatures) -> Self {
        let (choice, yara) = Default::default();
        let health = Health { signatures: known, ..Health::default() };
        Self { arena, choice, yara, probe: None, clamd_down: None, health }
    }

    /// Returns when nobody orders or listens. The first order is a review.
    pub fn run(
        mut self,
        orders: &Receiver<Order>,
        tell: impl Fn(News) -> Option<()>,
    ) -> Option<()> {
        let (mut order, mut told) = (Some(orders.recv().ok()?), None);
        let mut review_at = Instant::now();
        loop {
            if let Some(Order::Review { asked, choice }) = &order {
                if choice.rules != self.choice.rules {
                    self.yara = Yara::default();
                }
                if choice.clamd != self.choice.clamd {
                    self.probe = None;
                }
                (self.health.asked, self.choice) = (*asked, choice.clone());
                review_at = Instant::now();
            }
            if Instant::now() >= review_at || self.has_lost_worker() {
                self.review();
                review_at = Instant::now() + REVIEW;
                if told.replace(self.health.clone()).as_ref() != Some(&self.health) {
                    tell(News::Health(self.health.clone()))?;
                }
            }
            if let Some(Order::Judge { tag, case }) = order {
                let (outcome, clamd_failed) = self.judge(&case);
                tell(News::Judged { tag, outcome })?;
                // It may be down, which the files to come need not find out one by one.
                review_at = if clamd_failed { Instant::now() } else { review_at };
            }
            order = match orders.recv_deadline(review_at) {
                Err(RecvTimeoutError::Disconnected) => return None,
                order => order.ok(),
            };
        }
    }

    fn has_lost_worker(&mut self) -> bool {
        let lost = self.yara.worker.take_if(|worker| !worker.is_alive()).is_some();
        self.yara.outline = if lost { 0 } else { self.yara.outline };
        lost
    }

    fn review(&mut self) {
        let EngineChoice { rules, clamd, .. } = self.choice.clone();
        let mut signatures = Signatures::default();
        let (known, mut warnings, mut down) = (self.health.signatures, Vec::new(), Vec::new());
        if let Some(path) = &rules {
            self.review_rules(&path.0);
            let Yara { worker, failure, .. } = &self.yara;
            signatures.rules = worker.as_ref().map_or(known.rules.max(UNKNOWN), |at| at.digest);
            match (worker, failure) {
                (_, None) => {}
                (Some(_), Some(why)) => {
                    warnings.push(format!("the earlier rules stay in use: {why}"))
                }
                (None, Some(why)) => down.push(Trouble::new(Obstacle::Engine, why)),
            }
        }
        if let Some(socket) = &clamd {
            self.review_clamd(&socket.0);
            signatures.clamd = self.probe.as_ref().map_or(known.clamd.max(UNKNOWN), Probe::digest);
            down.extend(self.clamd_down.clone());
            warnings.extend(self.probe.iter().flat_map(|at| &at.warnings).map(|at| at.to_string()));
        }
        warnings.extend(down.iter().map(|trouble| trouble.reason.clone()));
        let all_down = down.len() == rules.iter().chain(&clamd).count();
        let (asked, limit) = (self.health.asked, self.probe.as_ref().map(|probe| probe.limit));
        self.health = Health { asked, signatures, warnings, down: down.pop(), all_down, limit };
    }

    fn review_rules(&mut self, path: &Path) {
        self.has_lost_worker();
        let (yara, files) = (&mut self.yara, rules::files(path).unwrap_or_default());
        let outline = rules::outline(files.iter().chain(&yara.included));
        if std::mem::replace(&mut yara.outline, outline) == outline && yara.worker.is_some() {
            return;
        }
        match Worker::start(path, Some(&self.arena)) {
            Ok(mut worker) => {
                yara.included = std::mem::take(&mut worker.included);
                (yara.worker, yara.failure) = (Some(worker), None);
            }
            Err(error) => yara.failure = Some(format!("{error:#}")),
        }
    }

    fn review_clamd(&mut self, socket: &Path) {
        let mut found = clamd::probe(socket, self.choice.clamd_limit, self.probe.as_ref());
        if let (Some(old), Ok(new)) = (&self.probe, &found)
            && old.database != new.database
        {
            // It goes on with its old signatures while it loads, and does not say when it is done.
            clamd::reload(socket);
            std::thread::sleep(Duration::from_secs(2 + (new.database.1 >> 22).min(120)));
            let database = new.database;
            found = clamd::probe(socket, self.choice.clamd_limit, Some(old)).map(|mut probe| {
                probe.database = database;
                probe
            });
        }
        self.clamd_down = found.map(|probe| self.probe = Some(probe)).err();
    }

    /// Also returns whether clamd was asked, and failed.
    fn judge(&mut self, case: &Case) -> (Outcome, bool) {
        let parts = case.slot.len.div_ceil(TIMED_BYTES).max(1) as u32;
        let time = self.choice.timeout.unwrap_or(USUAL_TIMEOUT) * parts;
        let mut outcome = Outcome { rules: Vec::new(), trouble: self.health.down.clone() };
        if let Some(worker) = &mut self.yara.worker {
            outcome.add(worker.scan(case, time));
        }
        let (Some(socket), Some(probe), None) = (&self.choice.clamd, &self.probe, &self.clamd_down)
        else {
            return (outcome, false);
        };
        let found = clamd::scan(&socket.0, probe.limit, &self.arena, case, time);
        let failed = found.trouble.as_ref().is_some_and(|trouble| trouble.kind != Obstacle::Limit);
        outcome.add(found);
        (outcome, failed)
    }
}

/// Why clamd cannot be used just now, if it cannot.
pub fn try_clamd(socket: &Path) -> Option<String> {
    clamd::probe(socket, None, None).err().map(|trouble| trouble.reason)
}
