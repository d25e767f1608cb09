//! The platter and the arm of the simulated disk.

use std::f64::consts::TAU;

use super::spec::DiskSpec;
use crate::drive::Kind;
use crate::drive::geometry::Track;
use crate::units::{DeviceOffset, Extent, Size, Span, Time, Turns};

/// A wait this close to a whole turn is rounding: the sector is under the head.
const ROUNDING: Turns = Turns(1e-4);
const WANDER_CYCLE: Span = Span::secs(60);

pub struct Mechanics {
    pub head: Track,
    /// The platter was at `angle` at this moment, and has turned evenly since.
    since: Time,
    angle: Turns,
    period: Span,
}

impl Mechanics {
    pub fn new(spec: &DiskSpec, angle: Turns) -> Self {
        let head = spec.track_of(DeviceOffset(0));
        Self { head, since: Time(0), angle, period: spec.period }
    }

    /// Brings the speed up to date, with no jump in the angle.
    pub fn spin_to(&mut self, spec: &DiskSpec, now: Time) {
        self.angle = self.angle_at(now).wrapped();
        self.since = now;
        let cycle = Span(now.0 % WANDER_CYCLE.0) / WANDER_CYCLE;
        self.period = spec.period * (1.0 + spec.noise.wander * (TAU * cycle).sin());
    }

    fn angle_at(&self, time: Time) -> Turns {
        self.angle + Turns((time - self.since) / self.period)
    }

    pub fn next_pass(&self, angle: Turns, from: Time) -> Time {
        let wait = (angle - self.angle_at(from) + ROUNDING).wrapped() - ROUNDING;
        from + self.period * wait.0
    }

    /// The seek to `track`, without noise.
    pub fn seek(&self, spec: &DiskSpec, kind: Kind, track: &Track) -> Span {
        let seek = spec.seek.between(&self.head, track);
        if kind == Kind::Write && seek > Span::ZERO { seek + spec.write_settle } else { seek }
    }

    /// Transfers `extent`, with the head over its first track at `arrival`. Returns the end.
    pub fn transfer(&mut self, spec: &DiskSpec, extent: Extent, arrival: Time) -> Time {
        self.head = spec.track_of(extent.start);
        let one_track = self.head.extent.covers(extent);
        let (_, end) = self.stream(spec, extent, arrival, arrival + Span::FOREVER);
        if spec.zero_latency && one_track { end.min(arrival + self.period) } else { end }
    }

    /// Reads through `extent` from `from`, at most until `until`. Returns where and when it got to.
    pub fn stream(
        &mut self,
        spec: &DiskSpec,
        extent: Extent,
        from: Time,
        until: Time,
    ) -> (DeviceOffset, Time) {
        let (mut position, mut time) = (extent.start, from);
        while position < extent.end() {
            let track = spec.track_of(position);
            let arrival = time + spec.seek.between(&self.head, &track);
            let start = self.next_pass(track.angle_of(position), arrival);
            if start >= until {
                break;
            }
            self.head = track;
            let wanted = extent.end().min(track.extent.end()) - position;
            let possible = track.turn_size * ((until - start) / self.period).min(1.0);
            let len = wanted.min(Size(possible.0 / spec.shape.sector.0 * spec.shape.sector.0));
            position += len;
            time = start + self.period * track.sweep(len).0;
            if len < wanted {
                break;
            }
        }
        (position, time)
    }
}
