//! Gives a client leave to make ordinary reads for a moment, and charges them to the budget.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use crate::daemon::event_loop::EngineHandle;
use crate::daemon::protocol::{Response, encode};

/// A client that takes longer is taken to have stopped reading.
const LONGEST: Duration = Duration::from_millis(500);

/// The errand lasts until the client hangs up.
pub(in crate::daemon) fn grant(engine: &EngineHandle, mut socket: &UnixStream) {
    let began = engine.call(|core, now| core.engine.scheduler.begin_errand(now).ok().map(|()| now));
    let _ = socket.write_all(&encode(Response::Ok(began.is_some())));
    if let Some(began) = began {
        let _ = socket.set_read_timeout(Some(LONGEST)).and_then(|()| socket.read(&mut [0]));
        engine.call(move |core, now| core.engine.scheduler.end_errand(now, now - began));
    }
}
