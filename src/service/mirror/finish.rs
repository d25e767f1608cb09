//! Brings a mirror to one moment of the volume: catches up, freezes, takes the rest, and thaws.
//!
//! What is read during the freeze goes to memory, so the freeze does not wait for the target.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, never};
use tracing::info;

use super::freezer::{self, Freezer, LONGEST_FREEZE, Step};
use super::job::{Job, Owed, about};
use super::{Asker, MirrorPhase};
use crate::task::stream::{Content, Delivery, Order};
use crate::text::{Name, cause};
use crate::units::Size;

/// How much is promoted at a time, and so still goes ahead if the command is given up.
const HURRY: Size = Size::mib(32);
/// The freeze begins when only this is left, or when writes have kept up with the copy for a while.
const NEARLY_ALL: Size = Size::kib(256);
const NO_GAIN: Duration = Duration::from_secs(2);
const SPOOL_LIMIT: Size = Size::mib(128);
/// With more than this left, a freeze would have to wait for the target, so there is none.
const MOST_LEFT: Size = Size::mib(64);
const HOPELESS: Duration = Duration::from_secs(15);
/// How long a freeze with a full spool waits for the target.
const SPOOL_TIMEOUT: Duration = Duration::from_millis(500);
const OUTPACED: &str =
    "the volume is written faster than it can be copied; try again when it is quieter";
/// For the target to take one batch.
const TARGET_TIMEOUT: Duration = Duration::from_secs(60);
pub const TICK: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Syncing,
    /// With the least that has been left, and when.
    Nearing(Size, Instant),
    Freezing,
    Frozen(Instant),
    Thawing,
    /// The moment has been taken, and waits to be sent.
    Taken,
    Sent,
}

/// Dropping it thaws the file system.
pub struct Finish {
    pub asker: Asker,
    stage: Stage,
    /// None for an export.
    freezer: Option<Freezer>,
    frozen_at: Instant,
    /// Whether catching up has taken long enough for the page cache to fill again. None once the
    /// second sync has been asked for.
    is_sync_stale: Option<bool>,
}

impl Finish {
    pub fn begin(job: &mut Job, asker: Asker) -> Result<Self, String> {
        if job.ask(|engine, _| engine.size()) != job.view.size {
            return Err("the volume grew as the mirror began; cancel it, and start again".into());
        }
        job.retry_unreadable();
        let start = |_| Freezer::start((job.site.tag.to_string(), Name(job.site.dir.clone())));
        let freezer = job.site.fstype.as_ref().map(start).transpose();
        let freezer =
            freezer.map_err(|error| format!("cannot start a process: {}", cause(error)))?;
        let mut finish = Self {
            asker,
            stage: Stage::Syncing,
            freezer,
            frozen_at: Instant::now(),
            is_sync_stale: Some(false),
        };
        finish.ask(Step::Sync);
        Ok(finish)
    }

    pub fn replies(&self) -> Receiver<freezer::Reply> {
        self.freezer.as_ref().map_or_else(never, |freezer| freezer.replies.clone())
    }

    pub fn wants_bell(&self, job: &Job) -> bool {
        match self.stage {
            Stage::Freezing | Stage::Frozen(_) => job.is_ready() || spooled(job) < SPOOL_LIMIT,
            Stage::Syncing | Stage::Nearing(..) => job.is_ready(),
            Stage::Thawing | Stage::Taken | Stage::Sent => false,
        }
    }

    fn ask(&mut self, step: Step) {
        match &self.freezer {
            Some(freezer) => freezer.ask(step),
            None => self.step_done(),
        }
    }

    pub fn step_done(&mut self) {
        self.stage = match self.stage {
            Stage::Syncing => Stage::Nearing(Size(u64::MAX), Instant::now()),
            Stage::Freezing => Stage::Frozen(Instant::now()),
            Stage::Thawing => {
                let length = self.frozen_at.elapsed();
                self.freezer.iter().for_each(|_| info!("the freeze took {length:.0?}"));
                Stage::Taken
            }
            other => other,
        };
    }

