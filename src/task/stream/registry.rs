//! Turns blocks of the volume into the units of registrations, each exactly once.

use std::collections::HashMap;
use std::ops::Range;

use super::fetcher::Piece;
use super::index::Index;
use super::message::{
    Content, Delivery, EXTENTS_PER_STREAM, Placement, Refused, Registration, UNIT_LIMITS,
};
use super::outbox::detached;
use super::partial::{Partial, Partials};
use super::subscription::Context;
use super::task_pair::Urgency;
use super::{blocks_of, bytes_of, gaps};
use crate::sched::Source;
use crate::units::{Block, BlockRange, BlockSet, Size};

const EVERYTHING: Range<u64> = 0..u64::MAX;

impl Context<'_> {
    fn want(&mut self, part: Placement, urgency: Urgency) {
        self.fetcher.want(blocks_of(&part.in_volume()), urgency, self.tasks);
    }
}

#[derive(Debug)]
struct Entry {
    unit: u64,
    length: u64,
    extents: Vec<Placement>,
    /// The numbers of the units that have been delivered or aborted.
    done: BlockSet,
    left: u64,
    /// How many more make the sample.
    enough: u64,
}

impl Entry {
    fn units_touching(&self, own: &Range<u64>) -> Range<u64> {
        let start = own.start / self.unit;
        start..if own.is_empty() { start } else { own.end.div_ceil(self.unit) }
    }

    fn bytes(&self, units: &Range<u64>) -> Range<u64> {
        let offset = |unit: u64| unit.saturating_mul(self.unit).min(self.length);
        offset(units.start)..offset(units.end)
    }

    fn parts(&self, own: Range<u64>) -> impl Iterator<Item = Placement> {
        let first = self.extents.partition_point(|extent| extent.own().end <= own.start);
        let parts = self.extents[first..].iter().map(move |extent| extent.clipped(&own));
        parts.take_while(|part| part.length > 0)
    }

    /// The runs of units that touch `part` and are not done.
    fn pending(&self, part: Placement) -> impl Iterator<Item = Range<u64>> {
        let units = self.units_touching(&part.own());
        let units = BlockRange::new(Block(units.start), Block(units.end));
        gaps(&self.done, units).map(|run| run.start.0..run.end.0)
    }

    /// What pending units need of `part`.
    fn needs(&self, part: Placement) -> impl Iterator<Item = Placement> {
        self.pending(part).map(move |units| part.clipped(&self.bytes(&units)))
    }

    /// What the pending units that touch `own` need.
    fn needs_around(&self, own: &Range<u64>) -> Vec<Placement> {
        let widened = self.bytes(&self.units_touching(own));
        self.parts(widened).flat_map(|part| self.needs(part)).collect()
    }

    fn mark_done(&mut self, units: &Range<u64>) {
        self.left -= self.done.insert(BlockRange::new(Block(units.start), Block(units.end)));
    }
}

#[derive(Debug, Default)]
pub struct Registry {
    entries: HashMap<u64, Entry>,
    index: Index,
    partials: Partials,
    /// Blocks of the volume that came when there was no room for them.
    deferred: BlockSet,
    extents: usize,
    /// Those of `extents` that stop counting once the reader has heard that they ended.
    ended_extents: usize,
}

impl Registry {
    pub fn held(&self) -> Size {
        self.partials.held()
    }

    pub fn note_taken(&mut self, context: &mut Context<'_>) {
        self.extents -= std::mem::take(&mut self.ended_extents);
        self.reclaim(context);
    }

    pub fn register(
        &mut self,
        registration: Registration,
        size: Size,
        context: &mut Context<'_>,
    ) -> Result<(), Refused> {
        let length = registration.validate(size.0)?;
        let Registration { tag, unit, extents, sample, .. } = registration;
        if self.entries.contains_key(&tag) {
            return Err(Refused::TagInUse(tag));
        } else if self.extents + extents.len() > EXTENTS_PER_STREAM {
            return Err(Refused::TooManyExtents);
        }
        self.extents += extents.len();
        let (mut left, mut counted_to) = (0, 0);
        for extent in &extents {
            let end = extent.own().end.div_ceil(unit);
            left += end - (extent.at / unit).max(std::mem::replace(&mut counted_to, end));
            self.index.insert(tag, *extent);
            context.want(*extent, Urgency::Usual);
        }
        let enough = sample.map_or(left, |share| sample_size(left, share));
        let done = BlockSet::default();
        self.entries.insert(tag, Entry { unit, length, extents, done, left, enough });
        self.end_if_done(tag, context);
        Ok(())
    }

