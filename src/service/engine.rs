//! How other threads reach the one that owns the engine.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, PoisonError};

use crossbeam_channel::{Receiver, Sender, bounded};

use super::outlets::Outlets;
use crate::engine::status::PassEnd;
use crate::engine::{Engine, Request};
use crate::host::device::Waker;
use crate::host::disk_file::Replier;
use crate::protocol::{Action, Verdict};
use crate::task::Control;
use crate::units::Time;
use crate::volume::checksums::MetadataRequest;

/// More than FUSE has outstanding.
const INBOX_LIMIT: usize = 1024;

type Work = Box<dyn FnOnce(&mut Core, Time) + Send>;

pub enum Message {
    Request(Request, Replier),
    Call(Work),
}

/// What the engine's thread and the saver both see.
#[derive(Default)]
pub struct Shared {
    /// Goes up at the start and at the end of each save.
    pub state_writes: AtomicU64,
    save_failure: Mutex<Option<String>>,
}

impl Shared {
    /// Returns the one before.
    pub fn set_save_failure(&self, failure: Option<String>) -> Option<String> {
        std::mem::replace(
            &mut self.save_failure.lock().unwrap_or_else(PoisonError::into_inner),
            failure,
        )
    }

    pub fn save_failure(&self) -> Option<String> {
        self.save_failure.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// What a call may use.
pub struct Core {
    pub engine: Engine,
    pub outlets: Outlets,
    /// Takes the volume's metadata requests. They wait until a service has set it.
    pub metadata: Option<Box<dyn Fn(MetadataRequest) + Send>>,
    pub foreign_traffic: u64,
    /// Wakes the alarms.
    pub bell: Option<Sender<()>>,
    /// Each is told once how its task's pass ended, for as long as its `Arc` is shared.
    waiters: Vec<(String, Arc<Sender<Verdict>>)>,
}

impl Core {
    pub fn new(engine: Engine) -> Self {
        Self {
            engine,
            outlets: Outlets::default(),
            metadata: None,
            foreign_traffic: 0,
            bell: None,
            waiters: Vec::new(),
        }
    }

    /// Something has happened that may be worth an alarm.
    pub fn ring(&self) {
        self.bell.iter().for_each(|bell| _ = bell.try_send(()));
    }

    pub fn add_waiter(&mut self, task: String, waiter: Arc<Sender<Verdict>>) {
        self.waiters.retain(|(_, waiter)| Arc::strong_count(waiter) > 1);
        self.waiters.push((task, waiter));
    }

    pub fn tell_waiters(&mut self, task: &str, verdict: Verdict) {
        for (_, waiter) in self.waiters.extract_if(.., |(own, _)| own == task) {
            let _ = waiter.try_send(verdict);
        }
    }

    pub fn unrepaired(&self) -> u64 {
        self.engine.damage().iter().filter(|damage| damage.is_unrepaired()).count() as u64
    }

    pub fn verdict(&self, end: PassEnd) -> Verdict {
        match end {
            PassEnd::Cancelled | PassEnd::Unknown => Verdict::Cancelled,
            PassEnd::Complete | PassEnd::Unverified if self.unrepaired() > 0 => Verdict::Damaged,
            PassEnd::Unverified => Verdict::Incomplete,
            PassEnd::Complete => Verdict::Clean,
        }
    }
}

impl From<Action> for Control {
    fn from(action: Action) -> Self {
        match action {
            Action::Start => Self::Start,
            Action::Pause => Self::Pause,
            Action::Resume => Self::Resume,
            Action::Cancel => Self::Cancel,
        }
    }
}

/// How other threads reach the engine. Its thread runs until the process ends.
#[derive(Clone)]
pub struct EngineHandle {
    inbox: Sender<Message>,
    waker: Waker,
}

/// The receiving end of an `EngineHandle`.
pub struct Inbox(pub Receiver<Message>);

impl EngineHandle {
    pub fn new(waker: Waker) -> (Self, Inbox) {
        let (inbox, receiver) = bounded(INBOX_LIMIT);
        (Self { inbox, waker }, Inbox(receiver))
    }

    fn send(&self, message: Message) {
        let _ = self.inbox.send(message);
        self.waker.wake();
    }

    pub fn submit(&self, request: Request, replier: Replier) {
        self.send(Message::Request(request, replier));
    }

    /// As `call`, with no wait for the end.
    pub fn post(&self, work: impl FnOnce(&mut Core, Time) + Send + 'static) {
        self.send(Message::Call(Box::new(work)));
    }

    /// Runs `work` on the engine's thread, so it must be quick and must not wait.
    pub fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Core, Time) -> T + Send + 'static,
    ) -> T {
        let (sender, result) = bounded(1);
        self.post(move |core, now| drop(sender.send(work(core, now))));
        result.recv().expect("the engine's thread outlives its callers")
    }
}
