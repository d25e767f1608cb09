//! Runs a load in virtual time, on a rig or on the bare disk, and measures it as it would itself.

use std::collections::{HashMap, VecDeque};

use super::load::{Access, Load};
use super::{DiskSpec, Media, SimDisk};
use crate::drive::{Command, CommandId, Operation};
use crate::units::{DeviceOffset, Extent, Span, Time};

/// What a load saw, as its own generator would measure it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Measured {
    pub requests: u64,
    pub failures: u64,
    pub total_response: Span,
    pub p99_response: Span,
    pub longest_response: Span,
    /// Until the run was stopped, or the load's last request ended.
    pub elapsed: Span,
}

impl Measured {
    pub fn mean_response(&self) -> Span {
        self.total_response * (1.0 / self.requests.max(1) as f64)
    }

    pub fn slowdown_against(&self, baseline: &Self) -> f64 {
        self.mean_response() / baseline.mean_response() - 1.0
    }
}

/// What takes a load's requests.
pub(super) trait Server {
    fn now(&self) -> Time;
    /// Returns a number that no other request has.
    fn send(&mut self, access: Access) -> u64;
    /// Moves on to the next event, or to `limit` if that is sooner. False if there is neither.
    fn advance(&mut self, limit: Option<Time>) -> bool;
    /// A request that has ended, and whether it succeeded.
    fn answer(&mut self) -> Option<(u64, bool)>;
}

/// Runs `load` until `stop` says so or the load ends, then lets its requests finish.
pub(super) fn run<S: Server>(
    server: &mut S,
    load: &mut dyn Load,
    mut stop: impl FnMut(&mut S, u64) -> bool,
) -> Measured {
    let (start, mut responses, mut failures) = (server.now(), Vec::new(), 0);
    let (mut outstanding, mut stopped_at) = (HashMap::new(), None);
    loop {
        if stopped_at.is_none() && stop(server, (responses.len() + outstanding.len()) as u64) {
            stopped_at = Some(server.now());
        }
        let arrival = load.next_arrival().filter(|_| stopped_at.is_none());
        if arrival.is_some_and(|arrival| arrival <= server.now()) {
            outstanding.insert(server.send(load.take()), server.now());
            continue;
        }
        if (arrival.is_none() && outstanding.is_empty()) || !server.advance(arrival) {
            break;
        }
        while let Some((id, succeeded)) = server.answer() {
            let Some(sent) = outstanding.remove(&id) else { continue };
            failures += u64::from(!succeeded);
            responses.push(server.now() - sent);
            load.completed(server.now());
        }
    }
    assert!(outstanding.is_empty(), "the engine is stuck");
    responses.sort_unstable();
    Measured {
        requests: responses.len() as u64,
        failures,
        total_response: responses.iter().copied().sum(),
        p99_response: responses.get(responses.len() * 99 / 100).copied().unwrap_or_default(),
        longest_response: responses.last().copied().unwrap_or_default(),
        elapsed: stopped_at.unwrap_or(server.now()) - start,
    }
}

/// A disk with nothing in front of it: each request is a command at once.
pub struct BareDisk {
    disk: SimDisk,
    now: Time,
    answers: VecDeque<(u64, bool)>,
}

impl BareDisk {
    pub fn new(spec: DiskSpec, seed: u64) -> Self {
        Self { disk: SimDisk::new(spec, Media::Blank, seed), now: Time(0), answers: [].into() }
    }

    /// Runs the first `requests` of `load`.
    pub fn run(&mut self, load: &mut dyn Load, requests: u64) -> Measured {
        run(self, load, |_, sent| sent >= requests)
    }
}

impl Server for BareDisk {
    fn now(&self) -> Time {
        self.now
    }

    fn send(&mut self, access: Access) -> u64 {
        let (id, start) = (self.disk.tally.commands, DeviceOffset(access.offset.0));
        let operation = match access {
            Access::FLUSH => Operation::Flush,
            Access { writes: true, len, .. } => Operation::write(start, Media::zeros(len)),
            Access { len, .. } => Operation::Read(Extent::new(start, len)),
        };
        self.disk.submit(self.now, Command { id: CommandId(id), operation });
        id
    }

    fn advance(&mut self, limit: Option<Time>) -> bool {
        let Some(next) = self.disk.next_event().into_iter().chain(limit).min() else {
            return false;
        };
        self.now = next.max(self.now);
        let completion = self.disk.poll_completion(self.now);
        self.answers.extend(completion.map(|own| (own.id.0, own.outcome.is_ok())));
        true
    }

    fn answer(&mut self) -> Option<(u64, bool)> {
        self.answers.pop_front()
    }
}
