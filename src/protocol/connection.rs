//! The client's end of the control socket, and of a block stream.

use std::io::{self, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::UCred;
use rustix::net::sockopt::socket_peercred;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::stream::{Delivery, Opened, Order, StreamRequest, read_delivery};
use super::{RESPONSE_LIMIT, Refusal, Response, decode, send};
use crate::host::lines;
use crate::host::mount_table::{Mount, Tag};
use crate::text::{cause, shown};

/// For any answer that needs no long work.
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{} is not a lullfs mount; `lullfs status` lists those that there are", shown(.0))]
    NotMounted(PathBuf),
    #[error("the daemon of {} has ended; unmount the folder if need be, and mount it again", shown(.0))]
    DaemonGone(PathBuf),
    #[error("{}: {}", shown(dir), shown(message))]
    #[non_exhaustive]
    Refused { dir: PathBuf, kind: Refusal, message: String },
    #[error("{0}")]
    Other(String),
}

/// The daemon of a mount or an export. Each request makes a connection of its own.
#[derive(Clone, Debug)]
pub struct Daemon {
    pub mount: Mount,
    pub tag: Tag,
}

#[derive(Clone, Debug)]
pub struct Orders {
    daemon: Daemon,
    socket: Arc<UnixStream>,
    /// Keeps the lines of two threads apart.
    turn: Arc<Mutex<()>>,
}

#[derive(Debug)]
pub struct Deliveries {
    daemon: Daemon,
    reader: BufReader<UnixStream>,
    pub volume_bytes: u64,
}

impl Daemon {
    /// `dir` is the mount point, spelt in any way.
    pub fn at(dir: &Path) -> Result<Self, Error> {
        let (mount, plain) = Mount::holding(dir)
            .map_err(|error| Error::Other(format!("{}: {}", shown(dir), cause(error))))?;
        match mount.tag() {
            Some(tag) if plain == mount.point => Ok(Self { mount, tag }),
            Some(_) => Err(Error::Other(format!(
                "{} is inside the lullfs mount {}; name that instead",
                shown(dir),
                shown(mount.point)
            ))),
            None => Err(Error::NotMounted(dir.to_owned())),
        }
    }

    /// Every mount and export in this mount namespace, once each.
    pub fn all() -> Result<Vec<Self>, Error> {
        let table =
            Mount::all().map_err(|error| Error::Other(format!("/proc: {}", cause(error))))?;
        let mut daemons: Vec<Self> = Vec::new();
        for mount in table {
            let is_new = |tag: &Tag| daemons.iter().all(|daemon| daemon.tag != *tag);
            let tag = mount.tag().filter(is_new);
            daemons.extend(tag.map(|tag| Self { mount, tag }));
        }
        Ok(daemons)
    }

    /// The mount point.
    pub fn dir(&self) -> &Path {
        &self.mount.point
    }

    pub fn failure(&self, what: &str) -> Error {
        Error::Other(format!("{}: {what}", shown(self.dir())))
    }

    pub fn io_failure(&self, error: io::Error) -> Error {
        use io::ErrorKind::{
            BrokenPipe, ConnectionRefused, ConnectionReset, UnexpectedEof, WouldBlock,
        };
        match error.kind() {
            ConnectionRefused | ConnectionReset | BrokenPipe | UnexpectedEof => {
                Error::DaemonGone(self.dir().to_owned())
            }
            WouldBlock => self.failure("the daemon does not answer"),
            _ => self.failure(&cause(error)),
        }
    }

    pub fn connect(&self) -> Result<(UnixStream, UCred), Error> {
        let connect = || {
            let stream = UnixStream::connect_addr(&self.tag.address()?)?;
            Ok((socket_peercred(&stream)?, stream))
        };
        let (peer, stream) = connect().map_err(|error| self.io_failure(error))?;
        // Anyone may take the name of a daemon that has died.
        if peer.uid.as_raw() != self.mount.owner {
            return Err(Error::DaemonGone(self.dir().to_owned()));
        }
        Ok((stream, peer))
    }

