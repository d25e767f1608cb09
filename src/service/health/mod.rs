//! Asks the drive about its health, through `smartctl`. See docs/failing.md.

mod smartctl;

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};

use self::smartctl::Report;
use super::Service;
use super::options::{Changes, Options, Row, Value, parse_switch, table, text};
use super::site::Site;
use crate::host::device::SysBlock;
use crate::host::priority;
use crate::protocol::Status;
use crate::protocol::health::HealthStatus;
use crate::task::DamageRecord;
use crate::text::cause;
use crate::units::{BlockRange, DeviceOffset, Size, Span};

/// How often a disk in use is asked: as a rule, and under `max_temperature`.
const ASK_EVERY: (Duration, Duration) = (Duration::from_secs(600), Duration::from_secs(20));
/// A question would keep an unused disk from spinning down, so that is asked only this often.
const UNUSED_EVERY: Duration = Duration::from_secs(86_400);
/// Upkeep goes on if nothing has confirmed for this long that the disk is too hot.
const HOT_FOR: Span = Span::secs(300);

#[derive(Clone, Debug, Default)]
pub struct HealthOptions {
    /// None where the option is not given.
    smart: Option<bool>,
    max_temperature: Option<i64>,
}

fn parse_smart(value: Value) -> Result<Option<bool>, String> {
    parse_switch(&value.map_or("on".into(), |value| value.to_string_lossy())).map(Some)
}

fn parse_temperature(text: &str) -> Result<Option<i64>, String> {
    match text.parse() {
        Ok(degrees @ 1..=100) => Ok(Some(degrees)),
        _ if text == "off" => Ok(None),
        _ => Err("write off, or degrees Celsius from 1 to 100, such as 50".into()),
    }
}

#[derive(Default)]
struct Known {
    limit: Option<i64>,
    /// None until the first question is over.
    health: Option<HealthStatus>,
    answered: Option<Instant>,
    first_reallocated: Option<u64>,
    is_hot: bool,
    /// Why nothing is asked, if that is so.
    obstacle: Option<&'static str>,
}

#[derive(Clone)]
pub struct HealthService {
    site: Site,
    known: Arc<Mutex<Known>>,
    ask_now: Sender<()>,
}

impl Service for HealthService {
    type Options = HealthOptions;
    type Prepared = ();

    fn options() -> Vec<Row> {
        table! { options:
            "smart=on|off", "Whether smartctl is asked about the drive's health",
                health.smart = parse_smart;
            "max_temperature=N", "Pause upkeep while the drive is above N degrees Celsius",
                health.max_temperature = text(parse_temperature),
                options.health.max_temperature.map_or("off".into(), |limit| limit.to_string());
        }
    }

    fn start(site: Site, (): ()) -> io::Result<Self> {
        let (HealthOptions { smart, max_temperature: limit }, (ask_now, asked)) =
            (site.options.health.clone(), bounded(1));
        let known = Arc::new(Mutex::new(Known { limit, ..Known::default() }));
        let service = Self { site, known, ask_now };
        match service.site.device.sys().cloned() {
            _ if smart == Some(false) => service.lock().obstacle = Some("smart=off is set"),
            None => service.lock().obstacle = Some("an image has no drive to ask"),
            Some(device) => {
                let own = service.clone();
                std::thread::Builder::new()
                    .name("health".into())
                    .spawn(move || own.watch(&device, &asked))?;
            }
        }
        Ok(service)
    }

    fn set(&self, options: &Options, changes: &Changes) {
        if changes.has("max_temperature") {
            self.lock().limit = options.health.max_temperature;
            let _ = self.ask_now.try_send(());
        }
    }

