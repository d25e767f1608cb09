//! Single runs of a trace on the engine, each bounded by a number of disk commands.

use std::time::{Duration, Instant};

use lullfs::engine::Settings;
use lullfs::sched::Policy;
use lullfs::sim::{DiskSpec, Measured, Rig};
use lullfs::task::Control;
use lullfs::units::{Size, Span, Time};

use super::playback::{Pace, Playback};
use crate::trace::Trace;

/// A disk that is busy for more of the time has a queue that grows with the length of the run.
const SATURATED: f64 = 0.98;
/// The real time that a run may take for each command allowed: 30 s for a million.
const TIME_PER_COMMAND: f64 = 30e-6;
const LEAST_TIME: Duration = Duration::from_secs(30);
const SEED: u64 = 1;

pub struct Setup<'trace> {
    /// Fitted to `spec`.
    pub trace: &'trace Trace,
    pub spec: DiskSpec,
    pub slowdown: f64,
    pub calibrated: bool,
    pub commands: u64,
}

/// A run with the scrub.
pub struct Trial {
    pub measured: Measured,
    /// The slowdown that `lullfs status` would show for the whole run.
    pub estimate: f64,
    /// The target in force at the end.
    pub allowed: f64,
    /// How much of the latest pass was done, and when the run ended.
    pub scrubbed: Size,
    pub elapsed: Span,
    pub swamped: bool,
}

impl Setup<'_> {
    /// The share of the time that the disk is busy with no scrub, if it keeps up.
    pub fn busy_share(&self, pace: Pace, requests: u64) -> Option<f64> {
        let (mut rig, mut load) = (self.rig(false), Playback::new(self.trace, pace));
        rig.run(&mut load, |_, sent| sent >= requests);
        let busy = load.busy / (rig.now - Time(0));
        (!load.swamped && busy < SATURATED).then_some(busy)
    }

    /// The first `requests`, with no scrub.
    pub fn baseline(&self, pace: Pace, requests: u64) -> Measured {
        self.rig(false).run(&mut Playback::new(self.trace, pace), |_, sent| sent >= requests)
    }

    /// Scrubs until a pass is complete and `requests` have been sent, starting more as needed.
    pub fn scrub(&self, pace: Pace, requests: u64) -> Trial {
        let (mut rig, mut load) = (self.rig(true), Playback::new(self.trace, pace));
        let (mut passes, mut at_stop, started) = (0, None, Instant::now());
        let allowed =
            LEAST_TIME.max(Duration::from_secs_f64(self.commands as f64 * TIME_PER_COMMAND));
        let measured = rig.run(&mut load, |rig, sent| {
            let is_done = rig.passes() > 0 && sent >= requests.max(1);
            if is_done || rig.disk.tally.commands >= self.commands || started.elapsed() > allowed {
                at_stop = Some(rig.scrub_status());
            } else if std::mem::replace(&mut passes, rig.passes()) < passes {
                rig.control_scrub(Control::Start);
            }
            at_stop.is_some()
        });
        let scrub = at_stop.unwrap_or_else(|| rig.scrub_status());
        let foreground = rig.engine.status(rig.now).foreground;
        Trial {
            measured,
            estimate: foreground.slowdown_since_mount,
            allowed: foreground.allowed,
            scrubbed: Size(scrub.done_bytes),
            elapsed: measured.elapsed,
            swamped: load.swamped,
        }
    }

    fn rig(&self, scrubs: bool) -> Rig {
        let usual = Settings::default();
        let max_slowdown = usual.policy.max_slowdown.max(self.slowdown);
        let policy = Policy { slowdown: self.slowdown, max_slowdown, ..usual.policy };
        let settings = Settings { policy, scrub: usual.scrub.filter(|_| scrubs) };
        Rig::new(self.spec.clone(), settings, self.calibrated, SEED)
    }
}
