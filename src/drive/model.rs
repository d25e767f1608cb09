//! The arithmetic of one access: seek, wait and transfer.

use super::Profile;
use super::phase::Phase;
use crate::drive::geometry::Track;
use crate::units::{DeviceOffset, Extent, Size, Span, Time, Turns};

/// Where the head is when the drive has done with a command.
#[derive(Clone, Copy, Debug)]
pub struct Head {
    pub track: Track,
    /// The end of the transfer.
    pub position: DeviceOffset,
    pub at: Time,
    /// Whether the drive goes on reading from here until it is needed.
    pub reading_on: bool,
    /// Whether the drive may since have moved, to write back its cache.
    pub doubtful: bool,
}

impl Head {
    /// Whether a read of `extent` is served by the look-ahead that is under way.
    pub fn streams_to(&self, extent: Extent) -> bool {
        self.reading_on && extent.start == self.position
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Forecast {
    pub seek: Span,
    /// From the end of the seek until the first sector comes round.
    pub wait: Span,
    /// When the first sector passes.
    pub start: Time,
    /// When the host sees the completion.
    pub done: Time,
    pub leaving: Head,
}

/// A profile, and the phase that makes its angles into times.
#[derive(Clone, Debug)]
pub struct Model {
    pub profile: Profile,
    pub(super) phase: Phase,
}

impl Model {
    pub fn new(profile: Profile) -> Self {
        Self { phase: Phase::new(profile.period), profile }
    }

    pub fn period(&self) -> Span {
        self.phase.period()
    }

    pub fn track_of(&self, offset: DeviceOffset) -> Option<Track> {
        self.profile.layout.track_of(offset)
    }

    /// The seek between two tracks, with `margin` unless they are the same.
    pub fn seek(&self, from: &Track, to: &Track, margin: Span) -> Span {
        match self.profile.seek.between(from, to) {
            Span::ZERO => Span::ZERO,
            seek => (seek + margin).max(Span(1)),
        }
    }

    /// How many bytes of `track` pass under the head in `span`.
    pub fn bytes_in(&self, track: &Track, span: Span) -> Size {
        track.turn_size * self.phase.turns_in(span).0
    }

    pub fn time_for(&self, track: &Track, len: Size) -> Span {
        self.phase.time_for(track.sweep(len))
    }

    /// How far past the start of `track` the head is at `time`.
    pub fn depth_at(&self, track: &Track, time: Time) -> Size {
        track.turn_size * (self.phase.angle_at(time) - track.angle).wrapped().0
    }

    pub fn next_pass(&self, track: &Track, offset: DeviceOffset, from: Time) -> Time {
        self.phase.next_pass(track.angle_of(offset), from)
    }

    /// The head as a command sent at `sent` finds it: look-ahead may have carried it on.
    pub fn ready(&self, head: &Head, sent: Time) -> Head {
        let at = head.at.max(sent + self.profile.overhead);
        let mut track = head.track;
        if head.reading_on {
            let ahead = self.bytes_in(&track, at - head.at).min(self.profile.look_ahead);
            if head.position + ahead > track.extent.end() {
                track = self.track_of(head.position + ahead - Size(1)).unwrap_or(track);
            }
        }
        Head { track, at, ..*head }
    }

    /// None if `extent` is not mapped. `margin` is added to the seek.
    pub fn forecast(
        &self,
        head: &Head,
        sent: Time,
        access: (Extent, bool),
        margin: Span,
    ) -> Option<Forecast> {
        let (extent, is_read) = access;
        let ready = self.ready(head, sent);
        let streams = is_read && head.streams_to(extent);
        let (from, margin) = if streams { (head, Span::ZERO) } else { (&ready, margin) };
        let mut track = self.track_of(extent.start)?;
        let seek = self.seek(&from.track, &track, margin);
        let arrival = from.at + seek;
        let start = if extent.start == from.position && seek == Span::ZERO && from.at == head.at {
            arrival
        } else {
            self.next_pass(&track, extent.start, arrival)
        };
        let mut end =
            start + self.time_for(&track, extent.len.min(track.extent.end() - extent.start));
        if self.profile.zero_latency && track.extent.covers(extent) {
            end = end.min(arrival + self.period());
        }
        while track.extent.end() < extent.end() {
            let next = self.track_of(track.extent.end())?;
            // The skew is cut to fit the switch, so a seek that seems a little too long still fits.
            let switched = end + self.seek(&track, &next, Span::ZERO) * 0.5;
            let len = next.extent.len.min(extent.end() - next.extent.start);
            end = self.next_pass(&next, next.extent.start, switched) + self.time_for(&next, len);
            track = next;
        }
        let over_bus = start.min(end).max(ready.at) + self.bus_time(extent.len);
        let reading_on = is_read && self.profile.look_ahead > Size::ZERO;
        Some(Forecast {
            seek,
            wait: start - arrival,
            start,
            done: end.max(over_bus) + self.copy_time(extent.len),
            leaving: Head { track, position: extent.end(), at: end, reading_on, doubtful: false },
        })
    }

    pub fn bus_time(&self, len: Size) -> Span {
        self.profile.bus_per_mib * (len / Size::mib(1))
    }

    pub fn copy_time(&self, len: Size) -> Span {
        self.profile.copy_per_mib * (len / Size::mib(1))
    }

    /// The track on which `extent` ends, the angle of its end, and how long after that end the
    /// completion is seen.
    pub(super) fn ending(&self, extent: Extent) -> Option<(Track, Turns, Span)> {
        let track = self.track_of(extent.end() - Size(1))?;
        let behind = self.bus_time(extent.len) - self.time_for(&track, extent.len);
        let delay = behind.max(Span::ZERO) + self.copy_time(extent.len);
        Some((track, track.angle_of(extent.end()), delay))
    }
}
