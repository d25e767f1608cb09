//! A simulated state folder, in virtual time. A crash loses what was not synced.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use rustix::io::Errno;

use super::Stripes;
use super::chore::{Chore, File, Kept, Lane};
use super::layout::PAGE;
use super::open::{OpenFailure, Opened, Opening};
use crate::device::sim::Media;
use crate::device::{DeviceShape, Operation, Outcome};
use crate::units::{DeviceOffset, Size, Span, Time};

/// Pages by their number.
#[derive(Clone, Debug, Default)]
struct SimFile {
    durable: BTreeMap<u64, Bytes>,
    unsynced: BTreeMap<u64, Bytes>,
}

impl SimFile {
    fn load(&self, at: u64, len: Size) -> Bytes {
        let last = [&self.durable, &self.unsynced].map(|pages| pages.keys().next_back().copied());
        let end = last.into_iter().flatten().max().map_or(0, |last| last + 1);
        let mut bytes = Vec::new();
        for number in at / PAGE as u64..end.min((at + len.0) / PAGE as u64) {
            let page = self.unsynced.get(&number).or(self.durable.get(&number));
            let end = bytes.len() + PAGE;
            bytes.extend_from_slice(page.map_or(&[], |page| page));
            bytes.resize(end, 0);
        }
        bytes.into()
    }
}

fn pages(at: u64, data: &Bytes) -> impl Iterator<Item = (u64, Bytes)> {
    (at / PAGE as u64..).zip(data.chunks(PAGE).map(|page| data.slice_ref(page)))
}

#[derive(Clone, Debug, Default)]
pub struct SimFolder {
    /// How long a read takes, and anything that must be durable. Other writes take no time.
    pub load_time: Span,
    pub sync_time: Span,
    /// While this is set, every chore that takes room fails with it.
    pub failure: Option<Errno>,
    /// While this is set, no chore is done.
    pub hangs: bool,
    /// While this is set, only loads are.
    pub is_frozen: bool,
    /// While this is set, loads of parity fail with it.
    pub parity_failure: Option<Errno>,
    pub kept: Vec<(Kept, DeviceOffset, Bytes)>,
    pub commits: u64,
    files: [SimFile; 2],
    void: bool,
    crashes: u64,
    /// Each chore with the time when it is done.
    lanes: [VecDeque<(Time, Chore)>; Lane::ALL.len()],
}

impl SimFolder {
    pub fn on_ssd() -> Self {
        Self { load_time: Span::micros(150), sync_time: Span::millis(1), ..Self::default() }
    }

    /// Another hard disk, with no page cache.
    pub fn on_hard_disk() -> Self {
        Self { load_time: Span::millis(6), sync_time: Span::millis(20), ..Self::default() }
    }

    pub fn open(
        &mut self,
        shape: DeviceShape,
        stripes: Stripes,
        media: &mut Media,
        nonce: u64,
    ) -> Result<Opened, OpenFailure> {
        let (void, read_disk) = (self.void, &mut |extent| media.apply(&Operation::Read(extent)));
        let (stripes, boot) = (Some(stripes), self.crashes.to_string());
        let perform = &mut |chore| self.perform(chore);
        Opening { shape, stripes, boot, void, nonce, perform, read_disk }.open()
    }

    pub fn submit(&mut self, now: Time, chore: Chore) {
        let time = match chore {
            Chore::Load(..) => self.load_time,
            Chore::Store(..) | Chore::Empty(_) => Span::ZERO,
            Chore::Sync(_) | Chore::Commit(_) | Chore::Void(_) | Chore::Keep(..) => self.sync_time,
        };
        let lane = &mut self.lanes[chore.lane() as usize];
        lane.push_back((lane.back().map_or(now, |(free, _)| now.max(*free)) + time, chore));
    }

    fn next(&self) -> Option<(Time, usize)> {
        let moves =
            |chore: &Chore| !self.hangs && (!self.is_frozen || matches!(chore, Chore::Load(..)));
        let fronts =
            self.lanes.iter().filter_map(VecDeque::front).filter(|(_, chore)| moves(chore));
        fronts.map(|(at, chore)| (*at, chore.lane() as usize)).min()
    }

    pub fn next_event(&self) -> Option<Time> {
        self.next().map(|(at, _)| at)
    }

    pub fn poll(&mut self, now: Time) -> Option<(Lane, Outcome)> {
        let (_, lane) = self.next().filter(|(due, _)| *due <= now)?;
        let (_, chore) = self.lanes[lane].pop_front()?;
        Some((chore.lane(), self.perform(chore)))
    }

    /// Does `chore` at once.
    pub fn perform(&mut self, chore: Chore) -> Outcome {
        if let (Chore::Load(File::Parity, ..), Some(errno)) = (&chore, self.parity_failure) {
            return Err(errno);
        }
        match (chore, self.failure) {
            (Chore::Load(file, at, len), _) => return Ok(self.files[file as usize].load(at, len)),
            (Chore::Empty(file), _) => self.files[file as usize] = SimFile::default(),
            (Chore::Void(void), _) => self.void = void,
            (_, Some(errno)) => return Err(errno),
            (Chore::Store(file, at, data), _) => {
                self.files[file as usize].unsynced.extend(pages(at, &data))
            }
            (Chore::Sync(file), _) => {
                let SimFile { durable, unsynced } = &mut self.files[file as usize];
                durable.extend(std::mem::take(unsynced));
            }
            (Chore::Commit(data), _) => {
                self.commits += 1;
                self.files[File::Checksums as usize].durable.extend(pages(0, &data));
            }
            (Chore::Keep(why, offset, data), _) => self.kept.push((why, offset, data)),
        }
        Ok(Bytes::new())
    }

    /// Each page that was not synced survives or not, by chance.
    pub fn crash(&mut self, random: &mut fastrand::Rng) {
        (self.lanes, self.crashes) = (Default::default(), self.crashes + 1);
        for SimFile { durable, unsynced } in &mut self.files {
            durable.extend(std::mem::take(unsynced).into_iter().filter(|_| random.bool()));
        }
    }

    /// The durable pages of `file` by their numbers, for a test to damage.
    pub fn pages(&mut self, file: File) -> &mut BTreeMap<u64, Bytes> {
        &mut self.files[file as usize].durable
    }
}
