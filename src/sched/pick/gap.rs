//! The search for the best use of the wait before a foreground request.

use super::sweep::Sweep;
use super::{Offer, Pick};
use crate::drive::geometry::Track;
use crate::drive::{Head, Kind, Model};
use crate::units::{BlockRange, DeviceOffset, Extent, Size, Span, Time};

/// How many other tracks a search looks at, which bounds its time. Three times as many add 1.5%.
const VISITS: u32 = 160;
/// What a block that straddles two tracks is worth, as a share of a track. Left behind, it needs a
/// gap of its own that is wide enough for the switch.
const STRADDLER: f64 = 0.25;

/// The time between leaving one transfer and the first sector of a foreground request.
pub struct Gap<'a> {
    pub model: &'a Model,
    pub disk: Size,
    /// The head as the next command will find it.
    pub from: Head,
    pub to: Track,
    /// The foreground request, and when its first sector passes.
    pub request: (Kind, Extent),
    pub deadline: Time,
    /// The foreground request cannot follow a separate command sooner: it has yet to be sent.
    /// None if there is no room for a separate command.
    pub earliest_departure: Option<Time>,
    /// The predictor's margins for the seeks to the background blocks and on to the request.
    pub margins: (Span, Span),
    /// Kept in hand on each leg. A late seek costs the foreground a turn; an early one only
    /// costs us blocks.
    pub conservatism: Span,
}

#[derive(Clone, Copy, Debug)]
pub enum GapPick {
    /// Start the foreground read early, at these blocks.
    Merged(BlockRange),
    /// Send a command for these blocks first.
    Separate(BlockRange),
}

fn better(one: Option<Pick>, other: Option<Pick>) -> Option<Pick> {
    one.into_iter().chain(other).max_by(|a, b| a.value.total_cmp(&b.value))
}

impl Gap<'_> {
    fn arrival(&self, track: &Track) -> Time {
        self.from.at + self.model.seek(&self.from.track, track, self.margins.0) + self.conservatism
    }

    fn departure(&self, track: &Track) -> Time {
        self.deadline - self.model.seek(track, &self.to, self.margins.1) - self.conservatism
    }

    pub fn search(&self, offer: &Offer<'_>) -> Option<GapPick> {
        let merged = self.merged(offer);
        let mut best = self.before_merged(offer, merged);
        let mut floor = best.or(merged).map_or(0.0, |pick| pick.value);
        let mut consider = |track: &Track| {
            // Further along a sweep the window only shrinks, so one that cannot win ends it.
            let window = self.departure(track) - self.arrival(track);
            let most = self.model.bytes_in(track, window).blocks() as f64;
            let bound = most + 2.0 * Offer::sliver_worth(track);
            if most < 1.0 || bound <= floor {
                return false;
            }
            if bound * offer.weight(track.extent.start.block()) > floor
                && let Some(pick) = self.separate(offer, track).filter(|pick| pick.value > floor)
            {
                (best, floor) = (Some(pick), pick.value);
            }
            true
        };
        if self.earliest_departure.is_some() {
            let (source, target) = (self.from.track, self.to);
            if source != target {
                consider(&source);
            }
            let (low, high) = if source.extent.start < target.extent.start {
                (source, target)
            } else {
                (target, source)
            };
            let middle = low
                .extent
                .end()
                .max(DeviceOffset(low.extent.start.0.midpoint(high.extent.start.0)));

            let ways = [
                (low, DeviceOffset(0)),
                (high, DeviceOffset(u64::MAX)),
                (low, middle),
                (high, middle.min(high.extent.start)),
            ];
            let mut sweeps =
                ways.map(|(track, limit)| Some(Sweep::new(&track, limit, self.disk, VISITS / 4)));
            let mut left = VISITS;
            while left > 0 && sweeps.iter().any(Option::is_some) {
                for slot in &mut sweeps {
                    let Some(sweep) = slot else { continue };
                    left = left.saturating_sub(1);
                    if !sweep.next(offer.wanted, self.model).is_some_and(|track| consider(&track)) {
                        *slot = None;
                    }
                }
            }
        }
        best.map(|pick| GapPick::Separate(pick.blocks))
            .or(merged.map(|pick| GapPick::Merged(pick.blocks)))
    }

    /// The blocks that pass on the request's own track just before it.
    fn merged(&self, offer: &Offer<'_>) -> Option<Pick> {
        let (kind, extent) = self.request;
        if kind != Kind::Read || offer.kind != Kind::Read {
            return None;
        }
        let room = self.model.bytes_in(&self.to, self.deadline - self.arrival(&self.to));
        let start = extent.start - room.min(extent.start - self.to.extent.start);
        let pick =
            offer.best_within(Extent::between(start, extent.start).whole_blocks(), &self.to)?;
        let read = Extent::between(pick.blocks.start.offset(), extent.end());
        (!offer.suspects.overlaps(read.touched_blocks())).then_some(pick)
    }

    /// A separate command on the request's track, valued with the merge that may follow it.
    fn before_merged(&self, offer: &Offer<'_>, merged: Option<Pick>) -> Option<Pick> {
        let pick = self.separate(offer, &self.to)?;
        match merged {
            Some(merged) if pick.blocks.overlaps(merged.blocks) => None,
            Some(merged) => Some(Pick { value: pick.value.max(merged.value), ..pick }),
            None => Some(pick),
        }
    }

    /// The first command of the best use of `track`, valued with any second one.
    fn separate(&self, offer: &Offer<'_>, track: &Track) -> Option<Pick> {
        let (arrival, departure) = (self.arrival(track), self.departure(track));
        let earliest = self.earliest_departure.filter(|earliest| departure >= *earliest)?;
        let depth = self.model.depth_at(track, arrival);
        let reach = depth + self.model.bytes_in(track, departure - arrival).min(track.turn_size);
        let at = |depth: Size| track.extent.start + depth.min(track.extent.len);
        let within =
            |start, end| offer.best_within(Extent::between(start, end).whole_blocks(), track);
        let first = within(at(depth), at(reach));
        if reach <= track.turn_size {
            return first;
        }
        // The window passes the track's end. It can go on at this track's start, which takes a
        // second command, or at the next track's, which takes the skew.
        let wrapped = within(at(Size::ZERO), at(reach - track.turn_size));
        let at_end = arrival + self.model.time_for(track, track.turn_size - depth);
        let same_track = match (first, wrapped) {
            (Some(first), Some(wrapped)) if at_end >= earliest => {
                Some(Pick { value: first.value + wrapped.value, ..first })
            }
            _ => better(first, wrapped),
        };
        let onward = self.model.track_of(track.extent.end()).and_then(|next| {
            let switched = at_end + self.model.seek(track, &next, Span::ZERO) * 0.5;
            let resumed = self.model.next_pass(&next, next.extent.start, switched);
            let departure =
                Some(self.departure(&next)).filter(|time| *time > resumed.max(earliest))?;
            let len = self.model.bytes_in(&next, departure - resumed).min(next.extent.len);
            let pick = within(at(depth), next.extent.start + len)?;
            // Blocks on the next track alone would be sought directly, by another seek.
            let straddler = next.extent.start.block();
            let straddles = straddler.offset() < next.extent.start
                && pick.blocks.contains(straddler)
                && offer.wanted.contains(straddler);
            let bonus = if straddles {
                STRADDLER * track.turn_size.blocks() as f64 * offer.weight(straddler)
            } else {
                0.0
            };
            (pick.blocks.start.offset() < next.extent.start)
                .then_some(Pick { value: pick.value + bonus, ..pick })
        });
        better(same_track, onward)
    }
}
