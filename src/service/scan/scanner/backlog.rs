//! The files that wait to be read. Neighbours stay together, and their groups come out at random,
//! so that what is registered at any time is spread over the disk.

use std::collections::VecDeque;
use std::path::PathBuf;

use crate::units::Size;

/// About how much memory the names may take.
const ROOM: usize = 12 << 20;
const GROUP: (usize, Size) = (512, Size::mib(4));

#[derive(Clone, Debug)]
pub struct Candidate {
    pub path: PathBuf,
    pub size: Size,
    /// Whether the pass waits for it.
    pub owed: bool,
    /// How often it has changed under the scan.
    pub tries: u8,
}

#[derive(Default)]
pub struct Backlog {
    giving: VecDeque<Candidate>,
    groups: Vec<VecDeque<Candidate>>,
    forming: (VecDeque<Candidate>, Size),
    len: usize,
    weight: usize,
}

impl Candidate {
    fn weight(&self) -> usize {
        2 * size_of::<Self>() + self.path.capacity()
    }
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn has_room(&self) -> bool {
        self.weight < ROOM
    }

    pub fn push(&mut self, file: Candidate) {
        (self.len, self.weight) = (self.len + 1, self.weight + file.weight());
        self.forming.1 += file.size.min(GROUP.1);
        self.forming.0.push_back(file);
        if self.forming.0.len() >= GROUP.0 || self.forming.1 >= GROUP.1 {
            self.groups.push(std::mem::take(&mut self.forming).0);
        }
    }

    pub fn push_first(&mut self, file: Candidate) {
        (self.len, self.weight) = (self.len + 1, self.weight + file.weight());
        self.giving.push_front(file);
    }

    /// The size of the file that `pop` gives.
    pub fn next_size(&mut self) -> Option<Size> {
        if self.giving.is_empty() {
            self.giving = match self.groups.len() {
                0 => std::mem::take(&mut self.forming).0,
                count => self.groups.swap_remove(fastrand::usize(..count)),
            };
        }
        self.giving.front().map(|file| file.size)
    }

    pub fn pop(&mut self) -> Option<Candidate> {
        self.next_size()?;
        let file = self.giving.pop_front()?;
        (self.len, self.weight) = (self.len - 1, self.weight - file.weight());
        Some(file)
    }
}
