//! Block streams and the copy, beside a plain array of what the volume should hold.

mod copy;
mod failing;
mod units;

use fastrand::Rng;
use lullfs::drive::Profile;
use lullfs::engine::{Engine, Request, Saved};
use lullfs::sched::Policy;
use lullfs::sim::{Media, Rig, SimDisk};
use lullfs::task::stream::{Content, Delivery, Order, StreamId};
use lullfs::units::{DeviceOffset, Extent, Size, Span, Time, VolumeOffset};
use lullfs::volume::log::{self, Log, Superblock, Tuning};

use crate::{desktop, no_scrub, read, write};

const DEVICE: Size = Size::mib(48);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Plain,
    /// Its cache holds few of the map's pages, so that streams must read them.
    Log,
}

struct Bed {
    rig: Rig,
    model: Vec<u8>,
    random: Rng,
}

impl Bed {
    /// Its first three quarters hold data. A plain volume ends within a block.
    fn new(kind: Kind, seed: u64) -> Self {
        let spec = desktop(DEVICE + Size(if kind == Kind::Plain { 1536 } else { 0 }));
        let profile = seed.is_multiple_of(2).then(|| Profile::of_simulated(&spec));
        let settings = no_scrub(Policy::default());
        let mut engine = Engine::new(Time(0), spec.shape, settings, profile, Saved::default());
        let mut media = Media::memory();
        if kind == Kind::Log {
            let mut perform = |operation| media.apply(&operation);
            log::format(&mut perform, Superblock::for_device(DEVICE, 1).unwrap()).unwrap();
            let tuning = Tuning { cache_pages: 2, dirty_pages: 2, ..Tuning::default() };
            let (log, _) = Log::open(&mut perform, spec.shape, tuning, true).unwrap();
            engine = engine.with_volume(Time(0), log);
        }
        let model = vec![0; engine.size().as_usize()];
        let rig = Rig::of(engine, SimDisk::new(spec, media, seed));
        let mut bed = Self { rig, model, random: Rng::with_seed(seed) };
        for offset in (0..bed.size() * 3 / 4).step_by(1 << 20) {
            bed.write(offset, 1 << 20);
        }
        bed.rig.call(Request::Flush).unwrap();
        bed
    }

    fn size(&self) -> u64 {
        self.model.len() as u64
    }

    fn noise(&mut self, length: u64) -> Vec<u8> {
        let mut data = vec![0; length as usize];
        self.random.fill(&mut data);
        data
    }

    fn write(&mut self, offset: u64, length: u64) {
        let data = self.noise(length);
        self.model[offset as usize..][..data.len()].copy_from_slice(&data);
        self.rig.call(write(offset, data)).unwrap();
    }

    /// A read, a write or a zeroing in the first `span` bytes. Most are of whole blocks.
    fn any_request(&mut self, span: u64) -> Request {
        let grain = if self.random.u8(..8) == 0 { 1 } else { 4096 };
        let length = self.random.u64(1..=(256 << 10) / grain) * grain;
        let offset = self.random.u64(..=(span - length) / grain) * grain;
        match self.random.u8(..8) {
            0 => Request::Zero { offset: VolumeOffset(offset), len: Size(length) },
            1..=2 => read(offset, length),
            _ => write(offset, self.noise(length)),
        }
    }

    fn open(&mut self) -> StreamId {
        self.rig.engine.streams().open(self.rig.now, false)
    }

    fn order(&mut self, id: StreamId, order: Order) {
        self.rig.engine.streams().order(self.rig.now, id, order).unwrap();
    }

    /// All deliveries up to the `ends`th `Ended`, on an otherwise idle disk.
    fn drain(&mut self, id: StreamId, ends: usize) -> Vec<Delivery> {
        let (mut all, mut ended) = (Vec::new(), 0);
        for _ in 0..20_000 {
            let deliveries = self.rig.engine.streams().take_deliveries(id);
            ended += deliveries.iter().filter(|own| matches!(own, Delivery::Ended { .. })).count();
            all.extend(deliveries);
            if ended >= ends {
                return all;
            }
            self.rig.rest(Span::millis(20));
        }
        panic!("the stream is stuck: {:?}", self.rig.engine.streams().report(id));
    }

    /// Where the device holds the volume's block at `offset`.
    fn place_of(&self, offset: u64) -> Extent {
        let Media::Memory(blocks) = &self.rig.disk.media else { unreachable!() };
        let bytes = &self.model[offset as usize..][..4096];
        let (block, _) = blocks.iter().find(|(_, own)| own[..] == *bytes).unwrap();
        Extent::new(DeviceOffset(block.offset().0), Size(4096))
    }
}

fn bytes_of(content: &Content) -> Vec<u8> {
    match content {
        Content::Data(data) => data.to_vec(),
        Content::Zeros(length) => vec![0; *length as usize],
        Content::Unreadable(_) => panic!("nothing here is unreadable"),
    }
}
