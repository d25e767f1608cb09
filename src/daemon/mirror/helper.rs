//! The processes that a mirror keeps apart from the daemon, and the line to each.
//!
//! A thread that waits on a dead target, or on the daemon's own file system, cannot be ended, and
//! would keep the daemon and its disk for as long. And only another process can act on the
//! daemon's death.

use std::fs::File;
use std::io::{self, BufReader, IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, ExitCode};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{copier, freezer, witness};
use crate::daemon::stream::frame;
use crate::kernel::signals::Termination;

const FILES_SPACE: usize = rustix::cmsg_space!(ScmRights(3));

/// Either end of the socket between the daemon and a helper.
pub struct Line(pub BufReader<UnixStream>);

impl Line {
    fn new(socket: UnixStream) -> Self {
        Self(BufReader::with_capacity(64 << 10, socket))
    }

    pub fn socket(&self) -> &UnixStream {
        self.0.get_ref()
    }

    pub fn say(&self, message: &impl Serialize) -> io::Result<()> {
        let mut text = Vec::new();
        frame::write_line(&mut text, message)?;
        self.socket().write_all(&text)
    }

    pub fn hear<Message: DeserializeOwned>(&mut self) -> io::Result<Message> {
        let mut text = Vec::new();
        if !frame::read_line(&mut self.0, &mut text)? {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(serde_json::from_slice(&text)?)
    }
}

/// Starts a helper in a process group of its own, and hands it up to three files.
pub fn start(role: &str, files: &[BorrowedFd<'_>]) -> io::Result<(Child, Line)> {
    let (near, far) = UnixStream::pair()?;
    let mut space = [MaybeUninit::uninit(); FILES_SPACE];
    let mut rights = SendAncillaryBuffer::new(&mut space);
    assert!(files.is_empty() || rights.push(SendAncillaryMessage::ScmRights(files)));
    sendmsg(&near, &[IoSlice::new(b"\n")], &mut rights, SendFlags::NOSIGNAL)?;
    let mut command = crate::kernel::helper::command("mirror");
    let child = command.arg(role).stdin(OwnedFd::from(far)).process_group(0).spawn()?;
    Ok((child, Line::new(near)))
}

fn join() -> io::Result<(Line, Vec<File>)> {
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

/// The whole life of a helper. It ends when the daemon lets go of it, and not on a polite signal,
/// which at shutdown would come before the unmount.
pub fn run_helper() -> ExitCode {
    Termination::catch();
    let role = std::env::args().nth(1).unwrap_or_default();
    let result = join().and_then(|(line, files)| match role.as_str() {
        copier::ROLE => copier::run(line, files),
        freezer::ROLE => freezer::run(line),
        witness::ROLE => witness::run(line, files),
        _ => Err(io::ErrorKind::InvalidInput.into()),
    });
    if result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
