//! Who holds each part of some stretches of a volume, as far as that has been found.

use std::collections::BTreeMap;
use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use crate::protocol::DamageReport;
use crate::units::{Size, VolumeOffset};

pub const NO_FILE: &str = "in no file that has a name: the file system's own structures, or a deleted file that is still open";
pub const DUPLICATED: &str = "in no file: one of two copies of the file system's own structures, which `btrfs scrub start` rewrites from the other";
/// How many pieces of one stretch are told apart.
const PIECE_LIMIT: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Stretch {
    pub start: VolumeOffset,
    pub end: VolumeOffset,
}

impl Stretch {
    pub fn at(start: VolumeOffset, len: Size) -> Self {
        Self { start, end: VolumeOffset(start.0.saturating_add(len.0)) }
    }

    pub fn len(self) -> Size {
        self.end - self.start
    }

    pub fn intersect(self, other: Self) -> Option<Self> {
        let (start, end) = (self.start.max(other.start), self.end.min(other.end));
        (start < end).then_some(Self { start, end })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Owner {
    /// `path` is relative to the mount `point`, and `offset` is where the piece lies in the file.
    File {
        point: OsString,
        path: OsString,
        offset: u64,
    },
    Free,
    /// On the file system's list of bad blocks.
    Retired,
    Metadata,
    /// One of two copies that btrfs keeps.
    DuplicatedMetadata,
    /// Every file has been looked at.
    NoFile,
    Unknown(String),
}

impl Owner {
    pub fn looking() -> Self {
        Self::Unknown(DamageReport::LOOKING.into())
    }

    pub fn path(&self) -> Option<&OsString> {
        if let Self::File { path, .. } = self { Some(path) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub stretch: Stretch,
    pub owner: Owner,
}

#[derive(Default)]
struct Found {
    pieces: Vec<Piece>,
    /// How many pieces the last search gave it. If it is shared and has fewer, a file has moved.
    before: Option<usize>,
    is_shared: bool,
    is_told: bool,
}

pub struct Owners {
    found: BTreeMap<Stretch, Found>,
    longest: Size,
}

impl Owners {
    /// Each stretch comes with how many pieces it had, if it has been searched for before.
    pub fn new(stretches: &[(Stretch, Option<usize>)]) -> Self {
        let found = stretches
            .iter()
            .map(|&(stretch, before)| (stretch, Found { before, ..Found::default() }));
        let longest = stretches.iter().map(|(stretch, _)| stretch.len()).max().unwrap_or_default();
        Self { found: found.collect(), longest }
    }

    /// Notes that all of `held` has one owner. A file's offset is that of its start.
    pub fn claim(&mut self, held: Stretch, owner: impl Fn() -> Owner, is_shared: bool) {
        let earliest = VolumeOffset(held.start.0.saturating_sub(self.longest.0));
        let near = Stretch::at(earliest, Size::ZERO)..Stretch::at(held.end, Size::ZERO);
        for (whole, found) in self.found.range_mut(near) {
            let Some(stretch) = whole.intersect(held) else { continue };
            let mut piece = Piece { stretch, owner: owner() };
            if let Owner::File { offset, .. } = &mut piece.owner {
                *offset += (stretch.start - held.start).0;
            }
            if !found.pieces.contains(&piece) && found.pieces.len() < PIECE_LIMIT {
                found.pieces.push(piece);
                found.pieces.sort_by_key(|piece| piece.stretch);
                (found.is_shared, found.is_told) = (found.is_shared || is_shared, false);
            }
        }
    }

    pub fn unclaimed(&self) -> Vec<Stretch> {
        self.found.iter().flat_map(|(whole, found)| found.gaps(*whole)).collect()
    }

    pub fn is_complete(&self) -> bool {
        let is_open = |(whole, found): (&Stretch, &Found)| {
            (found.is_shared && found.before.is_none_or(|before| found.pieces.len() < before))
                || !found.gaps(*whole).is_empty()
        };
        !self.found.iter().any(is_open)
    }

    /// Every piece of each stretch that has changed, or with `all` of each. Gaps go to `rest`.
    pub fn news(&mut self, rest: &Owner, all: bool) -> Vec<(Stretch, Vec<Piece>)> {
        let untold = self.found.iter_mut().filter(|(_, found)| all || !found.is_told);
        let told = untold.map(|(whole, found)| {
            found.is_told = true;
            let owner = match found.pieces.len() {
                PIECE_LIMIT.. => Owner::Unknown(format!(
                    "cannot tell: only {PIECE_LIMIT} parts of a range are named"
                )),
                _ => rest.clone(),
            };
            let gaps = found
                .gaps(*whole)
                .into_iter()
                .map(|stretch| Piece { stretch, owner: owner.clone() });
            let mut pieces: Vec<_> = found.pieces.iter().cloned().chain(gaps).collect();
            pieces.sort_by_key(|piece| piece.stretch);
            (*whole, pieces)
        });
        told.collect()
    }
}

impl Found {
    fn gaps(&self, whole: Stretch) -> Vec<Stretch> {
        let (mut gaps, mut start) = (Vec::new(), whole.start);
        for held in self.pieces.iter().map(|piece| piece.stretch) {
            gaps.push(Stretch { start, end: held.start });
            start = start.max(held.end);
        }
        gaps.push(Stretch { start, end: whole.end });
        gaps.retain(|gap| gap.start < gap.end);
        gaps
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stretch(start: u64, end: u64) -> Stretch {
        Stretch { start: VolumeOffset(start), end: VolumeOffset(end) }
    }

    fn file(path: &str, offset: u64) -> Owner {
        Owner::File { point: "/m".into(), path: path.into(), offset }
    }

    #[test]
    fn a_stretch_is_split_among_its_owners_with_each_files_own_offset() {
        let mut owners = Owners::new(&[(stretch(100, 400), None)]);
        owners.claim(stretch(350, 900), || file("b", 0), false);
        owners.claim(stretch(0, 200), || file("a", 1000), false);
        owners.claim(stretch(400, 500), || file("beyond", 0), false);
        assert_eq!(owners.unclaimed(), [stretch(200, 350)]);
        let pieces = owners.news(&Owner::NoFile, false).remove(0).1;
        let pieces: Vec<_> = pieces.into_iter().map(|piece| (piece.stretch, piece.owner)).collect();
        let expected = [
            (stretch(100, 200), file("a", 1100)),
            (stretch(200, 350), Owner::NoFile),
            (stretch(350, 400), file("b", 0)),
        ];
        assert_eq!(pieces, expected);
        assert!(owners.news(&Owner::NoFile, false).is_empty());
    }
}