    /// Returns whether the target now holds the moment.
    pub fn advance(&mut self, job: &mut Job) -> Result<bool, String> {
        let waited = job.view.waiting_since.map_or(Duration::ZERO, |since| since.elapsed());
        if job.view.record.phase == MirrorPhase::Failed {
            return Err(job.view.failure.clone().unwrap_or_default());
        } else if Arc::strong_count(&self.asker) == 1 {
            return Err("the command was given up".into());
        } else if waited > TARGET_TIMEOUT {
            return Err(about(&job.view.record.target, "does not answer; try again when it does"));
        }
        match self.stage {
            Stage::Syncing | Stage::Nearing(..) if job.is_ready() => self.near(job)?,
            Stage::Frozen(since) if since.elapsed() > LONGEST_FREEZE => {
                return Err(OUTPACED.into());
            }
            Stage::Frozen(_) if !self.wants_bell(job) && waited > SPOOL_TIMEOUT => {
                return Err(OUTPACED.into());
            }
            Stage::Freezing | Stage::Frozen(_) if self.wants_bell(job) => self.gather(job),
            Stage::Taken if job.is_ready() => {
                job.send(Owed::Sync {
                    backlog: job.ask(|engine, own| engine.streams().backlog(own)),
                    is_whole: true,
                });
                self.stage = Stage::Sent;
            }
            Stage::Sent => return Ok(job.is_ready()),
            _ => {}
        }
        Ok(false)
    }

    fn near(&mut self, job: &mut Job) -> Result<(), String> {
        job.ask(|engine, stream| engine.streams().hurry_copy(stream, HURRY));
        let report = job.feed(false);
        let (Stage::Nearing(least, since), left) = (self.stage, report.left + report.next_round)
        else {
            return Ok(());
        };
        self.is_sync_stale = self.is_sync_stale.map(|is_stale| is_stale || left > HURRY);
        let no_gain = if left >= least { since.elapsed() } else { Duration::ZERO };
        let is_near = left <= NEARLY_ALL || (left <= MOST_LEFT && no_gain > NO_GAIN);
        if !job.retrying.is_empty() {
            // A bad block can take seconds, which the freeze must not wait for.
            self.stage = Stage::Nearing(left, Instant::now());
        } else if !is_near && no_gain > HOPELESS {
            return Err(OUTPACED.into());
        } else if is_near && self.is_sync_stale == Some(true) {
            (self.stage, self.is_sync_stale) = (Stage::Syncing, None);
            self.ask(Step::Sync);
        } else if is_near {
            (self.stage, self.frozen_at) = (Stage::Freezing, Instant::now());
            self.ask(Step::Freeze);
        } else if left < least {
            self.stage = Stage::Nearing(left, Instant::now());
        }
        Ok(())
    }

    /// Once the stream has nothing left, its deliveries are the volume as a power cut would leave
    /// it at that moment, which is all that an export can be given.
    fn gather(&mut self, job: &mut Job) {
        let (is_frozen, stream) = (matches!(self.stage, Stage::Frozen(_)), job.stream);
        let (deliveries, is_all) = job.site.engine.call(move |core, now| {
            core.engine.streams().hurry_copy(stream, HURRY);
            let report = core.engine.streams().report(stream);
            let is_all = is_frozen && report.left + report.next_round == Size::ZERO;
            if is_all {
                let _ = core.engine.streams().order(now, stream, Order::Pause);
                crate::service::integrity::begin_handover(&mut core.engine, now);
            }
            (core.engine.streams().take_deliveries(stream), is_all)
        });
        job.take(deliveries);
        if is_all {
            self.stage = Stage::Thawing;
            self.ask(Step::Thaw);
        } else if job.is_ready() && !job.spool.is_empty() {
            job.send(Owed::Batch);
        }
    }
}

fn spooled(job: &Job) -> Size {
    let size = |delivery: &Delivery| match delivery {
        Delivery::Units { content: Content::Data(data), .. } => Size::of(data),
        _ => Size(size_of::<Delivery>() as u64),
    };
    job.spool.iter().map(size).sum()
}
