//! `registering`: the processor time of many small registrations, as a scanner makes them.

use std::time::Instant;

use lullfs::engine::Settings;
use lullfs::sim::Rig;
use lullfs::task::stream::{Delivery, Order, Registration};
use lullfs::units::{BLOCK, Size};
use serde::Serialize;

use crate::pass::large_desktop;
use crate::report::Report;

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, value_delimiter = ',', default_value = "1000,10000,100000",
        value_parser = clap::value_parser!(u32).range(1..=1 << 18))]
    count: Vec<u32>,
}

#[derive(Serialize)]
struct Row {
    registrations: u32,
    register_microseconds_each: f64,
    /// With the scheduler's work and the simulated disk's.
    deliver_microseconds_each: f64,
}

fn measure(count: u32) -> anyhow::Result<Row> {
    let (size, settings) = (Size::gib(1024), Settings { scrub: None, ..Settings::default() });
    let mut rig = Rig::new(large_desktop(size), settings, false, 1);
    let (id, mut random) = (rig.engine.streams().open(rig.now, false), fastrand::Rng::with_seed(1));
    let each = |start: Instant| start.elapsed().as_secs_f64() * 1e6 / f64::from(count);
    let start = Instant::now();
    for tag in 0..count.into() {
        let offset = random.u64(..size.blocks() - 8) * BLOCK.0;
        let wanted = Registration::range(tag, offset..offset + random.u64(1..=32 << 10), BLOCK.0);
        rig.engine.streams().order(rig.now, id, Order::Read(wanted))?;
    }
    let (register_microseconds_each, start, mut left) =
        (each(start), Instant::now(), count as usize);
    while left > 0 {
        anyhow::ensure!(rig.step(None), "the stream is stuck");
        let deliveries = rig.engine.streams().take_deliveries(id);
        left -= deliveries.iter().filter(|own| matches!(own, Delivery::Ended { .. })).count();
    }
    Ok(Row {
        registrations: count,
        register_microseconds_each,
        deliver_microseconds_each: each(start),
    })
}

impl Options {
    pub fn run(self) -> anyhow::Result<Report> {
        let rows = self.count.into_iter().map(measure).collect::<anyhow::Result<Vec<_>>>()?;
        let method = "Ranges of up to 32 KiB, scattered over a simulated idle 1 TiB Desktop, all registered at \
            once with one stream. The disk runs in virtual time; the times are this machine's.";
        Ok(Report::new(method).table("registrations", &rows))
    }
}
