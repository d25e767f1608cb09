//! Every time here is worked out by hand, on a disk with round numbers.
//!
//! A turn takes 10,000 µs. The outer ten cylinders have two tracks of 1,000 sectors, so a sector
//! takes 10 µs; the inner ten have 500. Cylinder c starts at c/2 turns, and its second track 0.2
//! later. A head switch takes 1,000 µs, and a seek 1,500 µs plus 500 for each cylinder.

use rustix::io::Errno;

use super::*;
use crate::drive::geometry::{Cylinders, SeekCurve};
use crate::drive::{Command, CommandId, Completion, DeviceShape, Operation, Outcome};
use crate::units::{DeviceOffset, Extent, Size, Span, Time, Turns};

fn sectors(count: u64) -> Size {
    Size(count * 512)
}

fn extent(first: u64, count: u64) -> Extent {
    Extent::new(DeviceOffset(first * 512), sectors(count))
}

fn read(first: u64, count: u64) -> Operation {
    Operation::Read(extent(first, count))
}

fn write(first: u64, count: u64) -> Operation {
    Operation::write(extent(first, count).start, vec![7; sectors(count).as_usize()].into())
}

fn seek_curve(head_switch: i64) -> SeekCurve {
    let points = [(0.0, head_switch), (1.0, 2000), (19.0, 11_000)];
    let points = points.map(|(distance, micros)| (Cylinders(distance), Span::micros(micros)));
    points.to_vec().try_into().unwrap()
}

/// No cache, no noise, no overhead and no reordering.
fn bare() -> DiskSpec {
    let shape = DeviceShape { size: sectors(30_000), sector: sectors(1) };
    let zoning = Zoning {
        surfaces: 2,
        zones: 2,
        outer_track: sectors(1000),
        inner_track: sectors(500),
        taper: 1.0,
        track_skew: Turns(0.2),
        cylinder_skew: Turns(0.3),
    };
    DiskSpec {
        shape,
        period: Span::millis(10),
        layout: zoning.layout(shape),
        seek: seek_curve(1000),
        write_settle: Span::ZERO,
        overhead: Span::ZERO,
        bus_per_mib: Span::ZERO,
        look_ahead: Size::ZERO,
        cache_segments: 0,
        write_cache: Size::ZERO,
        firmware: Firmware::default(),
        zero_latency: false,
        queue: QueueOrder::Arrival,
        noise: Noise::default(),
    }
}

/// Two segments, and a bus that moves a sector in 1 µs.
fn cached(look_ahead: u64) -> DiskSpec {
    let bus_per_mib = Span::micros(2048);
    DiskSpec { look_ahead: sectors(look_ahead), cache_segments: 2, bus_per_mib, ..bare() }
}

/// A disk whose clock reads zero with the head at the start of sector 0. Times are in µs.
struct Clocked {
    disk: SimDisk,
    zero: Time,
    now: Time,
}

impl Clocked {
    fn new(spec: DiskSpec) -> Self {
        let disk = SimDisk::new(spec, Media::memory(), 1);
        let mut clocked = Self { disk, zero: Time(0), now: Time(0) };
        // A write leaves nothing in the read cache, and this one ends where the track starts.
        clocked.ends(write(999, 1));
        clocked.ends(Operation::Flush);
        Self { zero: clocked.now, ..clocked }
    }

    fn at(&mut self, micros: i64) -> &mut Self {
        self.now = self.zero + Span::micros(micros);
        self
    }

    fn submit(&mut self, id: u64, operation: Operation) {
        self.disk.submit(self.now, Command { id: CommandId(id), operation });
    }

    fn next(&mut self) -> (Completion, i64) {
        loop {
            self.now = self.now.max(self.disk.next_event().expect("a command is outstanding"));
            if let Some(completion) = self.disk.poll_completion(self.now) {
                return (completion, ((self.now - self.zero).0 + 500) / 1000);
            }
        }
    }

    fn call(&mut self, operation: Operation) -> (Outcome, i64) {
        self.submit(0, operation);
        let (completion, end) = self.next();
        (completion.outcome, end)
    }

    fn ends(&mut self, operation: Operation) -> i64 {
        let (outcome, end) = self.call(operation);
        outcome.expect("the command is sound");
        end
    }

    /// Submits them at once. Returns their indexes and ends, in the order of completion.
    fn together<const COUNT: usize>(&mut self, all: [Operation; COUNT]) -> [(u64, i64); COUNT] {
        (0..).zip(all).for_each(|(id, operation)| self.submit(id, operation));
        [(); COUNT].map(|()| self.next()).map(|(completion, end)| (completion.id.0, end))
    }
}