    pub fn refused(&self, kind: Refusal, message: String) -> Error {
        Error::Refused { dir: self.dir().to_owned(), kind, message }
    }

    pub fn ask<Answer: DeserializeOwned>(&self, request: impl Serialize) -> Result<Answer, Error> {
        Ok(self.exchange(request, &[], true)?.0)
    }

    /// For an answer that may take any time.
    pub fn ask_and_wait<Answer: DeserializeOwned>(
        &self,
        request: impl Serialize,
    ) -> Result<Answer, Error> {
        Ok(self.exchange(request, &[], false)?.0)
    }

    /// `bytes` follow the request's line. Also returns the connection. An answer that is not prompt may take any time.
    pub fn exchange<Answer: DeserializeOwned>(
        &self,
        request: impl Serialize,
        bytes: &[u8],
        is_prompt: bool,
    ) -> Result<(Answer, BufReader<UnixStream>), Error> {
        let mut reader = BufReader::with_capacity(64 << 10, self.connect()?.0);
        let exchange = || {
            reader.get_ref().set_write_timeout(Some(TIMEOUT))?;
            reader.get_ref().set_read_timeout(is_prompt.then_some(TIMEOUT))?;
            // A daemon that refuses the connection says why without reading.
            let _ =
                send(reader.get_ref(), request).and_then(|()| reader.get_ref().write_all(bytes));
            lines::read_text(&mut reader, RESPONSE_LIMIT)
        };
        let line = exchange().map_err(|error| self.io_failure(error))?;
        if line.is_empty() {
            return Err(Error::DaemonGone(self.dir().to_owned()));
        }
        match decode(&line).map_err(|message| self.failure(&shown(message)))? {
            Response::Ok(answer) => Ok((answer, reader)),
            Response::Error { kind, message } => Err(self.refused(kind, message)),
        }
    }

    /// Touches no path.
    pub fn open_stream(&self, watch_writes: bool) -> Result<(Orders, Deliveries), Error> {
        let (opened, reader): (Opened, _) =
            self.exchange(StreamRequest::Stream { watch_writes }, &[], true)?;
        let prepare = |socket: &UnixStream| {
            socket.set_read_timeout(None)?;
            socket.try_clone()
        };
        let socket = Arc::new(prepare(reader.get_ref()).map_err(|error| self.io_failure(error))?);
        Ok((
            Orders { daemon: self.clone(), socket, turn: Arc::default() },
            Deliveries { daemon: self.clone(), reader, volume_bytes: opened.size_bytes },
        ))
    }
}

impl Orders {
    /// Waits neither for the disk nor for the deliveries to be read.
    pub fn send(&self, orders: &[Order]) -> Result<(), Error> {
        let (mut text, _turn) =
            (Vec::new(), self.turn.lock().unwrap_or_else(PoisonError::into_inner));
        let sent = orders.iter().try_for_each(|order| lines::write(&mut text, order));
        sent.and_then(|()| (&*self.socket).write_all(&text))
            .map_err(|error| self.daemon.io_failure(error))
    }

    /// Ends the stream, and wakes whoever waits for a delivery.
    pub fn close(&self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

impl Deliveries {
    /// None if nothing came in time. After an error the stream is over.
    pub fn next(&mut self, limit: Option<Duration>) -> Result<Option<Delivery>, Error> {
        match self.read(limit).map_err(|error| self.daemon.io_failure(error))?.transpose() {
            Ok(delivery) => Ok(delivery),
            Err(message) => Err(self.daemon.refused(Refusal::Usage, message)),
        }
    }

    fn read(&mut self, limit: Option<Duration>) -> io::Result<Option<Result<Delivery, String>>> {
        let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
        if limit.is_some() && self.reader.buffer().is_empty() {
            match poll(&mut [PollFd::new(self.reader.get_ref(), PollFlags::IN)], limit.as_ref()) {
                Ok(0) | Err(Errno::INTR) => return Ok(None),
                ready => ready?,
            };
        }
        read_delivery(&mut self.reader).map(Some)
    }
}
