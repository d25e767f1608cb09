//! Serves a simulated disk in real time, as a block device.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};
use fuser::{Config, Session, SessionACL};

use super::clock::Clock;
use super::disk_file::{DiskFile, Replier};
use super::loop_device::{HiddenMount, LoopDevice, LoopKind};
use super::priority;
use super::server::Server;
use super::signals::Termination;
use crate::drive::{Command, CommandId, Operation};
use crate::engine::Request;
use crate::sim::{Defect, DiskSpec, Media, SimDisk};
use crate::units::{DeviceOffset, Extent, Span, Time};

const NAME: &str = "simulated-disk";
/// A sleeping thread wakes about this late, so the end of each wait is spent spinning.
const SPIN: Span = Span::micros(80);

/// The disk runs in a process of its own, until this is dropped and its last user has gone.
pub struct SimulatedDisk {
    device: Option<LoopDevice>,
    path: PathBuf,
    server: Server,
}

impl SimulatedDisk {
    /// `image` holds the disk's bytes. Each of `defects` lasts until it is written.
    pub fn start(spec: DiskSpec, image: File, defects: &[Defect], seed: u64) -> Result<Self> {
        let (mount, connection) = HiddenMount::new()?;
        let shape = spec.shape;
        let server = Server::start(&[connection.as_raw_fd(), image.as_raw_fd()], |starter| {
            // Its users' writes would be lost if a signal to the whole job ended it before them.
            Termination::catch();
            let _ = priority::set_io_flusher(true);
            let mut disk = SimDisk::new(spec, Media::Image(image), seed);
            defects.iter().for_each(|defect| disk.defects.add(*defect));
            let (clock, (sender, arrivals)) = (Clock::starting_at(Time(0)), bounded(1024));
            let file = DiskFile::new(NAME.into(), shape.size, true, move |request, replier| {
                static PRIORITY: std::sync::Once = std::sync::Once::new();
                PRIORITY.call_once(|| priority::be_real_time(2));
                let _ = sender.send((clock.now(), request, replier));
            });
            let session = Session::from_fd(file, connection, SessionACL::Owner, Config::default())?;
            let _session = session.spawn()?;
            starter.ready(Vec::new())?;
            priority::be_real_time(1);
            run(disk, clock, &arrivals);
            Ok(())
        })?;
        let device = mount.attach(NAME, shape.sector, LoopKind::Partitionable)?;
        Ok(Self { path: device.path.clone(), device: Some(device), server })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Returns whether the disk's process ended within `limit`.
    pub fn wait(&self, limit: Duration) -> bool {
        self.server.wait(limit)
    }

    /// Lets go of the disk, and returns whether it has gone. Otherwise it is still in use.
    pub fn release(&mut self) -> bool {
        let timeout = if self.device.take().is_some() { 5 } else { 0 };
        self.wait(Duration::from_secs(timeout))
    }
}

impl Drop for SimulatedDisk {
    fn drop(&mut self) {
        self.release();
    }
}

fn operation(request: Request) -> Operation {
    match request {
        Request::Read { offset, len } => Operation::Read(Extent::new(DeviceOffset(offset.0), len)),
        Request::Write { offset, data } => Operation::write(DeviceOffset(offset.0), data),
        Request::Zero { offset, len } => Operation::Zero(Extent::new(DeviceOffset(offset.0), len)),
        Request::Flush => Operation::Flush,
    }
}

/// Returns when FUSE has ended.
fn run(mut disk: SimDisk, clock: Clock, arrivals: &Receiver<(Time, Request, Replier)>) {
    let mut repliers: HashMap<CommandId, Replier> = HashMap::new();
    let (mut next_id, mut latest) = (0, Time(0));
    loop {
        let sleep = disk.next_event().map_or(Span::secs(3600), |event| event - clock.now() - SPIN);
        let arrival = if sleep > Span::ZERO {
            arrivals.recv_timeout(sleep.to_duration())
        } else {
            arrivals.try_recv().map_err(|_| RecvTimeoutError::Timeout)
        };
        match arrival {
            // A command counts from its arrival, even if this thread was busy then.
            Ok((at, request, replier)) => {
                let id = CommandId(next_id);
                (next_id, latest) = (next_id + 1, latest.max(at));
                repliers.insert(id, replier);
                disk.submit(latest, Command { id, operation: operation(request) });
            }
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {
                // Stepping to each event, not to the present, sends a completion before the next
                // command's data is fetched.
                if let Some(event) = disk.next_event().filter(|event| *event <= clock.now()) {
                    latest = latest.max(event);
                    if let Some(completion) = disk.poll_completion(latest) {
                        let replier = repliers.remove(&completion.id).expect("it was submitted");
                        replier.send(completion.outcome);
                    }
                }
            }
        }
    }
}