    pub fn promote(&mut self, tag: u64, own: Option<Range<u64>>, context: &mut Context<'_>) {
        let Some(entry) = self.entries.get(&tag) else { return };
        for part in entry.needs_around(&own.unwrap_or(EVERYTHING)) {
            context.want(part, Urgency::Promoted);
        }
    }

    pub fn abort(&mut self, tag: u64, own: Option<Range<u64>>, context: &mut Context<'_>) {
        let Some(entry) = self.entries.get_mut(&tag) else { return };
        if let Some(own) = own {
            let needs = entry.needs_around(&own);
            needs.iter().for_each(|part| entry.mark_done(&entry.units_touching(&part.own())));
            for key in self.partials.keys(tag, entry.units_touching(&own)) {
                self.partials.remove(key);
            }
            self.release(needs, context);
        } else {
            entry.enough = 0;
        }
        self.end_if_done(tag, context);
        self.reclaim(context);
    }

    fn end_if_done(&mut self, tag: u64, context: &mut Context<'_>) {
        if self.entries.get(&tag).is_none_or(|entry| entry.left.min(entry.enough) > 0) {
            return;
        }
        let entry = self.entries.remove(&tag).expect("it was just found");
        entry.extents.iter().for_each(|extent| self.index.remove(tag, *extent));
        for key in self.partials.keys(tag, EVERYTHING) {
            self.partials.remove(key);
        }
        self.ended_extents += entry.extents.len();
        self.release(entry.extents, context);
        context.outbox.push(Delivery::Ended { tag });
    }

    /// Stops wanting those blocks of `parts` that no unit needs.
    fn release(&mut self, parts: Vec<Placement>, context: &mut Context<'_>) {
        for blocks in parts.iter().map(|part| blocks_of(&part.in_volume())) {
            let mut spare = BlockSet::default();
            for set in
                [context.fetcher.wanted(context.tasks), &context.fetcher.failed, &self.deferred]
            {
                set.runs_in(blocks).for_each(|run| _ = spare.insert(run));
            }
            for (tag, part) in self.index.within(bytes_of(blocks)) {
                if spare.is_empty() {
                    break;
                }
                for needed in self.entries[&tag].needs(part) {
                    spare.remove(blocks_of(&needed.in_volume()));
                }
            }
            for run in spare.runs() {
                self.deferred.remove(run);
                context.fetcher.unwant(run, context.tasks);
            }
        }
    }

    /// What is held of `blocks` is out of date.
    pub fn note_changed(&mut self, blocks: BlockRange, context: &mut Context<'_>) {
        if self.partials.is_empty() {
            return;
        }
        for (tag, part) in self.index.within(bytes_of(blocks)) {
            let entry = &self.entries[&tag];
            for key in self.partials.keys(tag, entry.units_touching(&part.own())) {
                let stale = part.clipped(&entry.bytes(&(key.1..key.1 + 1)));
                let partial = self.partials.get_mut(key).expect("its key was just listed");
                partial.invalidate(stale.own());
                context.want(
                    stale,
                    if partial.is_hurried() { Urgency::First } else { Urgency::Usual },
                );
            }
        }
    }

    pub fn take(&mut self, piece: Piece, context: &mut Context<'_>) {
        let start = piece.blocks.start.offset().0;
        let parts: Vec<_> = self.index.within(start..start + piece.content.len()).collect();
        let content = if parts.is_empty() { piece.content } else { detached(&piece.content) };
        for &(tag, part) in &parts {
            let content = content.part(part.volume - start, part.length);
            self.take_part(tag, part, &content, piece.source, context);
        }
        parts.into_iter().for_each(|(tag, _)| self.end_if_done(tag, context));
        self.reclaim(context);
    }

