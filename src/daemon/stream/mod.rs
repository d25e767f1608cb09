//! Serves block streams to clients. The engine's thread never waits for one: it only rings a bell,
//! and the client's own thread fetches what has been read.

pub(super) mod errand;
pub mod frame;

use std::collections::HashMap;
use std::io::{self, BufReader, BufWriter, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded, select};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use self::frame::Opened;
use super::event_loop::EngineHandle;
use super::mirror::Pulse;
use super::protocol::{Refusal, Response, encode};
use crate::engine::Engine;
use crate::engine::stream::{Order, StreamId};
use crate::text::cause;
use crate::units::Time;

const STREAM_LIMIT: usize = 32;
/// Orders reach the engine's thread in lots of about this much text, which take it under 1 ms.
const LOT_BYTES: usize = 16 << 10;
/// Writes are gathered for this long, unless units go out anyway.
const WRITES_EVERY: Duration = Duration::from_millis(100);

/// Rung when a stream has deliveries, and when it has writes to tell of.
pub struct Bells {
    pub units: Receiver<()>,
    pub writes: Receiver<()>,
}

/// Lives on the engine's thread, and tells the threads that serve streams when there is news.
#[derive(Default)]
pub struct Outlets {
    bells: HashMap<StreamId, [Sender<()>; 2]>,
    /// While there is a mirror.
    pub(super) pulse: Option<Pulse>,
}

impl Outlets {
    pub(super) fn attach(&mut self, id: StreamId) -> Bells {
        let ((ring_units, units), (ring_writes, writes)) = (bounded(1), bounded(1));
        self.bells.insert(id, [ring_units, ring_writes]);
        Bells { units, writes }
    }

    pub(super) fn close(&mut self, engine: &mut Engine, id: StreamId) {
        self.bells.remove(&id);
        engine.close_stream(id);
    }

    /// Runs on each turn of the event loop, before it may sleep. Returns whether it gave the
    /// engine new input.
    pub(super) fn tend(&mut self, engine: &mut Engine, _now: Time) -> bool {
        self.pulse.iter().for_each(|pulse| pulse.beat(engine.may_be_writing()));
        for (id, bells) in &self.bells {
            let news: [bool; 2] = engine.stream_news(*id).into();
            for (bell, _) in bells.iter().zip(news).filter(|(_, news)| *news) {
                let _ = bell.try_send(());
            }
        }
        false
    }
}

/// Serves `socket` until the client hangs up or gives an order that cannot be carried out.
pub(super) fn serve(
    engine: &EngineHandle,
    mut socket: &UnixStream,
    watch_writes: bool,
) -> Result<(), (Refusal, String)> {
    let opened = engine.call(move |core, now| {
        (core.outlets.bells.len() < STREAM_LIMIT).then(|| {
            let id = core.engine.open_stream(now, watch_writes);
            (
                id,
                core.outlets.attach(id),
                Opened { size_bytes: core.engine.size().0, features: Vec::new() },
            )
        })
    });
    let crowded = || format!("the mount has {STREAM_LIMIT} streams already; close one first");
    let (id, bells, opened) = opened.ok_or_else(|| (Refusal::Failed, crowded()))?;
    let refusal = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("stream".into());
        let greeted = socket.set_read_timeout(None).and_then(|()| {
            socket.write_all(&encode(Response::Ok(opened)))?;
            thread.spawn_scoped(scope, move || deliver(engine, id, &bells, socket))
        });
        let refusal = greeted.map_err(cause).and_then(|_| obey(engine, id, socket)).err();
        engine.call(move |core, _| core.outlets.close(&mut core.engine, id));
        // A client that is still writing orders must get to read why they stopped.
        let _ = socket.shutdown(Shutdown::Read);
        refusal
    });
    if let Some(message) = refusal {
        let _ = frame::write_error(&mut BufWriter::new(socket), message);
    }
    Ok(())
}

fn obey(engine: &EngineHandle, id: StreamId, socket: &UnixStream) -> Result<(), String> {
    let mut reader = BufReader::with_capacity(64 << 10, socket);
    let (mut line, mut lot, mut lot_bytes) = (Vec::new(), Vec::new(), 0);
    while frame::read_line(&mut reader, &mut line).map_err(cause)? {
        let order: Order = serde_json::from_slice(&line)
            .map_err(|error| format!("an order is malformed: {error}"))?;
        lot.push(order);
        lot_bytes += line.len();
        if lot_bytes >= LOT_BYTES || !reader.buffer().contains(&b'\n') {
            let (orders, _) = (std::mem::take(&mut lot), std::mem::take(&mut lot_bytes));
            let result = engine.call(move |core, now| {
                orders.into_iter().try_for_each(|order| core.engine.order(now, id, order))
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
            for delivery in engine.call(move |core, _| core.engine.take_deliveries(id)) {
                frame::write_delivery(&mut writer, &delivery)?;
            }
            writer.flush()?;
        }
    };
    if pass_on().is_err() {
        let _ = socket.shutdown(Shutdown::Both);
    }
}
