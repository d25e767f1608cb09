//! The engine on simulated disks, in virtual time.

mod calibration;
mod chaos;
mod data;
mod failing;
mod integrity;
mod learning;
mod monitor;
mod new_task;
mod order;
mod promises;
mod recorder;
mod scrub;
mod stream;
mod tasks;
mod write_buffer;

use lullfs::drive::{DeviceShape, Profile};
use lullfs::engine::status::TaskStatus;
use lullfs::engine::{Engine, Request, Saved, Settings};
use lullfs::sched::Policy;
use lullfs::sim::{Defect, DiskSpec, Media, Rig, SimDisk};
use lullfs::units::{DeviceOffset, Extent, Size, Span, Time, VolumeOffset};

const HOUR: Span = Span::secs(3600);

fn desktop(size: Size) -> DiskSpec {
    DiskSpec::desktop(DeviceShape { size, sector: Size(512) })
}

fn scrubbing(policy: Policy) -> Settings {
    Settings { policy, ..Settings::default() }
}

fn no_scrub(policy: Policy) -> Settings {
    Settings { policy, scrub: None }
}

/// A rig whose disk keeps what is written.
fn rig_with_data(spec: DiskSpec, settings: Settings, calibrated: bool, seed: u64) -> Rig {
    let profile = calibrated.then(|| Profile::of_simulated(&spec));
    let engine = Engine::new(Time(0), spec.shape, settings, profile, Saved::default());
    Rig::of(engine, SimDisk::new(spec, Media::memory(), seed))
}

/// Spoils a sector, so that it fails in far less than a real drive's seconds.
fn fail_quickly(rig: &mut Rig, offset: u64) {
    let sector = Extent::new(DeviceOffset(offset), Size(512));
    rig.disk.defects.add(Defect { retry: Span::millis(60), ..Defect::bad(sector) });
}

fn scrub(rig: &Rig) -> TaskStatus {
    rig.scrub_status()
}

fn read(offset: u64, len: u64) -> Request {
    Request::Read { offset: VolumeOffset(offset), len: Size(len) }
}

fn write(offset: u64, data: Vec<u8>) -> Request {
    Request::Write { offset: VolumeOffset(offset), data: data.into() }
}
