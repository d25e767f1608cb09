//! The scrub: its passes, its controls, its memory and the damage that it finds.

use lullfs::engine::status::TaskState;
use lullfs::engine::{Notice, Progress};
use lullfs::sim::load;
use lullfs::task::{Control, PassEnd};
use lullfs::units::{DeviceOffset, Extent};
use rustix::io::Errno;

use super::*;

fn idle_rig(size: Size, period: Option<Span>) -> Rig {
    Rig::new(desktop(size), Settings { scrub: period, ..Settings::default() }, false, 1)
}

fn damage(rig: &Rig) -> Vec<(u64, u64, bool)> {
    rig.engine
        .damage()
        .iter()
        .map(|report| (report.offset, report.length, report.repaired))
        .collect()
}

#[test]
fn a_pass_reads_every_byte_once_and_then_nothing_until_the_next_period() {
    let size = Size((64 << 20) + 1536);
    let mut rig = idle_rig(size, Some(HOUR));
    rig.rest(HOUR - Span::secs(1));
    assert_eq!((rig.passes(), rig.disk.tally.read, scrub(&rig).done_bytes), (1, size, size.0));
    assert_eq!(rig.engine.next_wake(), Some(Time(0) + HOUR));
    rig.rest(Span::secs(60));
    assert_eq!((rig.passes(), rig.disk.tally.read), (2, size + size));
}

#[test]
fn with_no_period_only_start_begins_a_pass() {
    let mut rig = idle_rig(Size::mib(16), None);
    rig.rest(HOUR);
    assert_eq!((rig.disk.tally.commands, rig.engine.next_wake()), (0, None));
    rig.control_scrub(Control::Start);
    rig.rest(HOUR);
    assert_eq!((rig.passes(), scrub(&rig).state), (1, TaskState::Idle));
}

#[test]
fn pause_holds_a_pass_past_its_period_and_cancel_drops_it() {
    let mut rig = idle_rig(Size::gib(1), Some(HOUR));
    rig.rest(Span::secs(2));
    rig.control_scrub(Control::Pause);
    rig.rest(Span::secs(1));
    let (done, commands) = (scrub(&rig).done_bytes, rig.disk.tally.commands);
    rig.rest(HOUR * 3.0);
    let status = scrub(&rig);
    assert_eq!((status.state, status.done_bytes, status.late), (TaskState::Paused, done, true));
    assert_eq!(rig.disk.tally.commands, commands);
    rig.control_scrub(Control::Start);
    rig.rest(Span::secs(1));
    assert!(scrub(&rig).done_bytes > done + (50 << 20), "it goes on, and does not start over");
    rig.control_scrub(Control::Cancel);
    rig.rest(Span::secs(60));
    let status = scrub(&rig);
    assert_eq!(
        (status.state, status.last_pass, status.passes),
        (TaskState::Idle, Some(PassEnd::Cancelled), 0)
    );
}

#[test]
fn a_new_engine_finishes_what_the_saves_leave() {
    let size = Size::gib(1);
    let mut rig = Rig::new(desktop(size), Settings::default(), true, 1);
    let (mut saved, mut load) = (Saved::default(), load::half(Time(0), size, 1));
    for _ in 0..3 {
        rig.run_for(&mut load, Span::secs(3));
        let save = rig.engine.take_save(false).unwrap();
        saved.record = save.record;
        match save.progress {
            Progress::Whole(set) => saved.remaining = set,
            Progress::Done(ranges) => {
                for range in ranges {
                    saved.remaining.remove(range);
                }
            }
        }
    }
    let done = scrub(&rig).done_bytes;
    assert_eq!(saved.remaining.count() * 4096, size.0 - done);
    let engine = Engine::new(Time(0), rig.disk.spec.shape, Settings::default(), None, saved);
    let mut rig = Rig::of(engine, SimDisk::new(desktop(size), Media::Blank, 2));
    assert_eq!(scrub(&rig).done_bytes, done);
    rig.rest(HOUR);
    assert_eq!((rig.passes(), scrub(&rig).done_bytes), (1, size.0));
    assert!(rig.disk.tally.read.0 < size.0 - done / 2);
}

