//! Runs the `on_event` program, one event at a time, on a thread that nothing waits for.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};
use rustix::process::Pid;
use tracing::warn;

use super::kernel::priority;
use super::kernel::server::Process;
use crate::text::shown;
use crate::units::Extent;

const QUEUE_LIMIT: usize = 4352;
/// Findings and damage may each take only so much of the queue, so that the others find room.
const FINDING_LIMIT: usize = 4096;
const DAMAGE_LIMIT: usize = 200;
const TIME_LIMIT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub enum Event {
    Damage(Extent),
    PassComplete { unrepaired: u64 },
    Finding(Box<Found>),
    ScanComplete { infected: u64, unscanned: u64 },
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
    /// How many of the waiting events are of damage.
    damage: Arc<AtomicUsize>,
}

impl Hook {
    pub fn start(program: PathBuf, device: PathBuf, dir: PathBuf) -> io::Result<Self> {
        let (queue, events) = bounded(QUEUE_LIMIT);
        let hook = Self { queue, damage: Arc::default() };
        let damage = hook.damage.clone();
        std::thread::Builder::new().name("hook".into()).spawn(move || {
            let _ = priority::set_io_flusher(false);
            for event in events {
                damage.fetch_sub(matches!(event, Event::Damage(_)).into(), Ordering::Relaxed);
                if let Err(error) = run(command(&program, &device, &dir, event)) {
                    warn!("on_event={} failed: {error}", shown(&program));
                }
            }
        })?;
        Ok(hook)
    }

    pub fn fire(&self, event: Event) {
        let is_damage = usize::from(matches!(event, Event::Damage(_)));
        let damage = self.damage.fetch_add(is_damage, Ordering::Relaxed);
        let crowded = match event {
            Event::Damage(_) => damage >= DAMAGE_LIMIT,
            Event::Finding(_) => self.queue.len() >= FINDING_LIMIT,
            _ => false,
        };
        if crowded || self.queue.try_send(event.clone()).is_err() {
            self.damage.fetch_sub(is_damage, Ordering::Relaxed);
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
        Event::ScanComplete { infected, unscanned } => {
            ("pass", "scan", vec![("LULLFS_INFECTED", infected), ("LULLFS_UNSCANNED", unscanned)])
        }
    };
    command.arg(name).arg(dir).env("LULLFS_EVENT", name).env("LULLFS_TASK", task);
    command.env("LULLFS_DEVICE", device).env("LULLFS_DIR", dir);
    command.envs(numbers.into_iter().map(|(variable, number)| (variable, number.to_string())));
    if let Event::Finding(found) = event {
        let Found { path, rule, held_at } = *found;
        command.arg(&path).arg(&rule).env("LULLFS_PATH", path).env("LULLFS_RULE", rule);
        command.envs(held_at.map(|place| ("LULLFS_QUARANTINED", place)));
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
