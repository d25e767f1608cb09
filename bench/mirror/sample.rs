//! `sample`: Figure 10 of "Towards Higher Disk Head Utilization", by Lumb et al., through a stream.

use lullfs::engine::Settings;
use lullfs::sched;
use lullfs::sim::{DiskSpec, Rig};
use lullfs::task::stream::{Delivery, Order, Registration};
use lullfs::text::parse_size;
use lullfs::units::Size;
use serde::Serialize;

use crate::pass::{MadeLoad, megabytes_per_second};
use crate::report::Report;

/// What the paper's text says of its figure: 4.9 MB/s for all of the disk, two fifths more for
/// 95% of it, and over 90 samples a day of 80% of 9.1 GB.
const PAPER_MB_PER_SECOND: [(u8, f64); 3] =
    [(100, 4.9), (95, 4.9 * 1.4), (80, 90.0 * 0.8 * 9100.0 / 86_400.0)];

#[derive(clap::Args)]
pub struct Options {
    /// The samples, as percentages of the disk.
    #[arg(long, value_delimiter = ',', default_value = "20,40,60,80,90,95,100",
        value_parser = clap::value_parser!(u8).range(1..=100))]
    percent: Vec<u8>,
    /// The foreground's order.
    #[arg(long, default_value = "clook")]
    order: sched::Order,
    #[arg(long, default_value = "4096", value_parser = parse_size)]
    unit: Size,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(Serialize)]
struct Row {
    sample_percent: u8,
    seconds: f64,
    mb_per_second: f64,
    paper_mb_per_second: Option<f64>,
    samples_per_day: f64,
    slowdown_percent: f64,
    /// Of the sample, what the foreground read anyway.
    shared_percent: f64,
}

impl Options {
    fn measure(&self, percent: u8) -> anyhow::Result<Row> {
        let (spec, order, seed) = (DiskSpec::atlas(), self.order, self.seed);
        let policy = crate::pass::gaps_alone(order);
        let new_rig = || Rig::new(spec.clone(), Settings { policy, scrub: None }, true, seed);
        let (mut rig, size) = (new_rig(), spec.shape.size);
        let id = rig.engine.streams().open(rig.now, false);
        let sample = Some(f64::from(percent) / 100.0);
        let wanted = Registration { sample, ..Registration::range(0, 0..size.0, self.unit.0) };
        rig.engine.streams().order(rig.now, id, Order::Read(wanted))?;
        let with = rig.run(&mut *MadeLoad::Oltp.on(size, seed), |rig, _| {
            rig.engine.streams().take_deliveries(id).contains(&Delivery::Ended { tag: 0 })
        });
        let without =
            new_rig().run(&mut *MadeLoad::Oltp.on(size, seed), |_, sent| sent >= with.requests);
        let (tally, seconds) = (rig.engine.streams().report(id).tally, with.elapsed.as_secs_f64());
        Ok(Row {
            sample_percent: percent,
            seconds,
            mb_per_second: megabytes_per_second(tally.total().0, with.elapsed),
            paper_mb_per_second: PAPER_MB_PER_SECOND
                .iter()
                .find(|own| own.0 == percent)
                .map(|own| own.1),
            samples_per_day: 86_400.0 / seconds,
            slowdown_percent: 100.0 * with.slowdown_against(&without),
            shared_percent: 100.0 * (tally.shared / tally.total()),
        })
    }

    pub fn run(self) -> anyhow::Result<Report> {
        let rows = self.percent.iter().map(|percent| self.measure(*percent));
        let method = "A stream that ends at any so much of the disk, read in rotational gaps alone, under the \
            transaction load of Lumb et al., on a simulated Atlas with noise, in virtual time. Each rate is a mean \
            over the whole sample. The paper's rates are worked out from its text.";
        Ok(Report::new(method).table("samples", &rows.collect::<anyhow::Result<Vec<_>>>()?))
    }
}
