use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use lullfs::drive::Operation;
use lullfs::engine::{Request, Settings};
use lullfs::sched::{IdleMode, Policy};
use lullfs::sim::{Rig, load};
use lullfs::task::Control;
use lullfs::task::stream::{Content, Delivery, Order, Placement, Refused, Registration};
use lullfs::units::{Size, Span};
use lullfs::volume::log::Log;

use super::{Bed, Kind, bytes_of};
use crate::{desktop, no_scrub, write};

fn whole(tag: u64, range: Range<u64>, unit: u64) -> Order {
    Order::Read(Registration::range(tag, range, unit))
}

/// Scattered extents with holes between, at any alignment.
fn any_registration(bed: &mut Bed, tag: u64) -> Registration {
    let unit = [512, 1000, 4096, 65_500, 1 << 20][bed.random.usize(..5)];
    let grain = [1, 1024, 4096][bed.random.usize(..3)];
    let (mut at, mut extents) = (0, Vec::new());
    for _ in 0..bed.random.usize(1..12) {
        let length = bed.random.u64(1..(600 << 10) / grain) * grain;
        at += bed.random.u64(..3).saturating_sub(1) * bed.random.u64(..40_000 / grain) * grain;
        let volume = bed.random.u64(..(bed.size() - length) / grain) * grain;
        extents.push(Placement { at, volume, length });
        at += length;
    }
    Registration { tag, unit, extents, length: Some(at + bed.random.u64(..2) * 5000), sample: None }
}

fn expected(model: &[u8], registration: &Registration, own: Range<u64>) -> Vec<u8> {
    let mut bytes = vec![0; (own.end - own.start) as usize];
    for part in registration.extents.iter().map(|extent| extent.clipped(&own)) {
        if part.length > 0 {
            bytes[(part.at - own.start) as usize..][..part.length as usize]
                .copy_from_slice(&model[part.volume as usize..][..part.length as usize]);
        }
    }
    bytes
}

fn units_of(unit: u64, own: Range<u64>) -> Range<u64> {
    own.start / unit..own.end.div_ceil(unit)
}

fn churn(kind: Kind, seed: u64) {
    let mut bed = Bed::new(kind, seed);
    let (id, mut live, mut tags) = (bed.open(), BTreeMap::new(), 0..60);
    let mut before = bed.model.clone();
    for step in 0.. {
        assert!(step < 100_000, "{kind:?}, seed {seed}: stuck");
        if bed.random.u8(..4) == 0
            && let Some(tag) = tags.next()
        {
            let twin = live.values().next().filter(|_| bed.random.u8(..4) == 0);
            let twin = twin.map(|(own, _): &(Registration, _)| Registration { tag, ..own.clone() });
            let own = twin.unwrap_or_else(|| any_registration(&mut bed, tag));
            let units = own.extents.iter().flat_map(|extent| units_of(own.unit, extent.own()));
            live.insert(tag, (own.clone(), units.collect::<BTreeSet<_>>()));
            bed.order(id, Order::Read(own));
        }
        if let Some((&tag, (own, pending))) = live.iter_mut().nth(bed.random.usize(..60)) {
            let start = bed.random.u64(..own.length.unwrap());
            let range = start..start + bed.random.u64(1..200_000);
            if bed.random.u8(..4) == 0 {
                units_of(own.unit, range.clone()).for_each(|unit| _ = pending.remove(&unit));
                bed.order(id, Order::Abort { tag, range: Some(range) });
            } else {
                bed.order(id, Order::Promote { tag, range: Some(range) });
            }
        }
        let request = bed.any_request(bed.size());
        let changed = match &request {
            Request::Write { offset, data } => Some((offset.0 as usize, data.to_vec())),
            Request::Zero { offset, len } => Some((offset.0 as usize, vec![0; len.as_usize()])),
            _ => None,
        };
        bed.rig.call(request).unwrap();
        changed.iter().for_each(|(at, data)| bed.model[*at..][..data.len()].copy_from_slice(data));
        // What came during the request may be from before it. What comes afterwards may not.
        for during in [true, false] {
            for delivery in bed.rig.engine.streams().take_deliveries(id) {
                match delivery {
                    Delivery::Units { tag, offset, content, .. } => {
                        let ((own, pending), end) =
                            (live.get_mut(&tag).unwrap(), offset + content.len());
                        assert!(
                            offset % own.unit == 0
                                && (end % own.unit == 0 || Some(end) == own.length)
                        );
                        for unit in units_of(own.unit, offset..end) {
                            assert!(
                                pending.remove(&unit),
                                "{kind:?}, seed {seed}: a unit came twice"
                            );
                        }
                        let (got, new) =
                            (bytes_of(&content), expected(&bed.model, own, offset..end));
                        let is_either = || {
                            let old = expected(&before, own, offset..end);
                            (0..got.len()).all(|at| got[at] == new[at] || got[at] == old[at])
                        };
                        assert!(
                            got == new || (during && is_either()),
                            "{kind:?}, seed {seed}: stale"
                        );
                    }
                    Delivery::Ended { tag } => assert!(live.remove(&tag).unwrap().1.is_empty()),
                    other => panic!("{other:?}"),
                }
            }
            if during {
                bed.rig.rest(Span::millis(bed.random.i64(0..12)));
            }
        }
        changed.iter().for_each(|(at, data)| before[*at..][..data.len()].copy_from_slice(data));
        if tags.is_empty() && live.is_empty() {
            break;
        }
    }
    assert_eq!(bed.rig.engine.streams().report(id).held, Size::ZERO);
}

