//! The host side of checksums, parity and repair. See docs/integrity.md.

mod evidence;
mod files;
mod handover;
mod judge;
mod options;
mod repair;
mod start;
mod volatile;
mod workers;

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use indicatif::HumanBytes;
use serde_json::json;

pub use self::handover::{begin_handover, drop_handover, hand_over};
use self::judge::Judge;
pub use self::options::IntegrityOptions;
use self::repair::{Job, Repair};
use self::start::Prepared;
pub use self::start::fingerprint;
use self::workers::Workers;
use super::engine::Core;
use super::helper::Role;
use super::options::{Options, Row};
use super::site::Site;
use super::{Answer, Preparation, Refused, Service, parse};
use crate::engine::Engine;
use crate::host::state_file::NewerFormat;
use crate::host::state_folder::VolumeFolder;
use crate::protocol::integrity::{COMMAND, IntegrityRequest, MOST_OFFERED};
use crate::protocol::{DamageReport, Refusal, Status};
use crate::text::cause;
use crate::units::{BLOCK, BlockRange, DeviceOffset, Span, Time};
use crate::volume::Offered;
use crate::volume::checksums::{ChecksummedVolume, Order};

/// In the notes of a mount that begins to protect a volume, which are no cause for alarm.
pub const ROOM_NOTE: &str = "will take up to";
/// How long an unmount spends on the parity and the read-back of the latest writes.
const WINDING_DOWN: Duration = Duration::from_secs(5);
const SAVE_TIMEOUT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(5);

