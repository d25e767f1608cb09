//! Runs the `on_event` program, one event at a time, on a thread that nothing waits for.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, unbounded};
use rustix::process::Pid;
use tracing::warn;

use crate::host::priority;
use crate::host::server::Process;
use crate::text::shown;
use crate::units::Extent;

/// How much of each kind may wait, so that none crowds out another: events of damage, ends of
/// passes, bytes of findings, which is as much as their list holds, and alarms.
const LIMITS: [usize; 4] = [200, 56, 16 << 20, 100];
/// Of the paths of an incident, well within what the kernel takes for one variable.
const PATHS_LIMIT: usize = 32 << 10;
const TIME_LIMIT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub enum Event {
    Damage(Extent),
    PassComplete { unrepaired: u64 },
    Finding(Box<Found>),
    ScanComplete { infected: u64, unscanned: u64 },
    Failure(String),
    Warning(String),
    Incident(Box<Incident>),
}

/// A summary of a burst of damage.
#[derive(Clone, Debug)]
pub struct Incident {
    pub message: String,
    /// Separated by commas.
    pub kinds: String,
    /// As they are shown, so that each is one line.
    pub paths: Vec<String>,
    pub damaged_bytes: u64,
    pub repaired_bytes: u64,
    pub unrepaired_bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Found {
    pub path: PathBuf,
    pub rule: String,
    /// Where the file is now, if it is in quarantine.
    pub held_at: Option<PathBuf>,
}

#[derive(Clone)]
pub struct Hook {
    queue: Sender<Event>,
    waiting: Arc<[AtomicUsize; 4]>,
}

impl Event {
    /// Which of the `LIMITS` it counts against, and for how much.
    fn weight(&self) -> (usize, usize) {
        match self {
            Self::Damage(_) => (0, 1),
            Self::PassComplete { .. } | Self::ScanComplete { .. } => (1, 1),
            Self::Failure(_) | Self::Warning(_) | Self::Incident(_) => (3, 1),
            Self::Finding(found) => {
                let texts = found.path.as_os_str().len() + found.rule.len();
                (2, size_of::<Self>() + size_of::<Found>() + texts)
            }
        }
    }
}

impl Hook {
    pub fn start(program: PathBuf, device: PathBuf, dir: PathBuf) -> io::Result<Self> {
        let (queue, events) = unbounded::<Event>();
        let hook = Self { queue, waiting: Arc::default() };
        let waiting = hook.waiting.clone();
        std::thread::Builder::new().name("hook".into()).spawn(move || {
            let _ = priority::set_io_flusher(false);
            for event in events {
                let (kind, weight) = event.weight();
                waiting[kind].fetch_sub(weight, Ordering::Relaxed);
                if let Err(error) = run(command(&program, &device, &dir, event)) {
                    warn!("on_event={} failed: {error}", shown(&program));
                }
            }
        })?;
        Ok(hook)
    }

    pub fn fire(&self, event: Event) {
        let (kind, weight) = event.weight();
        if self.waiting[kind].fetch_add(weight, Ordering::Relaxed) < LIMITS[kind] {
            let _ = self.queue.send(event);
        } else {
            self.waiting[kind].fetch_sub(weight, Ordering::Relaxed);
            warn!("on_event is too slow, so it misses {event:?}");
        }
    }

    /// Waits briefly for the events so far to be started.
    pub fn settle(&self) {
        let start = Instant::now();
        while !self.queue.is_empty() && start.elapsed() < Duration::from_secs(2) {
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

fn command(program: &Path, device: &Path, dir: &Path, event: Event) -> Command {
    let mut command = Command::new(program);
    let (name, task, numbers) = match event {
        Event::Damage(Extent { start, len }) => {
            ("damage", "scrub", vec![("LULLFS_OFFSET", start.0), ("LULLFS_LENGTH", len.0)])
        }
        Event::PassComplete { unrepaired } => {
            ("pass", "scrub", vec![("LULLFS_UNREPAIRED", unrepaired)])
        }
        Event::Finding(_) => ("finding", "scan", Vec::new()),
        Event::Failure(_) => ("failure", "", Vec::new()),
        Event::Warning(_) => ("warning", "", Vec::new()),
        Event::Incident(ref incident) => (
            "incident",
            "scrub",
            vec![
                ("LULLFS_FILES", incident.paths.len() as u64),
                ("LULLFS_DAMAGED_BYTES", incident.damaged_bytes),
                ("LULLFS_REPAIRED_BYTES", incident.repaired_bytes),
                ("LULLFS_UNREPAIRED_BYTES", incident.unrepaired_bytes),
            ],
        ),
        Event::ScanComplete { infected, unscanned } => {
            ("pass", "scan", vec![("LULLFS_INFECTED", infected), ("LULLFS_UNSCANNED", unscanned)])
        }
    };
    command.arg(name).arg(dir).env("LULLFS_EVENT", name).env("LULLFS_TASK", task);
    command.env("LULLFS_DEVICE", device).env("LULLFS_DIR", dir);
    command.envs(numbers.into_iter().map(|(variable, number)| (variable, number.to_string())));
    match event {
        Event::Finding(found) => {
            let Found { path, rule, held_at } = *found;
            command.arg(&path).arg(&rule).env("LULLFS_PATH", path).env("LULLFS_RULE", rule);
            command.envs(held_at.map(|place| ("LULLFS_QUARANTINED", place)));
        }
        Event::Failure(message) | Event::Warning(message) => {
            command.env("LULLFS_MESSAGE", shown(message));
        }
        Event::Incident(incident) => {
            let (Incident { mut message, kinds, mut paths, .. }, mut len) = (*incident, 0);
            paths.retain(|path| (len += path.len() + 1, len <= PATHS_LIMIT).1);
            while message.len() > PATHS_LIMIT {
                message.pop();
            }
            command.env("LULLFS_MESSAGE", message).env("LULLFS_KIND", kinds);
            command.env("LULLFS_PATHS", paths.join("\n"));
        }
        Event::Damage(_) | Event::PassComplete { .. } | Event::ScanComplete { .. } => {}
    }
    command
}

fn run(mut command: Command) -> io::Result<()> {
    let mut child = command.spawn()?;
    priority::expose_to_oom_killer(child.id());
    if Process::open(Pid::from_child(&child)).is_ok_and(|process| !process.wait(TIME_LIMIT)) {
        child.kill()?;
    }
    let status = child.wait()?;
    if status.success() { Ok(()) } else { Err(io::Error::other(status.to_string())) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{BLOCK, DeviceOffset};

    #[test]
    fn a_whole_list_of_findings_can_wait_and_leaves_room_for_other_events() {
        let (queue, events) = unbounded();
        let hook = Hook { queue, waiting: Arc::default() };
        let path = PathBuf::from("/srv/home/someone/a folder/a file");
        let found = Found { path, rule: "Rule".into(), held_at: None };
        (0..200_000).for_each(|_| hook.fire(Event::Finding(found.clone().into())));
        let findings = events.len();
        assert!((70_000..200_000).contains(&findings), "{findings}");
        (0..300)
            .for_each(|_| hook.fire(Event::Damage(Extent { start: DeviceOffset(0), len: BLOCK })));
        hook.fire(Event::PassComplete { unrepaired: 300 });
        assert_eq!(events.len(), findings + 201);
    }
}
