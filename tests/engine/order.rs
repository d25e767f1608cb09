//! The foreground: its orders, its depth and its bounds.

use lullfs::sched::{Depth, Order};
use lullfs::sim::load::{self, Access, Closed};

use super::*;

fn served_order(order: Order, mebibytes: &[u64]) -> Vec<u64> {
    let policy = Policy { order, depth: Depth::Fixed(1), ..Policy::default() };
    let mut rig = Rig::new(desktop(Size::gib(1)), no_scrub(policy), false, 1);
    rig.call(read(500 << 20, 4096)).unwrap();
    let ids: Vec<_> = mebibytes.iter().map(|at| rig.submit(read(at << 20, 4096))).collect();
    rig.rest(Span::secs(1));
    let place = |id| mebibytes[ids.iter().position(|other| *other == id).unwrap()];
    std::iter::from_fn(|| rig.poll_reply()).map(|(id, _)| place(id)).collect()
}

#[test]
fn orders_by_address_do_what_their_names_say() {
    let arrivals = [900, 100, 480, 600, 400];
    assert_eq!(served_order(Order::Fcfs, &arrivals), arrivals);
    assert_eq!(served_order(Order::CLook, &arrivals), [600, 900, 100, 400, 480]);
    assert_eq!(served_order(Order::Sstf, &arrivals), [480, 400, 600, 900, 100]);
}

#[test]
fn positioning_time_order_matches_the_drives_own_queue_with_two_in_flight() {
    let size = Size::gib(4);
    let run = |order, calibrated| {
        // With no background work, lullfs would leave the order to the drive.
        let depth = if calibrated { Depth::Fixed(2) } else { Depth::Auto };
        let policy = Policy { order, depth, ..Policy::default() };
        let mut rig = Rig::new(desktop(size), no_scrub(policy), calibrated, 1);
        let mut load = load::busy(Time(0), size, 1);
        rig.run_for(&mut load, Span::secs(2));
        rig.disk.tally.deepest_queue = 0;
        (rig.run_for(&mut load, Span::secs(60)).requests as f64, rig.disk.tally.deepest_queue)
    };
    let (bare, deepest) = run(Order::Sptf, false);
    let [sptf, weighted, sstf, fcfs] =
        [Order::Sptf, Order::SptfSw(60), Order::Sstf, Order::Fcfs].map(|order| run(order, true));
    assert!(deepest > 5 && sptf.1 == 2, "{deepest} {sptf:?}");
    assert!(sptf.0 > 0.97 * bare && sptf.0 > weighted.0 && weighted.0 > sstf.0 && sstf.0 > fcfs.0);
}

#[test]
fn adjacent_requests_go_as_one_command() {
    let policy = Policy { depth: Depth::Fixed(2), ..Policy::default() };
    let mut rig = Rig::new(desktop(Size::mib(64)), no_scrub(policy), false, 1);
    for block in [3, 1, 2, 0, 4] {
        rig.submit(write(block * 4096, vec![0; 4096]));
    }
    rig.rest(Span::secs(1));
    assert_eq!((rig.disk.tally.commands, rig.disk.tally.written), (1, Size::kib(20)));
}

#[test]
fn without_a_profile_background_work_shares_the_drive_with_one_request() {
    let size = Size::gib(4);
    let mut rig = Rig::new(desktop(size), Settings::default(), false, 1);

    rig.poll = Box::new(move |engine, now| {
        let command = engine.poll_command(now)?;
        let overview = engine.scheduler.overview();
        assert!(overview.in_flight <= overview.depth);
        Some(command)
    });
    rig.run_for(&mut load::busy(Time(0), size, 1), Span::secs(30));
    assert!(scrub(&rig).bytes_from.forced > 0);
}

/// The response of one far request, sent while 32 clients stream through the disk's start.
fn beside_a_stream(calibrated: bool, stream_writes: bool, request: Request) -> Span {
    let size = Size::gib(4);
    let mut rig = Rig::new(desktop(size), no_scrub(Policy::default()), calibrated, 1);
    rig.run_for(&mut load::half(Time(0), size, 1), Span::secs(2));
    let len = Size::kib(256);
    let mut stream = (0..).map(|index| Access {
        writes: stream_writes,
        offset: VolumeOffset(index * len.0),
        len,
    });
    rig.run_for(&mut Closed::new(rig.now, 32, Span::ZERO, &mut stream), Span::millis(200));
    let mut feed = |rig: &mut Rig| {
        let offset = stream.next().unwrap().offset.0;
        rig.submit(if stream_writes {
            write(offset, vec![0; 256 << 10])
        } else {
            read(offset, len.0)
        })
    };
    for _ in 0..32 {
        feed(&mut rig);
    }
    rig.step(None);
    let (sent, far) = (rig.now, rig.submit(request));
    loop {
        rig.step(None);
        while let Some((id, _)) = rig.poll_reply() {
            if id == far {
                return rig.now - sent;
            }
            feed(&mut rig);
        }
    }
}

#[test]
fn write_back_does_not_starve_a_read() {
    for calibrated in [false, true] {
        let waited = beside_a_stream(calibrated, true, read(4000 << 20, 4096));
        assert!(waited < Span::millis(120), "{waited:?}");
    }
}

#[test]
fn a_stream_holds_no_request_back_for_much_more_than_its_patience() {
    for calibrated in [false, true] {
        let read = beside_a_stream(calibrated, false, read(4000 << 20, 4096));
        let write = beside_a_stream(calibrated, false, write(4000 << 20, vec![0; 4096]));
        assert!(read < Span::millis(450) && write < Span::millis(1150), "{read:?} {write:?}");
    }
}
