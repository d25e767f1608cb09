//! A simulated state folder, in virtual time. A power cut loses what was not synced.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use rustix::io::Errno;

use super::Media;
use crate::drive::{DeviceShape, Operation, Outcome};
use crate::units::{BLOCK, DeviceOffset, Size, Span, Time};
use crate::volume::checksums::{
    File, Kept, Lane, MetadataRequest, OpenFailure, Opened, Opening, Seal, Stripes,
};

/// Pages by their number.
#[derive(Clone, Debug, Default)]
struct SimFile {
    durable: BTreeMap<u64, Bytes>,
    unsynced: BTreeMap<u64, Bytes>,
}

/// The write-intent log is written by sectors.
fn page_size(file: File) -> usize {
    if matches!(file, File::Checksums | File::Parity) { BLOCK.as_usize() } else { 512 }
}

impl SimFile {
    fn load(&self, at: u64, len: Size, page_size: usize) -> Bytes {
        let last = [&self.durable, &self.unsynced].map(|pages| pages.keys().next_back().copied());
        let end = last.into_iter().flatten().max().map_or(0, |last| last + 1);
        let mut bytes = Vec::new();
        for number in at / page_size as u64..end.min((at + len.0) / page_size as u64) {
            let page = self.unsynced.get(&number).or(self.durable.get(&number));
            let end = bytes.len() + page_size;
            bytes.extend_from_slice(page.map_or(&[], |page| page));
            bytes.resize(end, 0);
        }
        bytes.into()
    }
}

fn pages(file: File, at: u64, data: &Bytes) -> impl Iterator<Item = (u64, Bytes)> {
    (at / page_size(file) as u64..)
        .zip(data.chunks(page_size(file)).map(|page| data.slice_ref(page)))
}

