//! The two ends of a block stream, as the protocol has them.

use std::io::{self, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::{Client, Error, Refusal};
use crate::daemon::protocol::Request;
use crate::daemon::stream::frame::{self, Opened};
use crate::engine::stream::{Delivery, Order};

#[derive(Clone, Debug)]
pub struct Orders {
    client: Client,
    socket: Arc<UnixStream>,
    /// Keeps the lines of two threads apart.
    turn: Arc<Mutex<()>>,
}

#[derive(Debug)]
pub struct Deliveries {
    client: Client,
    reader: BufReader<UnixStream>,
    pub volume_bytes: u64,
}

impl Client {
    /// Touches no path.
    pub(crate) fn open_stream(&self, watch_writes: bool) -> Result<(Orders, Deliveries), Error> {
        let (opened, reader): (Opened, _) =
            self.exchange(Request::Stream { watch_writes }, true)?;
        let prepare = |socket: &UnixStream| {
            socket.set_read_timeout(None)?;
            socket.try_clone()
        };
        let socket = Arc::new(prepare(reader.get_ref()).map_err(|error| self.io_failure(error))?);
        Ok((
            Orders { client: self.clone(), socket, turn: Arc::default() },
            Deliveries { client: self.clone(), reader, volume_bytes: opened.size_bytes },
        ))
    }
}

impl Orders {
    /// Waits neither for the disk nor for the deliveries to be read.
    pub fn send(&self, orders: &[Order]) -> Result<(), Error> {
        let (mut text, _turn) =
            (Vec::new(), self.turn.lock().unwrap_or_else(PoisonError::into_inner));
        let sent = orders.iter().try_for_each(|order| frame::write_line(&mut text, order));
        sent.and_then(|()| (&*self.socket).write_all(&text))
            .map_err(|error| self.client.io_failure(error))
    }

    /// Ends the stream, and wakes whoever waits for a delivery.
    pub fn close(&self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

impl Deliveries {
    /// None if nothing came in time. After an error the stream is over.
    pub fn next(&mut self, limit: Option<Duration>) -> Result<Option<Delivery>, Error> {
        match self.read(limit).map_err(|error| self.client.io_failure(error))?.transpose() {
            Ok(delivery) => Ok(delivery),
            Err(message) => Err(self.client.refused(Refusal::Usage, message)),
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
        frame::read_delivery(&mut self.reader).map(Some)
    }
}