#[test]
fn unreadable_ranges_are_narrowed_to_their_blocks_and_not_hammered() {
    let mut rig = idle_rig(Size::mib(64), Some(HOUR));
    for (offset, len) in
        [(0, 512), ((5 << 20) + 4000 / 512 * 512, 3 * 4096), ((64 << 20) - 512, 512)]
    {
        rig.disk.spoil(Extent::new(DeviceOffset(offset), Size(len)));
    }
    rig.rest(HOUR * 0.5);
    let expected = [(0, 4096, false), (5 << 20, 4 * 4096, false), ((64 << 20) - 4096, 4096, false)];
    assert_eq!((rig.passes(), damage(&rig)), (1, expected.into()));
    let first = rig.disk.tally.failed_reads;
    assert!(first <= 6 + 4, "{first} failed reads for six bad blocks in three places");
    rig.rest(HOUR);
    assert_eq!((rig.passes(), rig.disk.tally.failed_reads - first), (2, 6));
}

#[test]
fn damage_that_the_foreground_meets_is_recorded_and_a_rewrite_repairs_it() {
    let mut rig = idle_rig(Size::mib(64), None);
    rig.disk.spoil(Extent::new(DeviceOffset(40_960), Size(512)));
    assert_eq!(rig.call(read(0, 1 << 17)), Err(Errno::IO));
    rig.rest(Span::secs(30));
    assert_eq!(damage(&rig), [(40_960, 4096, false)]);
    rig.call(write(40_960, vec![0; 4096])).unwrap();
    rig.rest(Span::secs(15));
    assert_eq!(damage(&rig), [(40_960, 4096, true)]);
}

#[test]
fn a_vanished_device_stalls_the_pass_and_condemns_no_block() {
    let mut rig = idle_rig(Size::gib(1), Some(HOUR * 24.0));
    rig.rest(Span::secs(1));
    rig.disk.fail_all(Some(Errno::IO));
    let before = rig.disk.tally.commands;
    rig.rest(HOUR);
    let tries = rig.disk.tally.commands - before;
    assert!(tries < 150, "{tries}");
    assert!(scrub(&rig).stalled.unwrap().contains("fails every read"));
    assert!(rig.notices.contains(&Notice::DeviceFailing(Errno::IO)));
    rig.disk.fail_all(None);
    rig.rest(HOUR);
    assert_eq!((rig.passes(), damage(&rig)), (1, vec![]));
}

#[test]
fn a_disk_of_one_sector_is_scrubbed() {
    let mut rig = idle_rig(Size(512), Some(HOUR));
    rig.rest(Span::secs(1));
    assert_eq!((rig.passes(), rig.disk.tally.read, scrub(&rig).map), (1, Size(512), vec![100]));
}

#[test]
fn a_sleeping_disk_is_left_until_its_deadline_or_its_user_wakes_it() {
    for user_wakes_it in [false, true] {
        let mut rig = idle_rig(Size::gib(1), Some(HOUR));
        rig.rest(HOUR + Span::secs(1));
        assert_eq!(rig.notices.back(), Some(&Notice::PowerStateWanted));
        rig.engine.set_asleep(rig.now, true);
        let commands = rig.disk.tally.commands;
        rig.rest(HOUR * 0.9);
        assert_eq!(rig.disk.tally.commands, commands);
        assert!(scrub(&rig).stalled.unwrap().contains("asleep"));
        if user_wakes_it {
            rig.call(read(0, 4096)).unwrap();
        }
        rig.rest(if user_wakes_it { Span::secs(30) } else { HOUR * 0.1 - Span::secs(2) });
        assert_eq!(rig.passes(), 2);
    }
}

#[test]
fn foreign_traffic_holds_the_scrub_back_until_a_deadline_needs_its_share() {
    for (period, finishes) in [(HOUR * 24.0, false), (Span::secs(60), true)] {
        let mut rig = idle_rig(Size::mib(512), Some(period));
        while rig.now < Time(0) + Span::secs(59) {
            rig.engine.note_foreign_traffic(rig.now);
            rig.rest(Span::millis(200));
        }
        assert_eq!((rig.passes() == 1, rig.disk.tally.commands > 0), (finishes, finishes));
    }
}

#[test]
fn a_block_written_after_its_last_failure_is_not_condemned() {
    let mut rig = idle_rig(Size::mib(8), Some(HOUR));
    rig.disk.spoil(Extent::new(DeviceOffset(40_960), Size(512)));
    while rig.disk.tally.failed_reads < 2 {
        rig.step(None);
    }
    rig.control_scrub(Control::Pause);
    rig.rest(Span::secs(1));
    rig.call(write(40_960, vec![0; 4096])).unwrap();
    rig.control_scrub(Control::Resume);
    rig.rest(Span::secs(30));
    assert_eq!((rig.passes(), damage(&rig)), (1, vec![]));
}