#[test]
fn each_unit_comes_once_and_current_under_writes_aborts_and_overlaps() {
    for seed in 0..4 {
        churn(Kind::Plain, seed);
        churn(Kind::Log, seed);
    }
}

fn assembled(deliveries: &[Delivery], length: u64) -> (Vec<u8>, Vec<Range<u64>>) {
    let (mut image, mut lost) = (vec![0xee; length as usize], Vec::new());
    for delivery in deliveries {
        match delivery {
            Delivery::Units { offset, content: Content::Unreadable(length), .. } => {
                lost.push(*offset..offset + length);
            }
            Delivery::Units { offset, content, .. } => {
                image[*offset as usize..][..content.len() as usize]
                    .copy_from_slice(&bytes_of(content));
            }
            _ => {}
        }
    }
    (image, lost)
}

#[test]
fn blocks_that_the_cleaner_moved_while_they_waited_are_found_again() {
    let mut bed = Bed::new(Kind::Log, 1);
    let (id, size) = (bed.open(), bed.size());
    let policy = Policy { idle: IdleMode::Off, force: false, ..Policy::default() };
    bed.order(id, whole(0, 0..size, 4096));
    bed.rig.rest(Span::millis(60));
    bed.order(id, Order::Pause);
    bed.rig.engine.set(bed.rig.now, no_scrub(policy));
    let early = bed.rig.engine.streams().take_deliveries(id);
    let before = bed.model.clone();
    for _ in 0..12_000 {
        let block = bed.random.u64(..size / 8192) * 2;
        bed.write(block * 4096, 4096);
    }
    assert!(bed.rig.engine.volume.downcast::<Log>().unwrap().counts().moved() > Size::mib(4));
    bed.rig.engine.set(bed.rig.now, no_scrub(Policy::default()));
    bed.order(id, Order::Resume);
    let late = bed.drain(id, 1);
    for (deliveries, model) in [(&early, &before), (&late, &bed.model)] {
        for delivery in deliveries {
            if let Delivery::Units { offset, content, .. } = delivery {
                assert!(bytes_of(content) == model[*offset as usize..][..content.len() as usize]);
            }
        }
    }
    assert_eq!(total(&early) + total(&late), size);
    assert!(total(&late) > size / 2);
    assert_eq!(bed.rig.engine.damage(), []);
}

fn total(deliveries: &[Delivery]) -> u64 {
    let length = |delivery: &Delivery| match delivery {
        Delivery::Units { content, .. } => content.len(),
        _ => 0,
    };
    deliveries.iter().map(length).sum()
}

#[test]
fn only_the_unit_with_an_unreadable_block_is_lost_and_the_damage_is_recorded() {
    let mut bed = Bed::new(Kind::Plain, 1);
    let (id, size, place) = (bed.open(), bed.size(), bed.place_of(70 << 12));
    bed.rig.disk.spoil(place);
    bed.order(id, whole(0, 0..size, 65_536));
    let (mut image, lost) = assembled(&bed.drain(id, 1), size);
    assert_eq!(lost, [Range { start: 4 << 16, end: 5 << 16 }]);
    image[4 << 16..5 << 16].copy_from_slice(&bed.model[4 << 16..5 << 16]);
    assert!(image == bed.model);
    assert_eq!(bed.rig.engine.damage()[0].offset, place.start.0);
}