fn time_of(time: SystemTime) -> Time {
    Time(0) + Span::from(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
}

/// The clock that file times are taken from.
fn wall_clock() -> Time {
    time_of(SystemTime::now())
}

fn wait_until(site: &Site, limit: Duration, holds: fn(&Engine) -> bool) {
    let start = Instant::now();
    while start.elapsed() < limit && !site.engine.call(move |core, _| holds(&core.engine)) {
        std::thread::sleep(POLL);
    }
}

fn save_checksums(site: &Site) {
    site.engine.call(|core, now| core.engine.with_checksummed(now, ChecksummedVolume::save));
    wait_until(site, SAVE_TIMEOUT, |engine| {
        engine.volume.downcast().is_none_or(ChecksummedVolume::is_saved)
    });
}

fn undecided(engine: &Engine) -> impl Iterator<Item = DamageReport> {
    engine.volume.downcast().into_iter().flat_map(ChecksummedVolume::undecided)
}

pub struct IntegrityService {
    site: Site,
    is_log: bool,
    /// They hold only while something is unverified.
    first_warnings: Vec<String>,
    /// None unless the checksums are in doubt, and there are files to look at.
    judge: Option<Arc<Judge>>,
    /// Held for the whole of a repair.
    turn: Mutex<()>,
}

impl Service for IntegrityService {
    type Options = IntegrityOptions;
    type Prepared = Prepared;

    fn options() -> Vec<Row> {
        options::rows()
    }

    fn helpers() -> Vec<Role> {
        vec![Role { name: evidence::ROLE, is_expendable: true, run: || evidence::run().is_ok() }]
    }

    fn validate(options: &Options, dir: &Path, _: bool) -> anyhow::Result<Vec<String>> {
        options.integrity.validate(dir).map(|()| Vec::new())
    }

    fn refuse_newer(folder: &VolumeFolder) -> Result<(), NewerFormat> {
        start::refuse_newer(folder)
    }

    fn note_left_out(folder: &VolumeFolder) {
        if folder.file(files::CHECKSUMS).exists() {
            let _ = files::void(folder);
        }
    }

    fn prepare(mount: &mut Preparation) -> anyhow::Result<Prepared> {
        start::prepare(mount)
    }

    fn start(site: Site, prepared: Prepared) -> io::Result<Self> {
        let Prepared { files, first_warnings, is_log } = prepared;
        let is_checksummed =
            site.engine.call(|core, now| core.engine.with_checksummed(now, |_| ()));
        if is_checksummed.is_some() {
            let workers = Workers::start(files.clone(), &site.engine, &site.shared)?;
            site.engine
                .call(|core, _| core.metadata = Some(Box::new(move |own| workers.send(own))));
        }
        let judge = files.map(|files| Judge::start(&site, files)).transpose()?.flatten();
        Ok(Self { site, is_log, first_warnings, judge, turn: Mutex::new(()) })
    }

    fn commands(&self) -> &[&str] {
        &[COMMAND]
    }

    fn answer(&self, request: &[u8], client: &UnixStream) -> Option<Answer> {
        Some(parse(request).and_then(|request| {
            let job = match request {
                IntegrityRequest::Undecided => {
                    let list = |core: &mut Core, _| Vec::from_iter(undecided(&core.engine));
                    return Ok(json!(self.site.engine.call(list)));
                }
                IntegrityRequest::Accept => Job::Order(Order::Accept),
                _ if !self.site.device.is_writable() => {
                    let why = "it is read-only; mount it for writing to repair it";
                    return Err((Refusal::Failed, why.into()));
                }
                IntegrityRequest::Repair => Job::Order(Order::Rebuild),
                IntegrityRequest::RepairUndecided => Job::Order(Order::RebuildUndecided),
                IntegrityRequest::RepairWith { offsets } => {
                    Job::Offer(self.receive(&offsets, client)?)
                }
            };
            let _turn = self.turn.lock().unwrap_or_else(PoisonError::into_inner);
            if self.judge.as_ref().is_some_and(|judge| judge.judge_now()) {
                wait_until(&self.site, WINDING_DOWN, Engine::has_wound_down);
            }
            Ok(json!(Repair::begin(&self.site, client).run(job, self.is_log)?))
        }))
    }

    fn describe(&self, status: &mut Status) {
        let Some(integrity) = &status.engine.integrity else { return };
        status
            .warnings
            .extend(self.first_warnings.iter().filter(|_| integrity.unverified_bytes > 0).cloned());
        if let Some(doubt) = integrity.doubt.as_ref().filter(|doubt| doubt.undecided_bytes > 0) {
            let why =
                match (&self.site.fstype, self.judge.as_ref().and_then(|judge| judge.failure())) {
                    (None, _) => "an export has no file times to tell rot from an edit".into(),
                    (_, Some(failure)) => {
                        format!("the files could not all be looked at: {failure}")
                    }
                    (_, None) => "the file times do not tell rot from an edit".into(),
                };
            status.warnings.push(format!(
                "{} differ from checksums that are in doubt, and {why}; `lullfs errors` says where, \
                 `lullfs repair --accept` keeps them, and `lullfs repair --undecided` puts back what \
                 was there",
                HumanBytes(doubt.undecided_bytes)
            ));
        }
        status
            .warnings
            .extend(self.site.engine.call(|core, _| core.engine.integrity_warnings().to_vec()));
    }

    fn stop(&self) {
        self.judge.iter().for_each(|judge| judge.stop());
        self.site.engine.call(|core, now| core.engine.wind_down(now));
        wait_until(&self.site, WINDING_DOWN, Engine::has_wound_down);
    }
}

impl IntegrityService {
    /// Reads what a backup has for the blocks at `offsets`.
    fn receive(&self, offsets: &[u64], mut client: &UnixStream) -> Result<Offered, Refused> {
        let integrity = self.site.engine.call(|core, now| core.engine.volume.status(now).integrity);
        let shape = self.site.device.shape();
        let is_block = |offset: &u64| offset.is_multiple_of(BLOCK.0) && *offset < shape.size.0;
        if !integrity.is_some_and(|own| own.checksums) {
            let why = "it has no checksums, so nothing can tell whether a backup has the right bytes, and \
                nothing was changed; copy back the files that `lullfs errors` lists, then run `lullfs repair`";
            return Err((Refusal::Failed, why.into()));
        } else if offsets.len() > MOST_OFFERED || !offsets.iter().all(is_block) {
            let why = format!("offer at most {MOST_OFFERED} whole blocks of the device");
            return Err((Refusal::Usage, why));
        }
        let receive = |offset: &u64| {
            let (block, mut bytes) = (DeviceOffset(*offset).block(), vec![0; BLOCK.as_usize()]);
            client.read_exact(&mut bytes)?;
            bytes.truncate(shape.extent_of(BlockRange::at(block, 1)).len.as_usize());
            Ok((block, bytes.into()))
        };
        let offered = offsets.iter().map(receive).collect::<io::Result<_>>();
        offered.map_err(|error| {
            (Refusal::Usage, format!("the blocks did not arrive: {}", cause(error)))
        })
    }
}
