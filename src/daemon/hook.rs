//! Runs the `on_event` program, one event at a time, on a thread that nothing waits for.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};
use rustix::process::Pid;
use tracing::warn;

use super::kernel::priority;
use super::kernel::server::Process;
use crate::text::shown;
use crate::units::Extent;

const QUEUE_LIMIT: usize = 256;
/// Damage may fill the queue only this far, so that the end of a pass always finds room.
const DAMAGE_LIMIT: usize = 200;
const TIME_LIMIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub enum Event {
    Damage(Extent),
    PassComplete { unrepaired: u64 },
}

#[derive(Clone)]
pub struct Hook(Sender<Event>);

impl Hook {
    pub fn start(program: PathBuf, device: PathBuf, dir: PathBuf) -> io::Result<Self> {
        let (sender, events) = bounded(QUEUE_LIMIT);
        std::thread::Builder::new().name("hook".into()).spawn(move || {
            let _ = priority::set_io_flusher(false);
            for event in events {
                if let Err(error) = run(command(&program, &device, &dir, event)) {
                    warn!("on_event={} failed: {error}", shown(&program));
                }
            }
        })?;
        Ok(Self(sender))
    }

    pub fn fire(&self, event: Event) {
        let crowded = matches!(event, Event::Damage(_)) && self.0.len() >= DAMAGE_LIMIT;
        if crowded || self.0.try_send(event).is_err() {
            warn!("on_event is too slow, so it misses {event:?}");
        }
    }

    /// Waits briefly for the events so far to be started.
    pub fn settle(&self) {
        let start = Instant::now();
        while !self.0.is_empty() && start.elapsed() < Duration::from_secs(2) {
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

fn command(program: &Path, device: &Path, dir: &Path, event: Event) -> Command {
    let (name, details) = match event {
        Event::Damage(extent) => {
            ("damage", vec![("LULLFS_OFFSET", extent.start.0), ("LULLFS_LENGTH", extent.len.0)])
        }
        Event::PassComplete { unrepaired } => ("pass", vec![("LULLFS_UNREPAIRED", unrepaired)]),
    };
    let mut command = Command::new(program);
    command.arg(name).arg(dir).env("LULLFS_EVENT", name).env("LULLFS_TASK", "scrub");
    command.env("LULLFS_DEVICE", device).env("LULLFS_DIR", dir);
    command.envs(details.into_iter().map(|(variable, number)| (variable, number.to_string())));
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
