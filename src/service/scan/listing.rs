//! The files that are not known to be clean. The scanner decides, and the daemon keeps a copy.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::messages::Signatures;
pub use crate::protocol::scan::Obstacle;
use crate::text::Name;

/// About how much memory the infected files may take, and the unscanned ones again.
const ROOM: usize = 16 << 20;
/// What a line of a list takes beyond its texts.
const OVERHEAD: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trouble {
    pub kind: Obstacle,
    pub reason: String,
}

impl Trouble {
    pub fn new(kind: Obstacle, reason: impl Into<String>) -> Self {
        Self { kind, reason: reason.into() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Entry {
    /// Those of the file's stamp.
    pub version: u64,
    pub contents: u64,
    pub signatures: Signatures,
    pub rules: Vec<String>,
    pub trouble: Option<Trouble>,
    /// Where a file in quarantine came from.
    pub origin: Option<Name>,
    /// Why it was not put there.
    pub left_in_place: Option<String>,
    /// The scanner's round of tries in which this was made. They count from 1.
    #[serde(skip)]
    pub round: u64,
}

impl Entry {
    /// 0 if it is infected, and 1 if it is only unscanned.
    pub fn class(&self) -> usize {
        usize::from(self.rules.is_empty())
    }

    fn weight(&self, path: &Path) -> usize {
        let texts = self.rules.iter().chain(self.trouble.as_ref().map(|trouble| &trouble.reason));
        // In JSON an odd byte takes up to six.
        let escaped = |path: &Path| -> usize {
            let is_plain = |byte: &u8| (b' '..=b'~').contains(byte) && !b"\"\\".contains(byte);
            path.as_os_str()
                .as_encoded_bytes()
                .iter()
                .map(|byte| if is_plain(byte) { 1 } else { 6 })
                .sum()
        };
        let paths = escaped(path) + self.origin.as_ref().map_or(0, |origin| escaped(&origin.0));
        texts.map(|text| OVERHEAD + paths + text.len()).sum()
    }
}

/// By their paths from the root.
#[derive(Debug, Default)]
pub struct Listing {
    entries: BTreeMap<PathBuf, Entry>,
    weights: [usize; 2],
}

impl Listing {
    pub fn get(&self, path: &Path) -> Option<&Entry> {
        self.entries.get(path)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&PathBuf, &Entry)> {
        self.entries.iter()
    }

    /// `top` and the paths below it.
    pub fn under(&self, top: &Path) -> Vec<PathBuf> {
        let paths = self.entries.range(top.to_owned()..).map(|(path, _)| path);
        paths.take_while(|path| path.starts_with(top)).cloned().collect()
    }

    pub fn has_room_for(&self, path: &Path, entry: &Entry) -> bool {
        self.weights[entry.class()] < ROOM
            || self.get(path).is_some_and(|old| old.class() == entry.class())
    }

    /// Returns what it replaces.
    pub fn put(&mut self, path: PathBuf, entry: Option<Entry>) -> Option<Entry> {
        let old = self.entries.remove(&path);
        old.iter().for_each(|old| self.weights[old.class()] -= old.weight(&path));
        if let Some(entry) = entry {
            self.weights[entry.class()] += entry.weight(&path);
            self.entries.insert(path, entry);
        }
        old
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unscanned_files_cannot_crowd_out_an_infected_one() {
        let trouble = Some(Trouble::new(Obstacle::Engine, "x".repeat(1 << 20)));
        let (unscanned, mut listing) = (Entry { trouble, ..Entry::default() }, Listing::default());
        for index in 0..16 {
            listing.put(format!("a/{index}").into(), Some(unscanned.clone()));
        }
        assert!(!listing.has_room_for("a b".as_ref(), &unscanned));
        let infected = Entry { rules: vec!["Rule".into()], ..Entry::default() };
        assert!(listing.has_room_for("a b".as_ref(), &infected));
        listing.put("a b".into(), Some(infected));
        listing.under("a".as_ref()).into_iter().for_each(|path| drop(listing.put(path, None)));
        assert_eq!((listing.iter().count(), listing.weights[1]), (1, 0));
    }
}