    fn take_part(
        &mut self,
        tag: u64,
        part: Placement,
        content: &Content,
        source: Option<Source>,
        context: &mut Context<'_>,
    ) {
        let entry = &self.entries[&tag];
        let (unit, end) = (entry.unit, part.own().end);
        let first_whole = part.at.div_ceil(unit);
        let end_whole = if end == entry.length { end.div_ceil(unit) } else { end / unit };
        for Range { mut start, end } in entry.pending(part).collect::<Vec<_>>() {
            while start < end {
                let entry = &self.entries[&tag];
                if entry.enough == 0 {
                    return;
                }
                let is_whole = (first_whole..end_whole).contains(&start);
                let most =
                    if matches!(content, Content::Data(_)) { UNIT_LIMITS.1 / unit } else { end };
                let count = (end.min(end_whole).saturating_sub(start)).min(entry.enough).min(most);
                let count = if is_whole { count } else { 1 };
                let units = start..start + count;
                let (range, piece) = (entry.bytes(&units), part.clipped(&entry.bytes(&units)));
                let bytes = content.part(piece.at - part.at, piece.length);
                let whole = match bytes {
                    Content::Unreadable(_) => Some(Content::Unreadable(range.end - range.start)),
                    _ if is_whole => Some(bytes),
                    _ => self.assemble((tag, start), piece, &bytes, source, context),
                };
                if let Some(content) = whole {
                    self.deliver(tag, units, content, source, context);
                }
                start += count;
            }
        }
    }

    /// Returns the unit, if `piece` makes it whole.
    fn assemble(
        &mut self,
        key: (u64, u64),
        piece: Placement,
        content: &Content,
        source: Option<Source>,
        context: &mut Context<'_>,
    ) -> Option<Content> {
        if let Some(partial) = self.partials.get_mut(key) {
            partial.add(piece.at, content);
            let is_whole = partial.missing.is_empty();
            return is_whole.then(|| self.partials.remove(key))?.map(Partial::into_content);
        }
        // A unit that is mostly holes takes far more memory than the read that makes it whole.
        if context.outbox.fullness() > 2.0 {
            self.deferred.insert(blocks_of(&piece.in_volume()));
            return None;
        }
        let entry = &self.entries[&key.0];
        let range = entry.bytes(&(key.1..key.1 + 1));
        let mut partial = Partial::new(range.clone(), entry.parts(range));
        // The foreground's small reads would fill the room with units that they have barely begun.
        let missing: u64 = partial.missing.iter().map(|gap| gap.end - gap.start).sum();
        if source == Some(Source::Shared) && piece.length * 4 < missing {
            context.want(piece, Urgency::Usual);
            return None;
        }
        partial.add(piece.at, content);
        if partial.missing.is_empty() {
            return Some(partial.into_content());
        }
        if !self.partials.admit(key, partial, source == Some(Source::Forced)) {
            self.deferred.insert(blocks_of(&piece.in_volume()));
        }
        None
    }

    fn deliver(
        &mut self,
        tag: u64,
        units: Range<u64>,
        content: Content,
        source: Option<Source>,
        context: &mut Context<'_>,
    ) {
        let entry = self.entries.get_mut(&tag).expect("it ends only after its units");
        entry.mark_done(&units);
        entry.enough -= units.end - units.start;
        let offset = entry.bytes(&units).start;
        for key in self.partials.keys(tag, units) {
            self.partials.remove(key);
        }
        if let Content::Data(data) = &content {
            self.partials.note_delivered(Size::of(data));
        }
        context.outbox.push(Delivery::Units { tag, offset, content, source });
    }

    /// Keeps unfinished units from using up their room, and takes up what had to be turned away.
    fn reclaim(&mut self, context: &mut Context<'_>) {
        while let Some(key) = self.partials.reclaim() {
            let entry = &self.entries[&key.0];
            let (ranges, urgency) = match self.partials.get_mut(key) {
                Some(partial) => (partial.missing.clone(), Urgency::First),
                None => (vec![entry.bytes(&(key.1..key.1 + 1))], Urgency::Usual),
            };
            for part in ranges.into_iter().flat_map(|range| entry.parts(range)) {
                context.want(part, urgency);
            }
        }
        if !self.deferred.is_empty() && self.partials.has_room() && context.outbox.fullness() < 1.0
        {
            for run in std::mem::take(&mut self.deferred).runs() {
                context.fetcher.want(run, Urgency::Usual, context.tasks);
            }
        }
    }
}

/// How many of `units` make `share` of them.
pub fn sample_size(units: u64, share: f64) -> u64 {
    // 0.07 of 100 is a hair over 7.
    ((units as f64 * share * (1.0 - 1e-12)).ceil() as u64).min(units)
}
