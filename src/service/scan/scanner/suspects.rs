//! Remembers infected files apart from their names, so that a rename does not hide one.

use std::collections::{HashMap, VecDeque};

use crate::host::stamp::Stamp;
use crate::service::scan::listing::Entry;

/// The oldest are forgotten beyond this. Under a new name those are listed once they are scanned.
const LIMIT: usize = 1 << 16;

#[derive(Default)]
pub struct Suspects {
    /// The first rule that each matched, by `Stamp::contents`. None once it has been cleared.
    rules: HashMap<u64, Option<String>>,
    oldest: VecDeque<u64>,
}

impl Suspects {
    pub fn note(&mut self, entry: &Entry) {
        let rule = entry.rules.first().cloned();
        if rule.is_some() && self.rules.insert(entry.contents, rule).is_none() {
            self.oldest.push_back(entry.contents);
        }
        if self.oldest.len() > LIMIT {
            self.oldest.pop_front().map(|oldest| self.rules.remove(&oldest));
        }
    }

    pub fn forget(&mut self, stamp: &Stamp) {
        self.rules.entry(stamp.contents).and_modify(|rule| *rule = None);
    }

    /// It has no signatures, so the file is scanned all the same.
    pub fn entry_for(&self, stamp: &Stamp) -> Option<Entry> {
        let (rule, Stamp { version, contents, .. }) =
            (self.rules.get(&stamp.contents)?.clone()?, *stamp);
        Some(Entry { version, contents, rules: vec![rule], ..Entry::default() })
    }
}