#[derive(Clone, Debug, Default)]
pub struct SimFolder {
    /// How long a read takes, and anything that must be durable. Other writes take no time.
    pub load_time: Span,
    pub sync_time: Span,
    /// While this is set, every request that takes room fails with it.
    pub failure: Option<Errno>,
    /// While this is set, every request fails, as when the folder's disk has dropped out.
    pub is_gone: bool,
    /// While this is set, no request is done.
    pub hangs: bool,
    /// While this is set, only loads are.
    pub is_frozen: bool,
    /// While this is set, loads of parity fail with it.
    pub parity_failure: Option<Errno>,
    /// Whether a mount has gone on without the checksums.
    pub void: bool,
    pub kept: Vec<(Kept, DeviceOffset, Bytes)>,
    pub commits: u64,
    /// By `File`.
    files: [SimFile; 4],
    seal: Seal,
    /// Each request with the time when it is done.
    lanes: [VecDeque<(Time, MetadataRequest)>; Lane::ALL.len()],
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
        now: Time,
        shape: DeviceShape,
        stripes: Stripes,
        media: &mut Media,
    ) -> Result<Opened, OpenFailure> {
        self.kill();
        let nonce = (self.commits << 48) ^ now.0 as u64;
        let (void, seals) = (self.void, [self.seal, Some(now)]);
        let read_disk = &mut |extent| media.apply(&Operation::Read(extent));
        let perform = &mut |request| self.perform(request);
        let opened =
            Opening { shape, stripes, now, stored_at: now, void, seals, nonce, perform, read_disk }
                .open()?;
        (self.void, self.seal) = (false, seals[1]);
        Ok(opened)
    }

    pub fn submit(&mut self, now: Time, request: MetadataRequest) {
        use MetadataRequest::*;
        let time = match request {
            Load(..) => self.load_time,
            Store(..) | Empty(_) => Span::ZERO,
            Sync(_) | Commit(..) | Keep(..) => self.sync_time,
        };
        let Some(lane) = request.lane() else { return drop(self.perform(request)) };
        let lane = &mut self.lanes[lane as usize];
        lane.push_back((lane.back().map_or(now, |(free, _)| now.max(*free)) + time, request));
    }

    fn next(&self) -> Option<(Time, usize)> {
        let moves = |request: &MetadataRequest| {
            !self.hangs && (!self.is_frozen || matches!(request, MetadataRequest::Load(..)))
        };
        let fronts =
            self.lanes.iter().enumerate().filter_map(|(lane, own)| Some((lane, own.front()?)));
        fronts.filter(|(_, (_, request))| moves(request)).map(|(lane, (at, _))| (*at, lane)).min()
    }

    pub fn next_event(&self) -> Option<Time> {
        self.next().map(|(at, _)| at)
    }

    pub fn poll(&mut self, now: Time) -> Option<(Lane, Outcome)> {
        let (_, lane) = self.next().filter(|(due, _)| *due <= now)?;
        let (_, request) = self.lanes[lane].pop_front()?;
        Some((Lane::ALL[lane], self.perform(request)))
    }

    /// Does `request` at once.
    pub fn perform(&mut self, request: MetadataRequest) -> Outcome {
        use MetadataRequest::*;
        let failure = match request {
            Load(File::VolatileIntents, ..)
            | Store(File::VolatileIntents, ..)
            | Empty(File::VolatileIntents) => None,
            _ if self.is_gone => Some(Errno::IO),
            Load(File::Parity, ..) => self.parity_failure,
            Load(..) | Empty(_) => None,
            Store(..) | Sync(_) | Commit(..) | Keep(..) => self.failure,
        };
        failure.map_or(Ok(()), Err)?;
        match request {
            Load(file, at, len) => {
                return Ok(self.files[file as usize].load(at, len, page_size(file)));
            }
            Empty(file) => self.files[file as usize] = SimFile::default(),
            Store(file, at, data) => {
                self.files[file as usize].unsynced.extend(pages(file, at, &data))
            }
            Sync(file) => {
                let SimFile { durable, unsynced } = &mut self.files[file as usize];
                durable.extend(std::mem::take(unsynced));
            }
            Commit(file, at, data) => {
                self.commits += 1;
                let SimFile { durable, unsynced } = &mut self.files[file as usize];
                for (number, page) in pages(file, at, &data) {
                    unsynced.remove(&number);
                    durable.insert(number, page);
                }
            }
            Keep(why, offset, data) => self.kept.push((why, offset, data)),
        }
        Ok(Bytes::new())
    }

    /// The daemon dies, and the machine stays up.
    pub fn kill(&mut self) {
        self.lanes = Default::default();
    }

    /// The power is cut. Each page that was not synced survives or not, by chance.
    pub fn crash(&mut self, random: &mut fastrand::Rng) {
        self.kill();
        self.files[File::VolatileIntents as usize] = SimFile::default();
        for SimFile { durable, unsynced } in &mut self.files {
            durable.extend(std::mem::take(unsynced).into_iter().filter(|_| random.bool()));
        }
    }

    /// Puts the files of `backup` in the place of its own.
    pub fn restore(&mut self, backup: &Self) {
        self.files[..File::VolatileIntents as usize]
            .clone_from_slice(&backup.files[..File::VolatileIntents as usize]);
        (self.void, self.seal) = (backup.void, None);
    }

    /// The folder of another disk, with a copy of the checksums alone. Returns its seal too.
    pub fn copy_checksums(&self) -> (Self, Seal) {
        let mut copy = Self {
            load_time: self.load_time,
            sync_time: self.sync_time,
            seal: Some(Time(1)),
            ..Self::default()
        };
        copy.files[File::Checksums as usize] = self.files[File::Checksums as usize].clone();
        let seal = copy.seal;
        (copy, seal)
    }

    /// The durable pages of `file` by their numbers, for a test to damage.
    pub fn pages(&mut self, file: File) -> &mut BTreeMap<u64, Bytes> {
        &mut self.files[file as usize].durable
    }
}
