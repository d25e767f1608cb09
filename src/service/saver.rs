//! Saves progress from a thread of its own, so that a slow state folder holds nothing up.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, after, bounded, never, select};
use tracing::warn;

use super::journal::Journal;
use crate::service::engine::{EngineHandle, Shared};
use crate::text::cause;

const INTERVAL: Duration = Duration::from_secs(5);
/// Keeps a burst of damage from causing a save for each block.
const GATHER: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Saver(Sender<Sender<()>>);

impl Saver {
    /// It saves while there is background work, and soon after each of `changes`.
    pub fn start(
        mut journal: Option<Journal>,
        engine: EngineHandle,
        changes: Receiver<()>,
        shared: Arc<Shared>,
    ) -> io::Result<Self> {
        let (sender, waiters) = bounded::<Sender<()>>(16);
        std::thread::Builder::new().name("saver".into()).spawn(move || {
            let mut timer = never();
            loop {
                let _waiter = select! {
                    recv(waiters) -> waiter => match waiter {
                        Ok(waiter) => Some(waiter),
                        Err(_) => return,
                    },
                    recv(changes) -> _ => waiters.recv_timeout(GATHER).ok(),
                    recv(timer) -> _ => None,
                };
                let again = journal.as_mut().is_some_and(|journal| save(journal, &engine, &shared));
                timer = if again { after(INTERVAL) } else { never() };
            }
        })?;
        Ok(Self(sender))
    }

    /// Returns once everything so far has been saved or has failed to be, or after `limit`.
    pub fn save_now(&self, limit: Duration) {
        let (waiter, saved) = bounded(0);
        if self.0.try_send(waiter).is_ok() {
            let _ = saved.recv_timeout(limit);
        }
    }
}

/// Returns whether another save will be needed unasked.
fn save(journal: &mut Journal, engine: &EngineHandle, shared: &Shared) -> bool {
    let whole = journal.wants_whole();
    let (save, working) = engine
        .call(move |core, _| (core.engine.take_save(whole), core.engine.has_background_work()));
    let Some(save) = save else { return working };
    shared.state_writes.fetch_add(1, Ordering::SeqCst);
    let failure = journal.write(save).err();
    shared.state_writes.fetch_add(1, Ordering::SeqCst);
    let failure = failure.map(|error| format!("progress is not being saved: {}", cause(error)));
    let failed = failure.is_some();
    if let (None, Some(failure)) = (shared.set_save_failure(failure.clone()), failure) {
        warn!("{failure}");
    }
    working || failed
}
