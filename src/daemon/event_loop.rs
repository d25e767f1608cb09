//! The one thread that owns the engine, and drives it from a real device and a real clock.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use crossbeam_channel::{Sender, bounded};
use tracing::{error, info, warn};

use crate::drive::Outcome;
use crate::engine::{Engine, Notice, Output, RequestId};
use crate::host::clock::Clock;
use crate::host::device::{DeviceFile, Queue};
use crate::host::disk_file::Replier;
use crate::host::foreign::ForeignWatch;
use crate::host::priority;
use crate::service::engine::{Core, EngineHandle, Inbox, Message, Shared};
use crate::service::hook::{Event, Hook};
use crate::text::cause;
use crate::units::{Size, Span, Time};

/// How many messages are taken between looks at the device.
const BATCH: usize = 32;
/// Copying a larger reply to the kernel would make the next command late by more than handing it
/// to another thread costs, unless there is no next command.
const INLINE_REPLY: Size = Size::kib(64);
/// The kernel's timers stop while the machine is suspended, and the clock does not.
const LONGEST_SLEEP: Span = Span::secs(3600);

/// What the loop is made of.
pub struct Parts {
    pub engine: Engine,
    pub clock: Clock,
    pub device: Arc<DeviceFile>,
    pub queue: Queue,
    pub hook: Option<Hook>,
    /// Told when something should be saved soon.
    pub changes: Sender<()>,
    pub shared: Arc<Shared>,
}

struct EventLoop {
    core: Core,
    clock: Clock,
    queue: Queue,
    inbox: Inbox,
    repliers: HashMap<RequestId, Replier>,
    next_id: u64,
    large_replies: Sender<(Replier, Bytes)>,
    power_questions: Sender<()>,
    hook: Option<Hook>,
    changes: Sender<()>,
    shared: Arc<Shared>,
    foreign: Option<ForeignWatch>,
    state_writes_seen: u64,
    had_work: bool,
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

/// Starts the engine's thread, and the two that do its slow work.
pub fn start(parts: Parts, handle: EngineHandle, inbox: Inbox) -> io::Result<()> {
    let Parts { engine, clock, device, queue, hook, changes, shared } = parts;
    let (large_replies, replies) = bounded::<(Replier, Bytes)>(16);
    spawn("replies", move || {
        priority::be_prompt();
        replies.iter().for_each(|(replier, data)| replier.send(Ok(data)));
    })?;
    let (foreign, (power_questions, questions)) = (ForeignWatch::new(&device), bounded(1));
    spawn("power", move || {
        for () in questions {
            let asleep = device.is_asleep();
            handle.call(move |core, now| core.engine.set_asleep(now, asleep));
        }
    })?;
    let event_loop = EventLoop {
        core: Core::new(engine),
        clock,
        queue,
        inbox,
        repliers: HashMap::new(),
        next_id: 0,
        large_replies,
        power_questions,
        hook,
        changes,
        shared,
        foreign,
        state_writes_seen: 0,
        had_work: false,
    };
    spawn("engine", move || event_loop.run())
}

impl EventLoop {
    fn run(mut self) {
        priority::be_prompt();
        loop {
            // Completions come first, because the predictor lives on their times, and commands
            // before replies, because the disk does not wait.
            self.take_completions();
            let more = self.take_messages();
            self.watch_for_foreign_traffic();
            while let Some(command) = self.core.engine.poll_command(self.clock.now()) {
                if let Some(foreign) = &mut self.foreign {
                    foreign.note_sent(&command);
                }
                self.send_metadata();
                self.queue.submit(command);
            }
            self.send_metadata();
            let has_output = self.take_output();
            if !has_output {
                self.core.outlets.poll(&mut self.core.engine);
            }
            if !has_output && !more {
                self.sleep();
            }
        }
    }

    fn send_metadata(&mut self) {
        while let Some(send) = &self.core.metadata
            && let Some(request) = self.core.engine.volume.poll_metadata()
        {
            send(request);
        }
    }

    /// Returns whether there was one.
    fn take_output(&mut self) -> bool {
        match self.core.engine.poll_output() {
            Some(Output::Reply { id, outcome }) => self.reply(id, outcome),
            Some(Output::Notice(notice)) => self.announce(notice),
            None => return false,
        }
        true
    }

