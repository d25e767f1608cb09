//! Starts this very program again, as one of the processes that a daemon keeps apart from itself.
//!
//! A thread that waits on a dead disk, or on the daemon's own file system, cannot be ended, and
//! would keep the daemon and its disk for as long. A process can be left behind.

use std::fs::File;
use std::io::{self, BufReader, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use rustix::process::Pid;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::lines;
use super::server::Process;
use crate::text::cause;

/// A helper knows its role by the name that it is started under, which `ps` shows.
const PREFIX: &str = "lullfs: ";
const FILES_SPACE: usize = rustix::cmsg_space!(ScmRights(3));

/// Either end of the socket between a helper and its starter.
pub struct Line {
    pub reader: BufReader<UnixStream>,
    /// The longest message that this end takes.
    pub limit: u64,
}

impl Line {
    fn new(socket: UnixStream) -> Self {
        Self { reader: BufReader::with_capacity(64 << 10, socket), limit: 4 << 20 }
    }

    pub fn socket(&self) -> &UnixStream {
        self.reader.get_ref()
    }

    pub fn say(&self, message: &impl Serialize) -> io::Result<()> {
        lines::write(self.socket(), message)
    }

    pub fn hear<Message: DeserializeOwned>(&mut self) -> io::Result<Message> {
        lines::read(&mut self.reader, self.limit)
    }
}

/// It works even after the program's file has been replaced by an upgrade.
pub fn command(role: &str) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(format!("{PREFIX}{role}")).current_dir("/");
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

/// Starts what `command` has described, and hands it a line and up to three files.
pub fn start(mut command: Command, files: &[BorrowedFd<'_>]) -> io::Result<(Child, Line)> {
    let (near, far) = UnixStream::pair()?;
    let mut space = [MaybeUninit::uninit(); FILES_SPACE];
    let mut rights = SendAncillaryBuffer::new(&mut space);
    assert!(files.is_empty() || rights.push(SendAncillaryMessage::ScmRights(files)));
    sendmsg(&near, &[IoSlice::new(b"\n")], &mut rights, SendFlags::NOSIGNAL)?;
    Ok((command.stdin(OwnedFd::from(far)).spawn()?, Line::new(near)))
}

/// Kills a helper unless it ends by itself within `grace`, and returns how it ended.
pub fn end(child: &mut Child, grace: Duration) -> String {
    // The number of one that has been waited for may be another process's by now.
    let has_ended = matches!(child.try_wait(), Ok(Some(_)))
        || Process::open(Pid::from_child(child)).is_ok_and(|process| process.wait(grace));
    if !has_ended {
        let _ = child.kill();
    }
    child.wait().map_or_else(cause, |status| status.to_string())
}

/// The role that `command` gave this process, if it is a helper.
pub fn role() -> Option<String> {
    Some(std::env::args_os().next()?.to_str()?.strip_prefix(PREFIX)?.into())
}

/// What `start` has handed to this process.
pub fn join() -> io::Result<(Line, Vec<File>)> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut space = [MaybeUninit::uninit(); FILES_SPACE];
    let mut rights = RecvAncillaryBuffer::new(&mut space);
    recvmsg(&socket, &mut [IoSliceMut::new(&mut [0])], &mut rights, RecvFlags::CMSG_CLOEXEC)?;
    let mut files = Vec::new();
    for message in rights.drain() {
        if let RecvAncillaryMessage::ScmRights(received) = message {
            files.extend(received.map(File::from));
        }
    }
    Ok((Line::new(socket), files))
}
