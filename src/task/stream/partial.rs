//! Units of which only some bytes have come, in bounded memory.
//!
//! A read in a gap or an idle window starts and ends anywhere, so it leaves up to two. When they
//! take too much memory, the oldest is forgotten, to be read whole later, as long as little is
//! wasted that way. Otherwise its missing bytes go before other background work.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::message::{Content, Placement};
use crate::units::{BLOCK, Size};

const HIGH_WATER: Size = Size::mib(24);
/// Pieces that found no room are wanted again below this.
const RESUME_BELOW: Size = Size::mib(32);
const FULL: Size = Size::mib(40);
/// For pieces that the foreground has waited for.
const HARD_LIMIT: Size = Size::mib(48);
/// For each byte delivered, this much may be forgotten.
const WASTE: f64 = 0.5;

/// A tag, and the number of a unit.
pub type Key = (u64, u64);

#[derive(Debug)]
pub struct Partial {
    /// In the registration's offsets, as are the others.
    range: Range<u64>,
    /// Empty until a piece has data.
    buffer: Vec<u8>,
    pub missing: Vec<Range<u64>>,
    got: Size,
    /// Its place in `oldest`, until it is hurried.
    age: Option<u64>,
}

impl Partial {
    pub fn new(range: Range<u64>, parts: impl Iterator<Item = Placement>) -> Self {
        let missing = parts.map(Placement::own).collect();
        Self { range, buffer: Vec::new(), missing, got: Size::ZERO, age: None }
    }

    fn cost(&self) -> Size {
        Size(self.range.end - self.range.start).max(BLOCK)
    }

    fn mark_done(&mut self, own: &Range<u64>) {
        let outside =
            |gap: &Range<u64>| [gap.start..gap.end.min(own.start), gap.start.max(own.end)..gap.end];
        self.missing =
            self.missing.iter().flat_map(outside).filter(|gap| !gap.is_empty()).collect();
    }

    pub fn add(&mut self, at: u64, content: &Content) {
        let (from, length) = ((at - self.range.start) as usize, content.len());
        if let Content::Data(data) = content {
            self.buffer.resize((self.range.end - self.range.start) as usize, 0);
            self.buffer[from..][..data.len()].copy_from_slice(data);
            self.got += Size(length);
        } else if !self.buffer.is_empty() {
            self.buffer[from..][..length as usize].fill(0);
        }
        self.mark_done(&(at..at + length));
    }

    /// Has `own` count as missing again.
    pub fn invalidate(&mut self, own: Range<u64>) {
        self.mark_done(&own);
        self.missing.push(own);
    }

    pub fn is_hurried(&self) -> bool {
        self.age.is_none()
    }

    pub fn into_content(self) -> Content {
        if self.buffer.is_empty() {
            return Content::Zeros(self.range.end - self.range.start);
        }
        Content::Data(Bytes::from(self.buffer))
    }
}

#[derive(Debug, Default)]
pub struct Partials {
    units: BTreeMap<Key, Partial>,
    /// Those that are not hurried.
    oldest: BTreeMap<u64, Key>,
    admitted: u64,
    held: Size,
    held_unhurried: Size,
    may_waste: Size,
}

impl Partials {
    pub fn is_empty(&self) -> bool {
        self.units.is_empty()
    }

    pub fn held(&self) -> Size {
        self.held
    }

    pub fn has_room(&self) -> bool {
        self.held <= RESUME_BELOW
    }

    pub fn get_mut(&mut self, key: Key) -> Option<&mut Partial> {
        self.units.get_mut(&key)
    }

    pub fn keys(&self, tag: u64, units: Range<u64>) -> Vec<Key> {
        self.units.range((tag, units.start)..(tag, units.end)).map(|(key, _)| *key).collect()
    }

    /// Returns false if there is no room.
    pub fn admit(&mut self, key: Key, mut partial: Partial, costly: bool) -> bool {
        if self.held + partial.cost() > if costly { HARD_LIMIT } else { FULL } {
            return false;
        }
        self.admitted += 1;
        partial.age = Some(self.admitted);
        self.held += partial.cost();
        self.held_unhurried += partial.cost();
        self.oldest.insert(self.admitted, key);
        self.units.insert(key, partial);
        true
    }

    pub fn remove(&mut self, key: Key) -> Option<Partial> {
        let partial = self.units.remove(&key)?;
        self.held -= partial.cost();
        if let Some(age) = partial.age {
            self.oldest.remove(&age);
            self.held_unhurried -= partial.cost();
        }
        Some(partial)
    }

    pub fn note_delivered(&mut self, bytes: Size) {
        self.may_waste = (self.may_waste + bytes * WASTE).min(HIGH_WATER);
    }

    /// Forgets or hurries the oldest unit, if they take too much memory.
    pub fn reclaim(&mut self) -> Option<Key> {
        let (&age, &key) =
            self.oldest.first_key_value().filter(|_| self.held_unhurried > HIGH_WATER)?;
        let partial = self.units.get_mut(&key)?;
        if partial.got <= self.may_waste && partial.got > Size::ZERO {
            self.may_waste -= partial.got;
            self.remove(key);
            return Some(key);
        }
        partial.age = None;
        self.held_unhurried -= partial.cost();
        self.oldest.remove(&age);
        Some(key)
    }
}