#[test]
fn a_read_waits_for_its_sector_to_come_round() {
    let mut disk = Clocked::new(bare());
    assert_eq!(disk.ends(read(300, 10)), 3100);
    assert_eq!(disk.ends(read(300, 10)), 13_100);
    assert_eq!(disk.at(15_000).ends(read(500, 10)), 15_100);
    assert_eq!(disk.at(25_020).ends(read(500, 10)), 35_100);
}

#[test]
fn a_sector_that_passes_during_the_seek_costs_a_turn() {
    // Cylinder 5 is 4,000 µs away and starts at half a turn, so the head lands on sector 10,900.
    assert_eq!(Clocked::new(bare()).ends(read(10_901, 10)), 4110);
    assert_eq!(Clocked::new(bare()).ends(read(10_899, 10)), 14_090);
    let settling = || Clocked::new(DiskSpec { write_settle: Span::micros(500), ..bare() });
    assert_eq!(settling().ends(read(10_949, 10)), 4590);
    assert_eq!(settling().ends(write(10_949, 10)), 14_590);
    assert_eq!(settling().ends(write(10_951, 10)), 4610);
}

#[test]
fn the_inner_zone_streams_at_half_the_rate_of_the_outer() {
    // Four cylinders are eight turns, four track skews and three cylinder skews.
    assert_eq!(Clocked::new(bare()).ends(read(0, 8000)), 97_000);
    // The seek to cylinder 10 ends at 6,500, and its first sector comes at 10,000.
    assert_eq!(Clocked::new(bare()).ends(read(20_000, 4000)), 10_000 + 97_000);
}

#[test]
fn skew_hides_a_head_switch_unless_the_switch_is_longer() {
    assert_eq!(Clocked::new(bare()).ends(read(990, 20)), 10_000 + 2000 + 100);
    assert_eq!(Clocked::new(bare()).ends(read(1990, 20)), 2000 + 3000 + 100);
    let slow = DiskSpec { seek: seek_curve(2100), ..bare() };
    assert_eq!(Clocked::new(slow).ends(read(990, 20)), 10_000 + 12_000 + 100);
}

#[test]
fn overhead_costs_a_turn_between_adjacent_reads_unless_both_are_queued() {
    let spec = DiskSpec { overhead: Span::micros(200), ..bare() };
    let mut disk = Clocked::new(spec.clone());
    // The flush that set the clock took 200 µs too, so the platter is that far ahead.
    assert_eq!([disk.ends(read(100, 100)), disk.ends(read(200, 100))], [1800, 12_800]);
    assert_eq!(
        Clocked::new(spec).together([read(100, 100), read(200, 100)]),
        [(0, 1800), (1, 2800)]
    );
}

#[test]
fn look_ahead_serves_what_it_has_read_and_streams_the_rest() {
    let mut disk = Clocked::new(cached(200));
    assert_eq!(disk.ends(read(0, 10)), 100);
    assert_eq!(disk.at(1100).ends(read(10, 50)), 1150);
    assert_eq!(disk.ends(read(60, 140)), 2000);
}

#[test]
fn look_ahead_stops_at_its_limit() {
    for (first, end) in [(200, 5010), (220, 12_300)] {
        let mut disk = Clocked::new(cached(200));
        disk.ends(read(0, 10));
        assert_eq!(disk.at(5000).ends(read(first, 10)), end);
    }
}

#[test]
fn look_ahead_yields_at_once_to_a_seek_and_keeps_what_it_had() {
    let mut disk = Clocked::new(cached(200));
    disk.ends(read(0, 10));
    // It has reached sector 60. Had it gone on to 210, the seek would have ended at 6,100.
    assert_eq!(disk.at(605).ends(read(10_000, 10)), 5100);
    assert_eq!(disk.ends(read(50, 10)), 5110);
    assert_eq!(disk.ends(read(60, 10)), 10_700);
}

#[test]
fn the_cache_drops_its_oldest_segment_and_whatever_is_written() {
    let mut disk = Clocked::new(cached(0));
    assert_eq!([100, 200, 300].map(|first| disk.ends(read(first, 10))), [1100, 2100, 3100]);
    assert_eq!([200, 300, 100].map(|first| disk.ends(read(first, 10))), [3110, 3120, 11_100]);
    assert_eq!(disk.ends(write(305, 1)), 13_060);
    assert_eq!([100, 300].map(|first| disk.ends(read(first, 10))), [13_070, 23_100]);
}

