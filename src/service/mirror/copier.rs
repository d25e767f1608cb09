//! The process that writes to the target, and the daemon's handle on it.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::anyhow;
use crossbeam_channel::{Receiver, Sender, bounded};
use rustix::process::Pid;
use serde::{Deserialize, Serialize};

use super::helper::{self, Line};
use super::target::Target;
use super::validate::Source;
use crate::host::lines;
use crate::host::server::Process;
use crate::protocol::stream;
use crate::service::has_hung_up;
use crate::task::stream::Delivery;
use crate::text::Name;

pub const ROLE: &str = "copier";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Opening {
    New { force: bool },
    Again,
}

#[derive(Serialize, Deserialize)]
struct Brief {
    target: Name,
    source: Source,
    opening: Opening,
}

/// What follows a batch's writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Then {
    Nothing,
    Sync,
    /// The copy is whole, so its superblock goes in too.
    SyncWhole,
}

/// The answer to the opening and to each batch: whether the target holds all that was written to
/// it, or what is wrong with it. After a failure there is no other.
pub type Reply = Result<bool, String>;

/// Dropping it has the process close the target and end, however long that takes it.
pub struct Copier {
    batches: Sender<(Vec<Delivery>, Then)>,
    pub replies: Receiver<Reply>,
    socket: UnixStream,
    process: Process,
}

impl Copier {
    pub fn start(
        target: Name,
        source: Source,
        opening: Opening,
        seal: Option<File>,
    ) -> io::Result<Self> {
        let (mut child, mut line) = helper::start(ROLE, seal.as_ref().map(File::as_fd).as_slice())?;
        let (process, socket) =
            (Process::open(Pid::from_child(&child))?, line.socket().try_clone()?);
        let ((batches, waiting), (reply, replies)) = (bounded(1), bounded(1));
        std::thread::Builder::new().name("courier".into()).spawn(move || {
            // A copier that fails stops listening and says why, so only hearing it counts.
            let _ = line.say(&Brief { target, source, opening });
            loop {
                let lost = |_| Err("lost the process that was writing to it".to_owned());
                let heard: Reply = line.hear().unwrap_or_else(lost);
                let goes_on = heard.is_ok() & reply.send(heard).is_ok();
                let Some((batch, then)) = goes_on.then(|| waiting.recv().ok()).flatten() else {
                    break;
                };
                let _ = pass(&line, batch, then);
            }
            drop(line);
            let _ = child.wait();
        })?;
        Ok(Self { batches, replies, socket, process })
    }

    /// The batch before must have been answered.
    pub fn write(&self, batch: Vec<Delivery>, then: Then) {
        let _ = self.batches.try_send((batch, then));
    }

    /// Returns whether the target was let go of within `limit`.
    pub fn end(self, limit: Duration) -> bool {
        let _ = self.socket.shutdown(Shutdown::Both);
        self.process.wait(limit)
    }
}

impl Drop for Copier {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

fn pass(line: &Line, batch: Vec<Delivery>, then: Then) -> io::Result<()> {
    let mut writer = BufWriter::with_capacity(64 << 10, line.socket());
    lines::write(&mut writer, &(batch.len(), then))?;
    batch.into_iter().try_for_each(|delivery| stream::write_delivery(&mut writer, &delivery))?;
    writer.flush()
}

pub fn run(mut line: Line, mut files: Vec<File>) -> io::Result<()> {
    let Brief { target, source, opening } = line.hear()?;
    let path = target.0;
    let opened = match (opening, files.pop()) {
        (Opening::New { force }, seal) => Target::begin(&path, &source, force, seal),
        (Opening::Again, Some(seal)) => Target::reopen(&path, &source, seal),
        (Opening::Again, None) => {
            Err(anyhow!("has no record to go on from; start again with --force"))
        }
    };
    let failure = match opened {
        Ok(mut target) => {
            let served = line
                .say(&Reply::Ok(target.is_accounted_for))
                .and_then(|()| serve(&mut line, &mut target));
            target.close();
            served?
        }
        Err(failure) => failure,
    };
    line.say(&Reply::Err(failure.to_string()))
}

/// Returns when the target fails. The daemon's going is an error.
fn serve(line: &mut Line, target: &mut Target) -> io::Result<anyhow::Error> {
    loop {
        target.note_time();
        let heard = line.hear();
        // Also before the target is closed, or the stamp would vouch for another's writes.
        if let Err(failure) = target.ensure_untouched() {
            return Ok(failure);
        }
        let (count, then): (usize, Then) = heard?;
        target.is_accounted_for = true;
        for _ in 0..count {
            let delivery = stream::read_delivery(&mut line.reader)?;
            if has_hung_up(line.socket()) {
                return Err(io::ErrorKind::BrokenPipe.into());
            } else if let Ok(Delivery::Units { offset, content, .. }) = delivery
                && let Err(failure) = target.write(offset, &content)
            {
                return Ok(failure);
            }
        }
        if then != Then::Nothing
            && let Err(failure) = target.sync(then == Then::SyncWhole)
        {
            return Ok(failure);
        }
        line.say(&Reply::Ok(true))?;
    }
}
