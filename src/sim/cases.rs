//! Drives, loads and targets drawn at random, on which to hold lullfs to its promise.

use std::sync::Arc;

use super::load::{self, Access, Bunched, Closed, Load, Open};
use super::{BareDisk, Destage, DiskSpec, Measured, Rig};
use crate::drive::DeviceShape;
use crate::engine::Settings;
use crate::engine::status::ForegroundStatus;
use crate::sched::idle::IdlePolicy;
use crate::sched::{IdleMode, Policy};
use crate::task::Control;
use crate::units::{Size, Span, Time, VolumeOffset};

pub const TARGETS: [f64; 3] = [0.01, 0.05, 0.10];

/// A recorded load, and the means to fit it to a disk.
pub trait Recording: Send + Sync {
    fn name(&self) -> String;
    /// Requests within the disk, at a pace that it carries.
    fn fitted(&self, spec: &DiskSpec) -> Vec<(Time, Access)>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LoadKind {
    Open,
    Closed,
    Bunched,
    Hot,
    Synchronous,
    Sequential,
    Changing,
    Recorded,
}

type MakeLoad = Box<dyn Fn() -> Box<dyn Load>>;

pub struct Case {
    pub seed: u64,
    pub spec: DiskSpec,
    /// Whether lullfs is given the drive's exact profile.
    pub calibrated: bool,
    pub target: f64,
    pub kind: LoadKind,
    pub drive_in_words: String,
    pub load_in_words: String,
    load: MakeLoad,
}

/// One run of a case, with pass after pass of the scrub.
pub struct Outcome {
    pub measured: Measured,
    /// The scrub's progress in bytes a second, with what the load read anyway.
    pub rate: f64,
    pub status: ForegroundStatus,
}

/// What a case is judged against.
pub struct Reference {
    pub bare: Measured,
    /// Through lullfs, with a scrub that only takes what the load reads.
    pub passive: Outcome,
}

impl Reference {
    /// The kernel would merge and sort what the drive has no room for, as lullfs does and the bare
    /// disk here does not. So the quicker of the two is the baseline.
    pub fn baseline(&self) -> &Measured {
        let both = [&self.bare, &self.passive.measured].into_iter();
        both.min_by_key(|run| run.mean_response()).expect("there are two")
    }

    pub fn slowdown(&self, outcome: &Outcome) -> f64 {
        outcome.measured.slowdown_against(self.baseline())
    }

