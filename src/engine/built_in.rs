//! Shorthands for the volumes and tasks that lullfs comes with. The rest of the engine names none
//! of them, and a new one needs nothing here.

use super::status::DamageReport;
use super::{CannotGrow, Engine};
use crate::drive::DeviceShape;
use crate::task::stream::Streams;
use crate::task::{DamageRecord, Handle, News, ReadBack, Scrub};
use crate::units::{BlockRange, Size, Time};
use crate::volume::checksums::{ChecksummedVolume, Opened, Order, Settings, Standing};

/// How a volume is to be protected.
#[derive(Debug, Default)]
pub struct Protect {
    /// Only for a plain volume.
    pub checksums: Option<Opened>,
    /// The buffer of `verify_writes`, if it is on.
    pub verifies_writes: Option<Size>,
    pub settings: Settings,
    /// Whether listed mismatches can be read, where there are no checksums.
    pub ignores_damage: bool,
}

impl Engine {
    pub fn protected(mut self, now: Time, protect: Protect) -> Self {
        self.protect(now, protect);
        self
    }

    /// It must come after `with_volume`, and before any request.
    pub fn protect(&mut self, now: Time, protect: Protect) {
        let Protect { checksums, verifies_writes, settings, ignores_damage } = protect;
        if let Some(buffer) = verifies_writes {
            self.add_task(now, |cx| Box::new(ReadBack::open(buffer, cx)));
        }
        let has_checksums = checksums.is_some();
        let have_lapsed = checksums.as_ref().is_some_and(|opened| opened.has_lapsed);
        let holds_damage = !ignores_damage && self.task::<DamageRecord>().has_mismatches();
        let is_needed = has_checksums || holds_damage || verifies_writes.is_some();
        if !is_needed || self.volume.checks_reads() {
            return;
        }
        let volume = ChecksummedVolume::new(now, checksums, settings, &mut self.scheduler);
        let are_blank = has_checksums
            && volume.protection(now).protected == Size::ZERO
            && volume.in_doubt(Standing::Unchecked).is_empty();
        self.volume = Box::new(volume);
        self.tell(now, &News::VolumeOpened);
        self.with_task(now, |scrub: &mut Scrub, cx| {
            if scrub.note_checksums(are_blank, have_lapsed, cx)
                && let Some(volume) = cx.volume.downcast_mut::<ChecksummedVolume>()
            {
                volume.learn_the_unknown(&mut cx.scheduler.tasks);
            }
        });
    }

    /// Runs `work` on a checksummed volume, and then does all that follows from it.
    pub fn with_checksummed<T>(
        &mut self,
        now: Time,
        work: impl FnOnce(&mut ChecksummedVolume) -> T,
    ) -> Option<T> {
        let result = work(self.volume.downcast_mut()?);
        self.advance_volume(now);
        Some(result)
    }

    /// Every damaged range.
    pub fn damage(&self) -> Vec<DamageReport> {
        self.task::<DamageRecord>().reports(&*self.volume).collect()
    }

    /// What has cost protection since the mount.
    pub fn integrity_warnings(&self) -> &[String] {
        self.task::<DamageRecord>().warnings()
    }

    /// Begins to carry out `order` on all known damage. `Volume::is_repairing` tells when it is over.
    pub fn repair(&mut self, now: Time, order: Order) {
        self.with_task(now, |damage: &mut DamageRecord, cx| damage.repair(order, cx));
    }

    /// Takes up the larger `size` of the device, or changes nothing.
    pub fn grow(&mut self, now: Time, size: Size) -> Result<(), CannotGrow> {
        // A mirror's target has the old size.
        if self.task::<Streams>().is_copying() {
            return Err(CannotGrow::Until("the mirror is finished or cancelled"));
        }
        let (old, shape) =
            (self.scheduler.tasks.disk(), DeviceShape { size, ..self.scheduler.shape() });
        self.volume.grow(now, shape)?;
        self.scheduler.grow(shape);
        let added = BlockRange::new(old.end, self.scheduler.tasks.disk().end);
        self.tell(now, &News::Grown(added));
        self.change_passes(now, |passes, cx| passes.note_growth(added, cx));
        if let Some(volume) = self.volume.downcast_mut::<ChecksummedVolume>() {
            volume.learn_the_unknown(&mut self.scheduler.tasks);
        }
        self.advance_volume(now);
        Ok(())
    }

    pub fn streams(&mut self) -> Handle<'_, Streams> {
        self.handle()
    }
}
