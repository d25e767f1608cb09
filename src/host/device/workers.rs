//! Commands carried out by threads, where io_uring is turned off.

use std::io;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender, bounded};

use super::{DeviceFile, Queue, Waker};
use crate::drive::{Command, Completion};

/// One thread for each command in flight, started when first needed.
pub(super) struct Workers {
    device: Arc<DeviceFile>,
    waker: Waker,
    commands: (Sender<Command>, Receiver<Command>),
    completions: (Sender<Completion>, Receiver<Completion>),
    threads: usize,
}

impl Workers {
    pub fn new(device: Arc<DeviceFile>, waker: Waker) -> io::Result<Self> {
        let (commands, completions) = (bounded(Queue::LIMIT), bounded(Queue::LIMIT));
        let mut workers = Self { device, waker, commands, completions, threads: 0 };
        workers.add_thread()?;
        Ok(workers)
    }

    fn add_thread(&mut self) -> io::Result<()> {
        let (device, waker) = (self.device.clone(), self.waker.clone());
        let (commands, completions) = (self.commands.1.clone(), self.completions.0.clone());
        std::thread::Builder::new().name("device".into()).spawn(move || {
            for Command { id, operation } in commands {
                let _ = completions.send(Completion { id, outcome: device.perform(operation) });
                waker.wake();
            }
        })?;
        self.threads += 1;
        Ok(())
    }

    /// `in_flight` counts this command too.
    pub fn submit(&mut self, command: Command, in_flight: usize) {
        if self.threads < in_flight {
            // Without another thread the command only waits its turn.
            let _ = self.add_thread();
        }
        self.commands.0.send(command).expect("a receiver is kept here");
    }

    pub fn poll(&mut self) -> Option<Completion> {
        self.completions.1.try_recv().ok()
    }
}