#[test]
fn a_log_never_hands_on_a_block_that_fails_its_checksum() {
    let mut bed = Bed::new(Kind::Log, 1);
    let (id, size, place) = (bed.open(), bed.size(), bed.place_of(70 << 12));
    bed.rig.disk.media.apply(&Operation::write(place.start, vec![7; 4096].into())).unwrap();
    bed.order(id, whole(0, 0..size, 4096));
    let (mut image, lost) = assembled(&bed.drain(id, 1), size);
    // It is lost only if an ordinary read cannot rebuild it either.
    if bed.rig.call(crate::read(70 << 12, 4096)).is_err() {
        assert_eq!(lost, [Range { start: 70 << 12, end: 71 << 12 }]);
        image[70 << 12..71 << 12].copy_from_slice(&bed.model[70 << 12..71 << 12]);
    }
    assert!(image == bed.model);
}

#[test]
fn a_sample_ends_at_its_share_and_stops_the_reading() {
    let mut bed = Bed::new(Kind::Plain, 0);
    let (id, before) = (bed.open(), bed.rig.disk.tally.read);
    let wanted =
        Registration { sample: Some(0.07), ..Registration::range(0, 0..100 << 18, 1 << 18) };
    bed.order(id, Order::Read(wanted));
    assert_eq!(total(&bed.drain(id, 1)), 7 << 18);
    bed.rig.rest(Span::secs(5));
    assert!(bed.rig.disk.tally.read - before < Size::mib(5));
}

#[test]
fn a_reader_that_takes_nothing_stops_the_reading_and_loses_nothing() {
    for kind in [Kind::Plain, Kind::Log] {
        let mut bed = Bed::new(kind, 1);
        let (id, size, before) = (bed.open(), bed.size(), bed.rig.disk.tally.read);
        bed.order(id, whole(0, 0..size, 4096));
        bed.rig.rest(Span::secs(30));
        assert!(
            bed.rig.engine.streams().report(id).backed_up && !bed.rig.engine.has_background_work()
        );
        assert!(bed.rig.disk.tally.read - before < Size::mib(13));
        assert!(assembled(&bed.drain(id, 1), size).0 == bed.model);
    }
}

#[test]
fn streams_and_the_scrub_share_their_reads() {
    let mut bed = Bed::new(Kind::Plain, 0);
    let (ids, size, before) = ([bed.open(), bed.open()], bed.size(), bed.rig.disk.tally.read);
    bed.rig.control_scrub(Control::Start);
    for (id, tag) in [(ids[0], 0), (ids[0], 1), (ids[1], 0)] {
        bed.order(id, whole(tag, 0..size, 4096));
    }
    let mut got = 0;
    while got < 3 * size {
        assert!(bed.rig.step(None));
        got +=
            ids.map(|id| total(&bed.rig.engine.streams().take_deliveries(id))).iter().sum::<u64>();
    }
    assert_eq!(bed.rig.passes(), 1);
    assert!((bed.rig.disk.tally.read - before).0 < size * 21 / 20);
}

#[test]
fn promoted_units_come_when_the_budget_buys_nothing() {
    for kind in [Kind::Plain, Kind::Log] {
        let mut bed = Bed::new(kind, 1);
        let policy = Policy { idle: IdleMode::Off, force: false, ..Policy::default() };
        bed.rig.engine.set(bed.rig.now, no_scrub(policy));
        let id = bed.open();
        bed.order(id, whole(0, 0..8 << 20, 65_536));
        bed.rig.rest(Span::secs(5));
        assert_eq!(total(&bed.rig.engine.streams().take_deliveries(id)), 0);
        bed.order(id, Order::Promote { tag: 0, range: Some(100_000..200_000) });
        bed.rig.rest(Span::secs(5));
        assert_eq!(total(&bed.rig.engine.streams().take_deliveries(id)), 3 << 16);
    }
}

/// The seconds that 256 MiB take under a busy load, and the most memory in unfinished units.
fn busy_stream(
    settings: Settings,
    calibrated: bool,
    unit: u64,
    deadline: Option<f64>,
) -> (f64, Size) {
    let mut rig = Rig::new(desktop(Size::mib(256)), settings, calibrated, 1);
    let (id, mut held, mut got) = (rig.engine.streams().open(rig.now, false), Size::ZERO, 0);
    rig.engine.streams().order(rig.now, id, whole(0, 0..256 << 20, unit)).unwrap();
    rig.engine.streams().order(rig.now, id, Order::Deadline { seconds: deadline }).unwrap();
    let measured = rig.run(&mut load::busy(rig.now, Size::mib(256), 1), |rig, _| {
        held = held.max(rig.engine.streams().report(id).held);
        got += total(&rig.engine.streams().take_deliveries(id));
        got == 256 << 20 || rig.now.0 > Span::secs(3000).0
    });
    assert_eq!(got, 256 << 20);
    (measured.elapsed.as_secs_f64(), held)
}