    /// The bytes a second beyond those that cost nothing.
    pub fn gain(&self, outcome: &Outcome) -> f64 {
        (outcome.rate - self.passive.rate).max(0.0)
    }
}

struct Dice(fastrand::Rng);

impl Dice {
    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    /// As likely to be in one octave as in another.
    fn between(&mut self, low: f64, high: f64) -> f64 {
        low * (high / low).powf(self.0.f64())
    }
}

impl Case {
    /// Kinds of load and targets take turns as `seed` rises. All else is drawn.
    pub fn draw(seed: u64, recordings: &[Arc<dyn Recording>]) -> Self {
        use LoadKind::*;
        let kinds = [Open, Closed, Bunched, Hot, Synchronous, Sequential, Changing, Recorded];
        let kinds = &kinds[..kinds.len() - usize::from(recordings.is_empty())];
        let (kind, target) = (kinds[seed as usize % kinds.len()], TARGETS[seed as usize % 3]);
        let mut dice = Dice(fastrand::Rng::with_seed(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
        let (spec, drive_in_words) = draw_drive(&mut dice);
        let calibrated = dice.0.bool();
        let (load, load_in_words) = match kind {
            Recorded => recorded(&*recordings[seed as usize / 8 % recordings.len()], &spec),
            _ => draw_load(kind, &spec, &mut dice),
        };
        Self { seed, spec, calibrated, target, kind, drive_in_words, load_in_words, load }
    }

    pub fn reference(&self, requests: u64) -> Reference {
        let bare = BareDisk::new(self.spec.clone(), self.seed).run(&mut *(self.load)(), requests);
        let policy = Policy { idle: IdleMode::Off, gaps: false, force: false, ..Policy::default() };
        Reference { bare, passive: self.scrub(self.rig(policy, false), requests) }
    }

    /// With the default options.
    pub fn run(&self, requests: u64) -> Outcome {
        let policy = Policy { slowdown: self.target, ..Policy::default() };
        self.scrub(self.rig(policy, self.calibrated), requests)
    }

    /// With `idle` as the only source of background time, and no budget.
    pub fn run_with(&self, idle: Box<dyn IdlePolicy>, requests: u64) -> Outcome {
        let mut rig = self.rig(Policy { gaps: false, force: false, ..Policy::default() }, false);
        rig.engine.scheduler.set_idle_policy(idle);
        self.scrub(rig, requests)
    }

    fn rig(&self, policy: Policy, calibrated: bool) -> Rig {
        Rig::new(self.spec.clone(), Settings { policy, scrub: None }, calibrated, self.seed)
    }

    fn scrub(&self, mut rig: Rig, requests: u64) -> Outcome {
        let mut passes = None;
        let measured = rig.run(&mut *(self.load)(), |rig, sent| {
            if passes.replace(rig.passes()) != passes {
                rig.control_scrub(Control::Start);
            }
            sent >= requests
        });
        let bytes = passes.unwrap_or(0) * self.spec.shape.size.0 + rig.scrub_status().done_bytes;
        let (rate, status) =
            (bytes as f64 / (rig.now - Time(0)).as_secs_f64(), rig.engine.status(rig.now));
        Outcome { measured, rate, status: status.foreground }
    }
}

fn draw_drive(dice: &mut Dice) -> (DiskSpec, String) {
    let mut shape = |largest: Size| DeviceShape {
        size: Size::mib(dice.between(4096.0, largest / Size::mib(1)) as u64),
        sector: Size(512),
    };
    let (small, large) = (shape(Size::gib(64)), shape(Size(20_000_000_000_000)));
    let (name, mut spec) = match dice.0.u8(..6) {
        0 => ("Desktop", DiskSpec::desktop(small)),
        1 => ("Modern", DiskSpec::modern(large)),
        2 => {
            let drawn = std::iter::repeat_with(|| DiskSpec::random(dice.0.u64(..)).0);
            let fits =
                |spec: &DiskSpec| spec.shape.size >= Size::gib(4) && spec.shape.sector.0 == 512;
            ("random", drawn.into_iter().find(fits).expect("the drives do not end"))
        }
        _ => ("Nearline", DiskSpec::nearline(large)),
    };
    spec.look_ahead = spec.look_ahead * dice.one_of(&[0.0, 0.25, 0.5, 1.0, 1.0, 2.0]);
    spec.write_cache = Size::mib(dice.one_of(&[0, 16, 64]));
    spec.firmware.dirty_limit = dice.one_of(&[64, 128, 256]);
    spec.firmware.destage = dice.one_of(&Destage::ALL);
    let cache = match spec.write_cache {
        Size::ZERO => "off".to_owned(),
        _ => format!("{:?}", spec.firmware.destage).to_lowercase(),
    };
    let (gib, ahead) = (spec.shape.size.0 >> 30, spec.look_ahead.0 >> 10);
    (spec, format!("{name} {gib} GiB, {ahead} KiB ahead, cache {cache}"))
}

fn draw_load(kind: LoadKind, spec: &DiskSpec, dice: &mut Dice) -> (MakeLoad, String) {
    let (size, seed, start) = (spec.shape.size, dice.0.u64(..), Time(0));
    let len = Size::kib(dice.one_of(&[4, 8, 8, 64]));
    let writes = match kind {
        LoadKind::Synchronous => dice.one_of(&[1.0 / 3.0, 0.6]),
        _ => dice.one_of(&[0.0, 0.0, 1.0 / 3.0, 1.0 / 3.0, 0.7]),
    };
    let span = if kind == LoadKind::Hot { size * dice.between(0.01, 0.1) } else { size };
    let accesses = move || load::uniform(span, len, writes, seed);
    let mix = format!("{} KiB, {:.0}% writes", len.0 >> 10, 100.0 * writes);
    // What the drive serves one at a time, with no cache.
    let plain = DiskSpec { write_cache: Size::ZERO, ..spec.clone() };
    let service =
        BareDisk::new(plain, 0).run(&mut Closed::new(start, 1, Span::ZERO, accesses()), 500);
    let rate = dice.between(0.15, 0.8) / service.mean_response().as_secs_f64();
    let (clients, think) = (dice.between(1.0, 24.0) as u32, dice.between(4.0, 80.0));
    let (closed, think) =
        (format!("{clients} clients, {think:.0} ms"), Span::from_millis_f64(think));
    match kind {
        LoadKind::Open => (
            Box::new(move || Box::new(load::paced(start, load::poisson(rate, seed), accesses()))),
            format!("{rate:.0} a second, {mix}"),
        ),
        LoadKind::Bunched => (
            Box::new(move || Box::new(Bunched::new(start, load::poisson(rate, seed), accesses()))),
            format!("{rate:.0} a second, {mix}"),
        ),
        LoadKind::Synchronous => {
            let (clients, every) = (clients.min(8), dice.one_of(&[1, 4, 16]));
            let load = move || Closed::new(start, clients, think, load::synced(accesses(), every));
            let words = format!("{clients} clients, {:.0} ms, {mix}", think.as_millis_f64());
            (Box::new(move || Box::new(load())), format!("{words}, sync after {every}"))
        }
        LoadKind::Sequential => {
            let (streams, len) =
                (dice.one_of(&[1, 1, 1, 3]), Size::kib(dice.one_of(&[64, 256, 1024])));
            let (writes, pace) = (dice.0.u8(..4) == 0, dice.between(4e6, 40e6));
            let pause = Span::from_secs_f64(len.0 as f64 / pace);
            let accesses = move || {
                (0..).map(move |index: u64| {
                    let at = size.0 / streams * (index % streams) + index / streams * len.0;
                    Access {
                        writes,
                        offset: VolumeOffset(at / len.0 % (size.0 / len.0) * len.0),
                        len,
                    }
                })
            };
            let verb = if writes { "writing" } else { "reading" };
            (
                Box::new(move || Box::new(Closed::new(start, 1, pause, accesses()))),
                format!(
                    "{streams} {verb} {} KiB, every {:.0} ms",
                    len.0 >> 10,
                    pause.as_millis_f64()
                ),
            )
        }
        LoadKind::Changing => {
            let (slower, stay) = (dice.between(3.0, 20.0), dice.between(100.0, 5000.0) as u32);
            let pauses = move || {
                let (mut random, mut is_light) = (fastrand::Rng::with_seed(seed ^ 1), false);
                load::poisson(rate, seed).map(move |pause| {
                    is_light ^= random.u32(..if is_light { stay / 8 } else { stay }) == 0;
                    if is_light { pause * slower } else { pause }
                })
            };
            (
                Box::new(move || Box::new(load::paced(start, pauses(), accesses()))),
                format!("{rate:.0} and {:.0} a second, {mix}", rate / slower),
            )
        }
        _ => (
            Box::new(move || Box::new(Closed::new(start, clients, think, accesses()))),
            format!("{closed}, {mix}"),
        ),
    }
}

/// The recording, again and again.
fn recorded(recording: &dyn Recording, spec: &DiskSpec) -> (MakeLoad, String) {
    let requests: Arc<[(Time, Access)]> = recording.fitted(spec).into();
    let length =
        requests.last().map_or(Span::ZERO, |(time, _)| *time - Time(0)) + Span::millis(100);
    let arrivals = move || {
        let requests = requests.clone();
        (0..).map(move |index| {
            let (time, access) = requests[index % requests.len()];
            (time + length * (index / requests.len()) as f64, access)
        })
    };
    (Box::new(move || Box::new(Open::new(arrivals()))), recording.name())
}
