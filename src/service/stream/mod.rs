//! Serves block streams to clients. The engine's thread never waits for one: it only rings a bell,
//! and the client's own thread fetches what has been read.

use std::io::{self, BufReader, BufWriter, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use crossbeam_channel::{RecvTimeoutError, select};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use super::engine::EngineHandle;
use super::outlets::Bells;
use super::site::Site;
use super::{Answer, Refused, Service, parse};
use crate::host::{lease, lines};
use crate::protocol::stream::{self, LINE_LIMIT, Opened, StreamRequest};
use crate::protocol::{Refusal, Response, send};
use crate::task::stream::{Order, StreamId};
use crate::text::cause;

const STREAM_LIMIT: usize = 32;
/// Orders reach the engine's thread in lots of about this much text, which take it under 1 ms.
const LOT_BYTES: usize = 16 << 10;
/// Writes are gathered for this long, unless units go out anyway.
const WRITES_EVERY: Duration = Duration::from_millis(100);
/// A client that holds an I/O lease for longer is taken to have stopped reading.
const LONGEST_LEASE: Duration = Duration::from_millis(500);

pub struct StreamService(Site);

impl Service for StreamService {
    type Options = ();
    type Prepared = ();

    fn start(site: Site, (): ()) -> io::Result<Self> {
        Ok(Self(site))
    }

    fn commands(&self) -> &[&str] {
        &["stream", "errand"]
    }

    fn answer(&self, request: &[u8], client: &UnixStream) -> Option<Answer> {
        let served = parse(request).and_then(|request| match request {
            StreamRequest::Stream { watch_writes } => serve(&self.0.engine, client, watch_writes),
            StreamRequest::Lease => {
                lend(&self.0, client);
                Ok(())
            }
        });
        served.err().map(Err)
    }
}

/// The I/O lease lasts until the client hangs up, and all of that time is charged.
fn lend(site: &Site, mut client: &UnixStream) {
    let (is_granted, began) =
        (matches!(site.lease(lease::Message::Ask), Some(Ok(_))), Instant::now());
    let _ = send(client, Response::Ok(is_granted));
    if is_granted {
        let _ = client.set_read_timeout(Some(LONGEST_LEASE)).and_then(|()| client.read(&mut [0]));
        site.lease(lease::Message::End { waited: began.elapsed() });
    }
}

/// Serves `socket` until the client hangs up or gives an order that cannot be carried out.
fn serve(engine: &EngineHandle, socket: &UnixStream, watch_writes: bool) -> Result<(), Refused> {
    let opened = engine.call(move |core, now| {
        (core.outlets.count() < STREAM_LIMIT).then(|| {
            let id = core.engine.streams().open(now, watch_writes);
            (
                id,
                core.outlets.attach(id),
                Opened { size_bytes: core.engine.size().0, features: Vec::new() },
            )
        })
    });
    let too_many = || format!("the mount has {STREAM_LIMIT} streams already; close one first");
    let (id, bells, opened) = opened.ok_or_else(|| (Refusal::Failed, too_many()))?;
    let refusal = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("stream".into());
        let greeted = socket.set_read_timeout(None).and_then(|()| {
            send(socket, Response::Ok(opened))?;
            thread.spawn_scoped(scope, move || deliver(engine, id, &bells, socket))
        });
        let refusal = greeted.map_err(cause).and_then(|_| obey(engine, id, socket)).err();
        engine.call(move |core, _| core.outlets.close(&mut core.engine, id));
        // A client that is still writing orders must get to read why they stopped.
        let _ = socket.shutdown(Shutdown::Read);
        refusal
    });
    if let Some(message) = refusal {
        let _ = stream::write_error(&mut BufWriter::new(socket), message);
    }
    Ok(())
}

fn obey(engine: &EngineHandle, id: StreamId, socket: &UnixStream) -> Result<(), String> {
    let mut reader = BufReader::with_capacity(64 << 10, socket);
    let (mut lot, mut lot_bytes) = (Vec::new(), 0);
    while let line = lines::read_text(&mut reader, LINE_LIMIT).map_err(cause)?
        && !line.is_empty()
    {
        let order: Order = serde_json::from_slice(&line)
            .map_err(|error| format!("an order is malformed: {error}"))?;
        lot.push(order);
        lot_bytes += line.len();
        if lot_bytes >= LOT_BYTES || !reader.buffer().contains(&b'\n') {
            let (orders, _) = (std::mem::take(&mut lot), std::mem::take(&mut lot_bytes));
            let result = engine.call(move |core, now| {
                orders.into_iter().try_for_each(|order| core.engine.streams().order(now, id, order))
            });
            result.map_err(|refused| refused.to_string())?;
        }
    }
    // A client that has no more to say may still be listening.
    while poll(&mut [PollFd::new(socket, PollFlags::empty())], None) == Err(Errno::INTR) {}
    Ok(())
}

fn deliver(engine: &EngineHandle, id: StreamId, bells: &Bells, socket: &UnixStream) {
    let mut writer = BufWriter::with_capacity(64 << 10, socket);
    let mut pass_on = || -> io::Result<()> {
        loop {
            let rung = match bells.units.recv_timeout(WRITES_EVERY) {
                Err(RecvTimeoutError::Timeout) => select! {
                    recv(bells.units) -> rung => rung.is_ok(),
                    recv(bells.writes) -> rung => rung.is_ok(),
                },
                rung => rung.is_ok(),
            };
            if !rung {
                return Ok(());
            }
            for delivery in engine.call(move |core, _| core.engine.streams().take_deliveries(id)) {
                stream::write_delivery(&mut writer, &delivery)?;
            }
            writer.flush()?;
        }
    };
    if pass_on().is_err() {
        let _ = socket.shutdown(Shutdown::Both);
    }
}