    fn take_completions(&mut self) {
        while let Some(completion) = self.queue.poll() {
            let now = self.clock.now();
            if let Some(foreign) = &mut self.foreign {
                foreign.note_completed(completion.id);
            }
            let is_large =
                completion.outcome.as_ref().is_ok_and(|data| Size::of(data) > INLINE_REPLY);
            self.core.engine.complete(now, completion);
            // Verifying large reads takes a while, so one is copied out while the next is verified.
            if is_large && self.repliers.len() > 1 && self.core.engine.volume.has_costly_reads() {
                self.take_output();
            }
        }
    }

    /// Returns whether there may be more.
    fn take_messages(&mut self) -> bool {
        for _ in 0..BATCH {
            match self.inbox.0.try_recv() {
                Ok(Message::Request(request, replier)) => {
                    self.next_id += 1;
                    self.repliers.insert(RequestId(self.next_id), replier);
                    self.core.engine.submit(self.clock.now(), RequestId(self.next_id), request);
                }
                Ok(Message::Call(work)) => {
                    work(&mut self.core, self.clock.now());
                    return true;
                }
                Err(_) => return false,
            }
        }
        true
    }

    fn watch_for_foreign_traffic(&mut self) {
        let (now, has_work) = (self.clock.now(), self.core.engine.has_background_work());
        let changed = std::mem::replace(&mut self.had_work, has_work) != has_work;
        if changed {
            let _ = self.changes.try_send(());
        }
        let due =
            |foreign: &&mut ForeignWatch| has_work && (changed || foreign.next_sample() <= now);
        let Some(foreign) = self.foreign.as_mut().filter(due) else { return };
        let grown = foreign.sample(now);
        // The state folder may be on another partition of the same disk.
        let writes = self.shared.state_writes.load(Ordering::SeqCst);
        let saved =
            std::mem::replace(&mut self.state_writes_seen, writes) != writes || writes % 2 == 1;
        if grown && !changed && !saved {
            self.core.foreign_traffic += 1;
            self.core.engine.note_foreign_traffic(now);
        }
    }

    fn reply(&mut self, id: RequestId, outcome: Outcome) {
        let replier = self.repliers.remove(&id).expect("each request is answered once");
        let has_more = !self.repliers.is_empty() || !self.core.engine.is_drained();
        match outcome {
            Ok(data) if Size::of(&data) > INLINE_REPLY && has_more => {
                if let Err(refused) = self.large_replies.try_send((replier, data)) {
                    let (replier, data) = refused.into_inner();
                    replier.send(Ok(data));
                }
            }
            outcome => replier.send(outcome),
        }
    }

    fn announce(&mut self, notice: Notice) {
        let mut event = None;
        self.core.ring();
        match notice {
            Notice::PassStarted(task) => info!("a {task} pass has started"),
            Notice::PassEnded(task, end) => {
                info!(unrepaired = self.core.unrepaired(), "a {task} pass has ended: {end:?}");
                self.core.tell_waiters(task, self.core.verdict(end));
            }
            Notice::DiskVerified => {
                event = Some(Event::PassComplete { unrepaired: self.core.unrepaired() });
            }
            Notice::Damage(extent) => {
                error!(offset = extent.start.0, length = extent.len.0, "the disk is unreadable");
                event = Some(Event::Damage(extent));
            }
            Notice::Mismatch(extent) => {
                error!(offset = extent.start.0, length = extent.len.0, "a checksum mismatches");
                event = Some(Event::Damage(extent));
            }
            Notice::Suspected(extent) => {
                warn!(offset = extent.start.0, length = extent.len.0, "a read has failed");
            }
            Notice::Slow(extent) => {
                warn!(offset = extent.start.0, length = extent.len.0, "the disk is slow to read");
            }
            Notice::Repaired(extent) => {
                info!(offset = extent.start.0, length = extent.len.0, "damage is gone");
            }
            Notice::Warning(warning) => return warn!("{warning}"),
            Notice::GapsOn => return info!("gaps are being filled"),
            Notice::GapsOff(reason) => return info!("gaps are not being filled: {reason}"),
            Notice::DeviceFailing(errno) => warn!("the device is failing: {}", cause(errno)),
            Notice::PowerStateWanted => drop(self.power_questions.try_send(())),
        }
        if let Some((hook, event)) = self.hook.as_ref().zip(event) {
            hook.fire(event);
        }
        let _ = self.changes.try_send(());
    }

    fn sleep(&mut self) {
        let now = self.clock.now();
        let sample = self.foreign.as_ref().filter(|_| self.had_work).map(ForeignWatch::next_sample);
        let wakes = [self.core.engine.next_wake(), sample].into_iter().flatten();
        let until = wakes.fold(now + LONGEST_SLEEP, Time::min);
        self.queue.wait((until - now).to_duration());
    }
}
