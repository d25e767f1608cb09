use lullfs::task::stream::{Delivery, Order, StreamId, blocks_of};
use lullfs::units::{Size, Span};

use super::{Bed, Kind, bytes_of};
use crate::read;

fn open_copy(bed: &mut Bed) -> StreamId {
    let everything = blocks_of(&(0..bed.size())).into();
    bed.rig.engine.streams().open_copy(bed.rig.now, everything, None)
}

fn apply(bed: &mut Bed, id: StreamId, image: &mut [u8]) {
    for delivery in bed.rig.engine.streams().take_deliveries(id) {
        let Delivery::Units { offset, content, .. } = delivery else { panic!("{delivery:?}") };
        image[offset as usize..][..content.len() as usize].copy_from_slice(&bytes_of(&content));
    }
}

fn catch_up(bed: &mut Bed, id: StreamId, image: &mut [u8]) {
    for _ in 0..100_000 {
        apply(bed, id, image);
        if bed.rig.engine.streams().backlog(id).merged().is_empty() {
            return;
        }
        bed.rig.rest(Span::millis(20));
    }
    panic!("the copy is stuck: {:?}", bed.rig.engine.streams().report(id));
}

/// Requests overlap each other, the reader lags and pauses, and the copy is at times closed and
/// opened again from its backlog, as by a remount.
#[test]
fn a_copy_under_racing_writes_ends_as_the_volume() {
    for (kind, seed) in
        [Kind::Plain, Kind::Log].into_iter().flat_map(|kind| (0..4).map(move |seed| (kind, seed)))
    {
        let mut bed = Bed::new(kind, seed);
        let (mut id, mut image) = (open_copy(&mut bed), vec![0xee; bed.model.len()]);
        let mut outstanding = 0;
        for _ in 0..1500 {
            let span = if bed.random.bool() { 1 << 20 } else { bed.size() };
            let request = bed.any_request(span);
            bed.rig.submit(request);
            outstanding += 1;
            let depth = bed.random.usize(..6);
            while outstanding > depth {
                bed.rig.step(None);
                outstanding -= std::iter::from_fn(|| bed.rig.poll_reply()).count();
            }
            match bed.random.u8(..) {
                0 => bed.order(id, Order::Pause),
                1..=8 => bed.order(id, Order::Resume),
                9..=10 => {
                    let backlog = bed.rig.engine.streams().backlog(id).merged();
                    bed.rig.engine.streams().close(id);
                    id = bed.rig.engine.streams().open_copy(bed.rig.now, backlog, None);
                }
                11..=12 => bed.rig.engine.streams().hurry_copy(id, Size::mib(2)),
                13..=30 => apply(&mut bed, id, &mut image),
                31..=80 => bed.rig.rest(Span::millis(20)),
                _ => {}
            }
            outstanding -= std::iter::from_fn(|| bed.rig.poll_reply()).count();
        }
        bed.order(id, Order::Resume);
        catch_up(&mut bed, id, &mut image);
        // What is still unanswered would be taken for the read's answer.
        while outstanding > 0 {
            bed.rig.step(Some(bed.rig.now + Span::millis(1)));
            outstanding -= std::iter::from_fn(|| bed.rig.poll_reply()).count();
        }
        assert!(bed.rig.call(read(0, bed.size())).unwrap() == image, "{kind:?}, seed {seed}");
    }
}

#[test]
fn a_copy_that_has_caught_up_follows_writes_without_reading() {
    let mut bed = Bed::new(Kind::Plain, 0);
    let (id, mut image) = (open_copy(&mut bed), vec![0xee; bed.model.len()]);
    catch_up(&mut bed, id, &mut image);
    let before = bed.rig.disk.tally.read;
    (0..100).for_each(|index| bed.write(index * 40_960, 8192));
    catch_up(&mut bed, id, &mut image);
    assert!(image == bed.model);
    assert_eq!((bed.rig.disk.tally.read, bed.rig.engine.streams().report(id).rounds), (before, 1));
}

#[test]
fn a_copy_of_a_log_reads_only_what_is_mapped() {
    let mut bed = Bed::new(Kind::Log, 0);
    let (id, mut image, before) =
        (open_copy(&mut bed), vec![0xee; bed.model.len()], bed.rig.disk.tally.read);
    catch_up(&mut bed, id, &mut image);
    assert!(image == bed.model);
    assert!((bed.rig.disk.tally.read - before).0 < bed.size() * 9 / 10);
}
