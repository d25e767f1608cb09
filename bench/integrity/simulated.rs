//! A simulated Desktop whose checksums have been learnt, ready to be mounted under a load.

use std::sync::LazyLock;

use anyhow::{Result, ensure};
use bytes::Bytes;
use lullfs::drive::{Operation, Profile};
use lullfs::engine::Protect;
use lullfs::engine::{Engine, Saved, Settings};
use lullfs::sim::{DiskSpec, Media, Rig, SimDisk, SimFolder};
use lullfs::units::{BLOCK, Block, Size, Span, Time};
use lullfs::volume::Volume;
use lullfs::volume::checksums::ChecksummedVolume;
use lullfs::volume::checksums::{GROUP_BLOCKS, Protection, Stripes};

use crate::pass::desktop;

/// Zeros would need no page of checksums and no parity.
fn noise(len: Size) -> Bytes {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut bytes = vec![0; Size::mib(2).as_usize()];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        bytes
    });
    Bytes::from_static(&NOISE[..len.as_usize()])
}

pub struct Learnt {
    spec: DiskSpec,
    folder: SimFolder,
    /// How long the pass took that learnt it, on an idle disk.
    pub first_pass: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Updates {
    Instant,
    Deferred,
}

impl Learnt {
    pub fn new(size: Size) -> Result<Self> {
        let mut learnt =
            Self { spec: desktop(size), folder: SimFolder::on_ssd(), first_pass: Span::ZERO };
        let mut rig =
            learnt.protected(Settings::default(), false, &SimFolder::on_ssd(), Updates::Deferred);
        while rig.passes() == 0 {
            ensure!(
                rig.step(Some(rig.now + Span::millis(100)))
                    && rig.now < Time(0) + Span::secs(86_400),
                "the pass did not end"
            );
        }
        learnt.first_pass = rig.now - Time(0);
        rig.unmount();
        Ok(Self { folder: rig.folder, ..learnt })
    }

    /// The same disk with no checksums.
    pub fn plain(&self, settings: Settings, calibrated: bool) -> Rig {
        let profile = calibrated.then(|| Profile::of_simulated(&self.spec));
        let engine = Engine::new(Time(0), self.spec.shape, settings, profile, Saved::default());
        Rig::of(engine, SimDisk::new(self.spec.clone(), Media::Blank, 1))
    }

    /// With a state folder as quick as `speed`.
    pub fn protected(
        &self,
        settings: Settings,
        calibrated: bool,
        speed: &SimFolder,
        updates: Updates,
    ) -> Rig {
        let (mut rig, mut folder) = (self.plain(settings, calibrated), self.folder.clone());
        (rig.disk.media, rig.payload) = (Media::memory(), noise);
        for block in (0..self.spec.shape.size.blocks()).step_by(GROUP_BLOCKS as usize).map(Block) {
            rig.disk
                .media
                .apply(&Operation::write(block.offset(), noise(BLOCK)))
                .expect("memory does not fail");
        }
        (folder.load_time, folder.sync_time) = (speed.load_time, speed.sync_time);
        let mut rig = rig.with_checksums(folder, Stripes::DEFAULT, Protect::default()).0;
        if updates == Updates::Instant {
            // As at an unmount.
            rig.engine.with_checksummed(rig.now, |volume| volume.wind_down(rig.now));
        }
        rig
    }

    pub fn first_pass_without_checksums(&self) -> Span {
        let mut rig = self.plain(Settings::default(), false);
        while rig.passes() == 0 {
            rig.step(Some(rig.now + Span::millis(100)));
        }
        rig.now - Time(0)
    }
}

pub fn protection(rig: &Rig) -> Protection {
    rig.engine
        .volume
        .downcast::<ChecksummedVolume>()
        .map(|volume| volume.protection(rig.now))
        .unwrap_or_default()
}

/// The means over time of the shares of a disk whose parity is stale, and that are being written.
#[derive(Default)]
pub struct Shares {
    totals: (f64, f64),
    samples: u32,
}

impl Shares {
    /// Call it at every step. It takes one sample for each second that has passed.
    pub fn sample(&mut self, rig: &Rig) {
        while rig.now >= Time(0) + Span::secs(self.samples.into()) {
            let (protection, size) = (protection(rig), rig.engine.size());
            self.totals = (
                self.totals.0 + protection.stale / size,
                self.totals.1 + protection.being_written / size,
            );
            self.samples += 1;
        }
    }

    pub fn stale(&self) -> f64 {
        self.totals.0 / f64::from(self.samples.max(1))
    }

    pub fn being_written(&self) -> f64 {
        self.totals.1 / f64::from(self.samples.max(1))
    }
}
