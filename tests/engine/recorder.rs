//! A task that keeps its events for a test to look at.

use lullfs::sched::{Event, TaskId, Work};
use lullfs::sim::Rig;
use lullfs::task::{Context, Task};

#[derive(Debug, Default)]
struct Recorder {
    ids: Vec<TaskId>,
    events: Vec<Event>,
}

impl Task for Recorder {
    fn owns(&self, id: TaskId) -> bool {
        self.ids.contains(&id)
    }

    fn take_event(&mut self, event: Event, _: &mut Context) {
        self.events.push(event);
    }
}

/// Opens a task on the scheduler. The engine's first recorder takes the events of all of them.
pub fn open(rig: &mut Rig, work: Work) -> TaskId {
    rig.engine.add_task(rig.now, |_| Box::new(Recorder::default()));
    let id = rig.engine.scheduler.tasks.open(rig.now, work);
    rig.engine.handle::<Recorder>().task.ids.push(id);
    id
}

/// Those since the last call.
pub fn events(rig: &mut Rig) -> Vec<Event> {
    std::mem::take(&mut rig.engine.handle::<Recorder>().task.events)
}
