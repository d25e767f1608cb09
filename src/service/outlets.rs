//! Tells the threads that serve block streams when the engine has news for them.

use std::collections::HashMap;

use crossbeam_channel::{Receiver, Sender, bounded};

use crate::engine::Engine;
use crate::task::stream::StreamId;

/// Rung when a stream has deliveries, and when it has writes to tell of.
pub struct Bells {
    pub units: Receiver<()>,
    pub writes: Receiver<()>,
}

/// Lives on the engine's thread.
#[derive(Default)]
pub struct Outlets {
    bells: HashMap<StreamId, [Sender<()>; 2]>,
    /// Told on each turn whether a write to the device may be outstanding.
    pub heartbeat: Option<Box<dyn Fn(bool) + Send>>,
}

impl Outlets {
    pub fn count(&self) -> usize {
        self.bells.len()
    }

    pub fn attach(&mut self, id: StreamId) -> Bells {
        let ((ring_units, units), (ring_writes, writes)) = (bounded(1), bounded(1));
        self.bells.insert(id, [ring_units, ring_writes]);
        Bells { units, writes }
    }

    pub fn close(&mut self, engine: &mut Engine, id: StreamId) {
        self.bells.remove(&id);
        engine.streams().close(id);
    }

    /// Runs on each turn of the event loop, before it may sleep.
    pub fn poll(&mut self, engine: &mut Engine) {
        self.heartbeat.iter().for_each(|beat| beat(engine.streams().may_be_writing()));
        for (id, bells) in &self.bells {
            let news: [bool; 2] = engine.streams().news(*id).into();
            for (bell, _) in bells.iter().zip(news).filter(|(_, news)| *news) {
                let _ = bell.try_send(());
            }
        }
    }
}
