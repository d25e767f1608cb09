//! A task that the engine has never heard of, added as docs/architecture.md says.

use lullfs::engine::status::TaskState;
use lullfs::engine::{Notice, Progress};
use lullfs::sched::Event;
use lullfs::sim::load;
use lullfs::task::{Context, Control, PassEnd, Passes, Task};

use super::*;

const NAME: &str = "census";
const DISK: Size = Size::mib(256);

/// Counts the bytes that are not zero, once an hour.
#[derive(Debug)]
struct Census {
    passes: Passes,
    used: usize,
}

impl Census {
    fn open(cx: &mut Context) -> Box<dyn Task> {
        Box::new(Self { passes: Passes::open(NAME, |_| Some(HOUR), cx), used: 0 })
    }
}

impl Task for Census {
    fn passes(&self) -> Option<&Passes> {
        Some(&self.passes)
    }

    fn passes_mut(&mut self) -> Option<&mut Passes> {
        Some(&mut self.passes)
    }

    fn take_event(&mut self, event: Event, cx: &mut Context) {
        if let Event::Delivered { data, .. } = &event {
            self.used += data.iter().filter(|byte| **byte != 0).count();
        }
        self.passes.take_event(&event, cx);
    }
}

fn mount(now: Time, saved: Saved, media: Media) -> Rig {
    let mut engine =
        Engine::new(now, desktop(DISK).shape, no_scrub(Policy::default()), None, saved);
    engine.add_task(now, Census::open);
    let mut rig = Rig::of(engine, SimDisk::new(desktop(DISK), media, 1));
    rig.now = now;
    rig
}

fn status(rig: &Rig) -> TaskStatus {
    rig.engine.status(rig.now).tasks[NAME].clone()
}

#[test]
fn a_new_task_takes_its_own_blocks_once_in_each_period() {
    let mut rig = mount(Time(0), Saved::default(), Media::memory());
    rig.call(write(200 << 20, vec![7; 8192])).unwrap();
    rig.rest(Span::secs(600));
    let first = status(&rig);
    assert_eq!((first.passes, first.done_bytes, first.state), (1, DISK.0, TaskState::Idle));
    assert_eq!(first.next_pass_seconds, Some(3000));
    assert_eq!(rig.engine.task::<Census>().used, 8192);
    assert!(rig.notices.contains(&Notice::PassEnded(NAME, PassEnd::Complete)));
    assert!(!rig.notices.contains(&Notice::DiskVerified), "that is for the scrub to say");
    rig.rest(HOUR);
    assert_eq!((status(&rig).passes, rig.passes(), scrub(&rig).done_bytes), (2, 0, 0));
}

#[test]
fn a_new_task_keeps_its_pause_and_progress_across_mounts() {
    let mut rig = mount(Time(0), Saved::default(), Media::Blank);
    rig.rest(Span::secs(1));
    rig.engine.control(rig.now, NAME, Control::Pause);
    let done = status(&rig).done_bytes;
    assert!(0 < done && done < DISK.0);
    let save = rig.engine.take_save(false).unwrap();
    let Progress::Whole(remaining) = save.progress else { panic!("the first save is whole") };
    let record = serde_json::from_value(serde_json::to_value(save.record).unwrap()).unwrap();

    let mut rig = mount(rig.now, Saved { record, remaining }, Media::Blank);
    rig.rest(HOUR + HOUR);
    let paused = status(&rig);
    assert_eq!((paused.state, paused.done_bytes, paused.late), (TaskState::Paused, done, true));
    rig.engine.control(rig.now, NAME, Control::Resume);
    while status(&rig).passes == 0 {
        rig.step(None);
    }
    assert_eq!(rig.disk.tally.read.0, DISK.0 - done);
}

#[test]
fn a_new_task_has_a_deadline_and_can_be_cancelled_by_itself() {
    let mut rig = mount(Time(0), Saved::default(), Media::Blank);
    rig.control_scrub(Control::Start);
    rig.run_for(&mut load::busy(Time(0), DISK * 0.01, 1), Span::secs(2));
    assert_eq!(status(&rig).due_seconds, Some(3598));
    rig.engine.control(rig.now, NAME, Control::Cancel);
    assert_eq!(status(&rig).last_pass, Some(PassEnd::Cancelled));
    assert_eq!(scrub(&rig).state, TaskState::Running);
}

#[test]
fn a_record_names_no_other_task_unless_there_is_one() {
    let mut rig = Rig::new(desktop(DISK), Settings::default(), false, 1);
    let record = serde_json::to_string(&rig.engine.take_save(true).unwrap().record).unwrap();
    let scrub = r#"{"passes":0,"paused":false,"latest":null,"last_end":null,"last_duration":null}"#;
    assert_eq!(record, format!(r#"{{"scrub":{scrub},"damage":[]}}"#));
}
