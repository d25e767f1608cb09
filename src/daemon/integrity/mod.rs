//! The daemon's side of checksums, parity and repair.

mod files;
mod options;
mod start;
mod volatile;
mod workers;

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};
use serde_json::json;
use tracing::info;

pub use self::options::IntegrityOptions;
pub use self::start::fingerprint;
pub(super) use self::start::{Prepared, Served, prepare, void_checksums};
pub(super) use self::workers::Workers;
use super::control::Answer;
use super::protocol::{Refusal, Status};
use super::site::Site;
use crate::engine::Engine;
use crate::engine::status::DamageKind;
use crate::text::unicode;
use crate::units::{Span, Time};
use crate::volume::checksums::Order;

/// How long an unmount spends on the parity and the read-back of the latest writes.
const WINDING_DOWN: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(5);

fn time_of(time: SystemTime) -> Time {
    Time(0) + Span::from(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
}

/// The clock that file times are taken from.
fn wall_clock() -> Time {
    time_of(SystemTime::now())
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "lowercase")]
pub enum IntegrityRequest {
    Repair,
    Accept,
}

/// What `lullfs repair` did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RepairReport {
    /// The damage that is gone: rebuilt, or accepted.
    pub repaired_bytes: u64,
    /// The damage that is left.
    pub mismatched_bytes: u64,
    pub unreadable_bytes: u64,
    /// The folder with the bytes that were replaced, if any were.
    pub kept: Option<String>,
}

pub(super) struct IntegrityService {
    site: Site,
    /// Held for the whole of a repair.
    turn: Mutex<()>,
}

impl IntegrityService {
    pub fn start(site: Site) -> io::Result<Self> {
        Ok(Self { site, turn: Mutex::new(()) })
    }

    pub fn answer(&self, request: IntegrityRequest, _: &UnixStream) -> Answer {
        let refuse = |why: &str| Err((Refusal::Failed, why.to_owned()));
        let is_log = self.site.engine.call(|core, _| core.engine.volume.log().is_some());
        let remedy = match request {
            IntegrityRequest::Accept if is_log => {
                return refuse(
                    "only lullfs writes to a log volume, so a mismatch there is damage; restore the file instead",
                );
            }
            IntegrityRequest::Repair if !self.site.device.is_writable() => {
                return refuse("it is read-only; mount it for writing to repair it");
            }
            IntegrityRequest::Accept => Order::Accept,
            IntegrityRequest::Repair => Order::Rebuild,
        };
        let _turn = self.turn.lock().unwrap_or_else(PoisonError::into_inner);
        let before = self.unrepaired();
        self.site.engine.call(move |core, now| core.engine.remedy(now, remedy));
        self.wait_until(Duration::MAX, |engine, _| engine.has_remedied());
        self.site.engine.call(|core, now| core.engine.save_checksums(now));
        self.wait_until(Duration::from_secs(30), |engine, _| engine.has_saved_checksums());
        self.site.saver.save_now(Duration::from_secs(1));

        let [mismatched_bytes, unreadable_bytes] = self.unrepaired();
        let has_replaced = remedy == Order::Rebuild && !is_log && mismatched_bytes < before[0];
        let report = RepairReport {
            repaired_bytes: before
                .iter()
                .sum::<u64>()
                .saturating_sub(mismatched_bytes + unreadable_bytes),
            mismatched_bytes,
            unreadable_bytes,
            kept: self
                .site
                .folder
                .as_ref()
                .filter(|_| has_replaced)
                .map(|folder| unicode(folder.path().join(files::KEPT))),
        };
        info!("{remedy:?}: {report:?}");
        Ok(json!(report))
    }

    /// The bytes that mismatch, and those that are unreadable.
    fn unrepaired(&self) -> [u64; 2] {
        let damage = self.site.engine.call(|core, _| core.engine.damage());
        [DamageKind::Mismatch, DamageKind::Unreadable].map(|kind| {
            damage
                .iter()
                .filter(|report| report.kind == kind && !report.repaired)
                .map(|report| report.length)
                .sum()
        })
    }

    fn wait_until(&self, limit: Duration, holds: fn(&Engine, Time) -> bool) {
        let start = Instant::now();
        while start.elapsed() < limit
            && !self.site.engine.call(move |core, now| holds(&core.engine, now))
        {
            std::thread::sleep(POLL);
        }
    }

    pub fn describe(&self, status: &mut Status) {
        let is_learning = status
            .engine
            .integrity
            .as_ref()
            .is_some_and(|integrity| integrity.unverified_bytes > 0);
        let first = self.site.shared.first_warnings.get().filter(|_| is_learning);
        status.warnings.extend(first.into_iter().flatten().cloned());
        status
            .warnings
            .extend(self.site.engine.call(|core, _| core.engine.integrity_warnings().to_vec()));
    }

    /// Runs once FUSE has ended, before the engine drains.
    pub fn stop(&self) {
        self.site.engine.call(|core, now| core.engine.wind_down(now));
        self.wait_until(WINDING_DOWN, |engine, _| engine.has_wound_down());
    }
}