    fn describe(&self, status: &mut Status) {
        let (known, warnings) = (self.lock(), &mut status.warnings);
        let age_seconds = known.answered.map(|at| at.elapsed().as_secs());
        status.health = known.health.clone().map(|health| HealthStatus { age_seconds, ..health });
        let health = status.health.clone().unwrap_or_default();
        warnings.extend(health.failure().map(String::from));
        if let Some(count @ 1..) = health.pending_sectors {
            warnings.push(format!(
                "the drive has {count} pending sectors, which it could not read; a scrub finds them"
            ));
        }
        let counts = health.reallocated_sectors.zip(known.first_reallocated);
        if let Some(count @ 1..) = counts.map(|(now, first)| now.saturating_sub(first)) {
            warnings.push(format!("the drive has replaced {count} sectors since the mount"));
        }
        match (known.limit, health.temperature_celsius, known.obstacle) {
            (Some(limit), Some(degrees), _) if known.is_hot => warnings.push(format!(
                "the drive is at {degrees} °C, so upkeep waits until it is at max_temperature={limit}"
            )),
            (Some(_), _, Some(why)) => warnings.push(format!("max_temperature has no effect: {why}")),
            (Some(_), None, _) if known.health.is_some() => {
                warnings.push("max_temperature has no effect: the temperature is not known".into())
            }
            (None, _, Some(why)) if self.site.options.health.smart == Some(true) => {
                warnings.push(format!("smart=on has no effect: {why}"))
            }
            _ => {}
        }
    }
}

impl HealthService {
    fn lock(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn watch(&self, device: &SysBlock, ask_now: &Receiver<()>) {
        let _ = priority::set_io_flusher(false);
        let mut examined = BTreeSet::new();
        loop {
            let report = match self.site.device.is_asleep() {
                true => Err("the drive is asleep".into()),
                false => match smartctl::ask(&device.whole_disk().node()) {
                    Ok(text) => smartctl::parse(&text, self.site.device.shape().sector),
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {
                        return self.lock().obstacle = Some("smartctl is not installed");
                    }
                    Err(error) => Err(format!("cannot run smartctl: {}", cause(error))),
                },
            };
            for sector in report.iter().flat_map(|report| &report.suspects) {
                examined.insert(*sector).then(|| self.examine(device, *sector));
            }
            self.take(report);
            self.await_turn(ask_now);
        }
    }

    /// Has the block with that sector of the whole disk read first, if it is the volume's.
    fn examine(&self, device: &SysBlock, sector: DeviceOffset) {
        let start = device.read("start").and_then(|sectors| sectors.parse::<u64>().ok());
        let own = sector.0.checked_sub(start.unwrap_or(0) * 512);
        if let Some(offset) = own.filter(|offset| Size(*offset) < self.site.device.shape().size) {
            let blocks = BlockRange::at(DeviceOffset(offset).block(), 1);
            self.site.engine.post(move |core, now| {
                core.engine.with_task(now, |own: &mut DamageRecord, cx| own.examine(blocks, cx))
            });
        }
    }

    fn take(&self, report: Result<Report, String>) {
        let mut known = self.lock();
        let degrees = report.as_ref().ok().and_then(|report| report.health.temperature_celsius);
        known.is_hot = degrees.zip(known.limit).is_some_and(|(degrees, limit)| degrees > limit);
        match report {
            Ok(Report { health, .. }) => {
                known.first_reallocated = known.first_reallocated.or(health.reallocated_sectors);
                (known.health, known.answered) = (Some(health), Some(Instant::now()));
            }
            Err(why) => known.health.get_or_insert_default().unavailable = Some(why),
        }
        let pause = if known.is_hot { HOT_FOR } else { Span::ZERO };
        drop(known);
        self.site.engine.post(move |core, now| {
            core.engine.scheduler.let_cool(now + pause);
            core.ring();
        });
    }

    fn await_turn(&self, ask_now: &Receiver<()>) {
        let asked = Instant::now();
        loop {
            let pause = if self.lock().limit.is_some() { ASK_EVERY.1 } else { ASK_EVERY.0 };
            let is_ordered = ask_now.recv_timeout(pause) != Err(RecvTimeoutError::Timeout);
            let quiet = self.site.engine.call(|core, now| core.engine.scheduler.quiet_for(now));
            let is_used = quiet.to_duration() < asked.elapsed();
            if is_ordered || is_used || self.lock().is_hot || asked.elapsed() > UNUSED_EVERY {
                return;
            }
        }
    }
}