#[test]
fn a_cached_write_ends_with_the_bus_and_a_flush_with_the_platter() {
    let caching = || Clocked::new(DiskSpec { write_cache: sectors(20), ..cached(0) });
    let mut disk = caching();
    assert_eq!([disk.ends(write(500, 10)), disk.ends(Operation::Flush)], [10, 5100]);
    // The third write waits until the nearer of the first two has made room.
    let all = [write(500, 10), write(300, 10), write(700, 10), Operation::Flush];
    assert_eq!(caching().together(all), [(0, 10), (1, 20), (2, 3100), (3, 7100)]);
    assert_eq!(caching().ends(write(500, 21)), 5210);
    let mut idle = caching();
    idle.ends(write(500, 10));
    assert_eq!(idle.at(6000).ends(Operation::Flush), 6000);
}

#[test]
fn zero_latency_access_reads_within_one_track_in_at_most_a_turn() {
    for (first, count, with, without) in
        [(0, 1000, 13_000, 20_000), (200, 200, 13_000, 14_000), (400, 100, 5000, 5000)]
    {
        let end = |zero_latency| {
            Clocked::new(DiskSpec { zero_latency, ..bare() }).at(3000).ends(read(first, count))
        };
        assert_eq!((end(true), end(false)), (with, without), "{count} from {first}");
    }
    let mut disk = Clocked::new(DiskSpec { zero_latency: true, ..bare() });
    assert_eq!(disk.at(3000).ends(read(0, 1001)), 22_010);
}

#[test]
fn the_queue_is_served_by_shortest_positioning_or_by_arrival() {
    let order = |queue| {
        let all = [read(0, 10), read(700, 10), read(10_000, 10), read(50, 10)];
        Clocked::new(DiskSpec { queue, ..bare() }).together(all)
    };
    // The read on cylinder 5 is reached before sector 700 of this track comes round.
    assert_eq!(
        order(QueueOrder::ShortestPositioning),
        [(0, 100), (3, 600), (2, 5100), (1, 17_100)]
    );
    assert_eq!(order(QueueOrder::Arrival), [(0, 100), (1, 7100), (2, 15_100), (3, 20_600)]);
}

#[test]
fn a_far_command_goes_next_once_it_has_waited_a_second() {
    const FAR: u64 = u64::MAX;
    let mut disk = Clocked::new(DiskSpec { queue: QueueOrder::ShortestPositioning, ..bare() });
    // Reads of 1,000 µs go round and round the first track, the next always under the head.
    let near = |index: u64| read(index % 10 * 100, 100);
    (0..3).for_each(|index| disk.submit(index, near(index)));
    disk.at(500).submit(FAR, read(10_100, 10));
    let end = (3..2000).find_map(|index| {
        let (completion, end) = disk.next();
        disk.submit(index, near(index));
        (completion.id.0 == FAR).then_some(end)
    });
    // It starts at 1,001,000, seeks for 4,000 and finds its sector at 0.6 of the turn.
    assert_eq!(end, Some(1_006_100));
}

#[test]
fn completions_are_reported_late_and_never_early() {
    const READS: i64 = 4000;
    let mut disk = Clocked::new(bare());
    let (jitter, late) = (Span::micros(10), Span::micros(200));
    disk.disk.spec.noise = Noise { jitter, late, late_share: 0.1, ..Noise::default() };
    let delays: Vec<i64> =
        (0..READS).map(|turn| disk.ends(read(500, 10)) - (turn * 10_000 + 5100)).collect();
    assert_eq!(delays.iter().min(), Some(&0));
    // 10 + 0.1 * 200, with a standard error of 1.4.
    let mean = delays.iter().sum::<i64>() / READS;
    assert!((25..35).contains(&mean), "{mean}");
}

#[test]
fn a_bad_sector_fails_after_seven_seconds_until_it_is_written() {
    let mut disk = Clocked::new(bare());
    disk.disk.spoil(extent(100, 10));
    assert_eq!(disk.call(read(95, 10)), (Err(Errno::IO), 1050 + 7_000_000));
    disk.ends(write(103, 4));
    let readable = (99..=110).filter(|first| disk.call(read(*first, 1)).0.is_ok());
    assert_eq!(readable.collect::<Vec<_>>(), [99, 103, 104, 105, 106, 110]);
    assert_eq!(disk.disk.tally.failed_reads, 1 + 6);
}

#[test]
fn a_vanished_device_fails_everything_at_once_and_changes_nothing() {
    let mut disk = Clocked::new(bare());
    disk.disk.fail_all(Some(Errno::NODEV));
    for operation in [read(0, 1), write(0, 1), Operation::Flush] {
        assert_eq!(disk.call(operation), (Err(Errno::NODEV), 0));
    }
    disk.disk.fail_all(None);
    assert_eq!(disk.call(read(0, 1)), (Ok(vec![0; 512].into()), 10));
}

#[test]
fn empty_unaligned_and_outlying_commands_are_refused() {
    let mut disk = Clocked::new(bare());
    let unaligned = Operation::Read(Extent::new(DeviceOffset(1), sectors(1)));
    for operation in [read(0, 0), unaligned, read(29_999, 2), write(30_000, 1)] {
        assert_eq!(disk.call(operation), (Err(Errno::INVAL), 0));
    }
    assert!(disk.call(read(29_999, 1)).0.is_ok());
}

