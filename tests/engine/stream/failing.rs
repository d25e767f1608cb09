//! A scratch on a volume that can rebuild blocks: what its copy and its repairs cost.

use lullfs::sim::{Defect, load};
use lullfs::task::Control;
use lullfs::task::stream::{Delivery, blocks_of};
use lullfs::units::{Extent, Size, Span};

use super::{Bed, Kind};

const BAD_BLOCKS: u64 = 135;

fn scratched(kind: Kind) -> Bed {
    let mut bed = Bed::new(kind, 1);
    let extent = Extent::new(bed.place_of(20 << 20).start, Size(BAD_BLOCKS * 4096));
    bed.rig.disk.defects.add(Defect { retry: Span::secs(2), ..Defect::bad(extent) });
    bed
}

#[test]
fn a_copy_reads_each_bad_block_once_and_not_at_all_after_a_scrub() {
    for (kind, is_scrubbed) in [(Kind::Plain, true), (Kind::Log, false), (Kind::Log, true)] {
        let mut bed = scratched(kind);
        if is_scrubbed {
            bed.rig.control_scrub(Control::Start);
            bed.rig.rest(Span::secs(600));
        }
        let everything = blocks_of(&(0..bed.size())).into();
        let (id, mut lost) = (bed.rig.engine.streams().open_copy(bed.rig.now, everything, None), 0);
        for _ in 0..20_000 {
            bed.rig.rest(Span::millis(100));
            for delivery in bed.rig.engine.streams().take_deliveries(id) {
                if let Delivery::Units {
                    content: lost_part @ super::Content::Unreadable(_), ..
                } = delivery
                {
                    lost += lost_part.len() / 4096;
                }
            }
            if bed.rig.engine.streams().backlog(id).merged().is_empty() {
                break;
            }
        }
        let failures = bed.rig.disk.tally.failed_reads;
        println!("{kind:?}, scrubbed {is_scrubbed}: {failures} failed reads, {lost} blocks lost");
        assert!(bed.rig.engine.streams().backlog(id).merged().is_empty());
        assert!((80..=BAD_BLOCKS).contains(&lost) && failures <= BAD_BLOCKS + 15);
    }
}

#[test]
fn a_logs_repairs_keep_to_the_ration_and_stop_for_a_cancel_and_an_unmount() {
    let mut bed = scratched(Kind::Log);
    let rig = &mut bed.rig;
    let accesses = load::uniform(Size::mib(4), Size::kib(4), 0.0, 1);
    let mut light = load::paced(rig.now, load::poisson(5.0, 1), accesses);
    rig.control_scrub(Control::Start);
    rig.run(&mut light, |rig, _| rig.disk.tally.failed_reads > 1);
    let elapsed = rig.run_for(&mut light, Span::secs(300)).elapsed;
    let failures = rig.disk.tally.failed_reads;
    assert!(Span::secs(2) * (failures - 2) as f64 / elapsed <= 0.05, "{failures}");

    rig.control_scrub(Control::Cancel);
    let after = rig.run_for(&mut light, Span::secs(100));
    assert!(rig.disk.tally.failed_reads <= failures + 1, "{after:?}");
    rig.control_scrub(Control::Start);
    rig.rest(Span::secs(30));
    let began = rig.now;
    rig.unmount();
    assert!(rig.now - began < Span::secs(3), "{:?}", rig.now - began);
}