#[test]
fn large_units_are_put_together_from_gaps_in_bounded_memory() {
    let small = busy_stream(no_scrub(Policy::default()), true, 4096, None).0;
    for unit in [65_536, 4 << 20] {
        let (seconds, held) = busy_stream(no_scrub(Policy::default()), true, unit, None);
        // The run of small units ends before the first control period, and these do not.
        assert!(
            held <= Size::mib(48) && seconds < small * 3.5,
            "{held:?}, {seconds} and {small} s"
        );
    }
}

#[test]
fn units_that_are_mostly_holes_are_made_no_faster_than_they_are_taken() {
    let mut rig = Rig::new(desktop(Size::mib(64)), no_scrub(Policy::default()), false, 1);
    let id = rig.engine.streams().open(rig.now, false);
    let extents =
        (0..64).map(|unit| Placement { at: unit << 22, volume: 0, length: 512 }).collect();
    let wanted =
        Registration { extents, length: Some(64 << 22), ..Registration::range(0, 0..1, 4 << 20) };
    rig.engine.streams().order(rig.now, id, Order::Read(wanted)).unwrap();
    let lots = (0..20).map(|_| {
        rig.rest(Span::secs(1));
        total(&rig.engine.streams().take_deliveries(id))
    });
    let lots: Vec<_> = lots.collect();
    assert!(
        lots.iter().all(|lot| *lot <= 20 << 20) && lots.iter().sum::<u64>() == 64 << 22,
        "{lots:?}"
    );
}

#[test]
fn a_deadline_raises_the_pace() {
    let settings = no_scrub(Policy { slowdown: 0.01, ..Policy::default() });
    let free = busy_stream(settings, false, 4096, None).0;
    assert!(busy_stream(settings, false, 4096, Some(free / 4.0)).0 < free / 2.0);
}

#[test]
fn writes_are_told_before_a_mark_and_too_many_overflow() {
    let mut rig = Rig::new(desktop(Size::gib(1)), no_scrub(Policy::default()), false, 1);
    let id = rig.engine.streams().open(rig.now, true);
    rig.call(write(5000, vec![1; 4000])).unwrap();
    rig.engine.streams().order(rig.now, id, Order::Mark { mark: 9 }).unwrap();
    rig.call(write(0, vec![1; 1])).unwrap();
    let written = |start, end| Delivery::Written(vec![Range { start, end }]);
    assert_eq!(
        rig.engine.streams().take_deliveries(id),
        [written(4096, 12_288), Delivery::Mark(9), written(0, 4096)]
    );
    for block in 0..70_000 {
        rig.call(write(block * 8192, vec![1; 512])).unwrap();
    }
    assert_eq!(rig.engine.streams().take_deliveries(id), [Delivery::Overflowed]);
}

#[test]
fn a_senseless_order_is_refused() {
    let mut rig = Rig::new(desktop(Size::mib(64)), no_scrub(Policy::default()), false, 1);
    let id = rig.engine.streams().open(rig.now, false);
    let mut refusal = |order| rig.engine.streams().order(rig.now, id, order).err();
    assert_eq!(refusal(whole(0, 0..1, 511)), Some(Refused::Unit(511)));
    assert_eq!(refusal(whole(0, 5..5, 512)), Some(Refused::Disorder));
    assert!(matches!(refusal(whole(0, 1..u64::MAX, 512)), Some(Refused::Outside { .. })));
    let extents = vec![Placement { at: u64::MAX - 5, volume: 0, length: 10 }];
    let far = Registration { extents, ..Registration::range(0, 0..1, 512) };
    assert_eq!(refusal(Order::Read(far)), Some(Refused::Disorder));
    assert_eq!(refusal(Order::Deadline { seconds: Some(-1.0) }), Some(Refused::Deadline));
    assert_eq!(refusal(whole(0, 0..1, 512)), None);
    assert_eq!(refusal(whole(0, 0..1, 512)), Some(Refused::TagInUse(0)));
    assert_eq!(refusal(Order::Promote { tag: 0, range: Some(u64::MAX - 1..u64::MAX) }), None);
    assert_eq!(refusal(Order::Abort { tag: 0, range: Some(Range { start: 9000, end: 1 }) }), None);
    let first_refused = (1..).find_map(|tag| Some((tag, refusal(whole(tag, 0..1, 512))?)));
    assert_eq!(first_refused, Some((1 << 18, Refused::TooManyExtents)));
}