#[test]
fn memory_keeps_writes_across_blocks_and_zeroes_only_what_is_asked() {
    let mut disk = Clocked::new(bare());
    disk.ends(write(6, 12));
    disk.ends(Operation::Zero(extent(7, 2)));
    let expected = [(1, 0), (1, 7), (2, 0), (9, 7), (1, 0)];
    let expected = expected.map(|(count, byte)| vec![byte; count * 512]).concat();
    assert_eq!(disk.call(read(5, 14)).0, Ok(expected.into()));
}

fn caching(firmware: Firmware) -> Clocked {
    Clocked::new(DiskSpec { write_cache: sectors(100), firmware, ..cached(0) })
}

#[test]
fn a_power_cut_loses_what_is_only_in_the_write_cache() {
    let mut disk = caching(Firmware { destage: Destage::Bursts, ..Firmware::default() });
    let nines = Operation::write(DeviceOffset(0), vec![9; 512].into());
    disk.together([nines, Operation::Flush, write(0, 4), write(2, 3)]);
    let firsts = |disk: &mut Clocked| -> Vec<u8> {
        disk.call(read(0, 5)).0.unwrap().iter().step_by(512).copied().collect()
    };
    assert_eq!(firsts(&mut disk), [7; 5]);
    disk.disk.cut_power(disk.now);
    assert_eq!(firsts(&mut disk), [9, 0, 0, 0, 0]);
}

#[test]
fn each_destaging_policy_has_its_own_moment() {
    let with = |destage| caching(Firmware { destage, ..Firmware::default() });
    // The write lies on the way to the read, but only one policy takes it then.
    let all = || [write(300, 10), read(500, 10), Operation::Flush];
    let flushed = Destage::ALL.map(|destage| with(destage).together(all())[2].1);
    assert_eq!(flushed, [13_100, 5100, 13_100]);
    for (pause, end) in [(500_000, 503_100), (1_100_000, 1_100_000)] {
        let mut disk = with(Destage::Bursts);
        disk.ends(write(300, 10));
        assert_eq!(disk.at(pause).ends(Operation::Flush), end);
    }
}

#[test]
fn a_cached_write_need_not_wait_for_the_head() {
    let mut disk = caching(Firmware { caches_while_busy: true, ..Firmware::default() });
    disk.submit(1, read(900, 10));
    assert_eq!(disk.at(1000).ends(write(300, 10)), 1010);
    assert_eq!(disk.next().1, 9100);
}

#[test]
fn an_idle_drive_scans_and_then_parks() {
    let (media_scan, parking) = (Some(Firmware::MEDIA_SCAN), Some(Firmware::PARKING));
    let end = |pause| {
        let mut disk = caching(Firmware { media_scan, parking, ..Firmware::default() });
        (disk.at(pause).ends(read(100, 10)) - pause, disk.disk.tally.unparkings)
    };
    // The scan finishes its second track, and the head is then a cylinder away.
    let ends = [400_000, 515_000, 130_000_000].map(end);
    assert_eq!(ends, [(1100, 0), (16_100, 0), (401_100, 1)]);
}

/// How many random 4 KiB accesses Nearline does in a second, one at a time and with no write cache.
fn nearline_rate(firmware: Firmware, access: fn(u64, u64) -> Operation, count: u32) -> f64 {
    let shape = DeviceShape { size: Size::gib(16), sector: sectors(1) };
    let (mut disk, mut random) = (
        Clocked::new(DiskSpec { firmware, write_cache: Size::ZERO, ..DiskSpec::nearline(shape) }),
        fastrand::Rng::with_seed(1),
    );
    let ends = (0..count).map(|_| disk.ends(access(8 * random.u64(..shape.size.blocks()), 8)));
    1e6 * f64::from(count) / ends.fold(0, i64::max) as f64
}

#[test]
fn nearline_has_the_rates_of_the_drives_that_it_follows() {
    let with = |media_cache| Firmware { media_cache, ..Firmware::default() };
    let reads = nearline_rate(with(None), read, 1000);
    assert!((78.0..90.0).contains(&reads), "{reads}");
    let cached = nearline_rate(with(Some(MediaCacheSpec::CONVENTIONAL)), write, 1000);
    assert!((240.0..280.0).contains(&cached), "{cached}");
    let full = MediaCacheSpec { entries: 1, ..MediaCacheSpec::SHINGLED };
    let shingled = nearline_rate(with(Some(full)), write, 100);
    assert!((3.0..5.0).contains(&shingled), "{shingled}");
}
