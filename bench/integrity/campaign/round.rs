//! One round: faults, a load, perhaps a crash, a scrub and a repair, and then the verdict.
//!
//! What parity can reach is worked out here from the documented layout, not asked of the volume.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use lullfs::volume::checksums::{File, GROUP_BLOCKS, Stripes};
use serde::Serialize;

use super::bed::{
    BLOCK_BYTES, BYTES, Bed, GROUP_BYTES, GROUPS, Mode, SECTOR, blocks_of, bytes_of, extent,
};

/// In the checksums' file: the second copy of the header, the summary, and the first group's page.
const PAGES: (u64, u64, u64) = (8, 16, 17);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    FlippedBit,
    DeadSector,
    DeadBurst,
    GarbledBurst,
    LostWrite,
    MisdirectedWrite,
    DamagedParity,
    DamagedChecksums,
    DamagedHeader,
    DamagedSummary,
}

/// What became of a fault that was detected, as every one must be.
#[derive(Clone, Copy, Debug)]
pub struct Fate {
    pub kind: Kind,
    pub is_within_reach: bool,
    pub is_repaired: bool,
}

/// A group, and a stripe of it.
type Stripe = (usize, usize);

fn stripe_of(block: usize) -> Stripe {
    (block / GROUP_BLOCKS as usize, block % GROUP_BLOCKS as usize % Stripes::DEFAULT.count())
}

fn parity_page((group, stripe): Stripe) -> u64 {
    (1 + group * Stripes::DEFAULT.count() + stripe) as u64
}

pub struct Round<'a> {
    bed: &'a mut Bed,
    /// The groups that may be given faults in their data.
    targets: Vec<usize>,
    /// Each fault with the blocks that it damaged.
    faults: Vec<(Kind, Vec<usize>)>,
    /// What each damaged block holds.
    wrong: BTreeMap<usize, Bytes>,
    /// Stripes whose parity is damaged, and those whose parity could not be kept up to date.
    bad_parity: BTreeSet<Stripe>,
    stale: BTreeSet<Stripe>,
    /// The bytes whose checksums were damaged.
    unchecked: u64,
}

impl<'a> Round<'a> {
    /// Returns the fates of `count` faults, and whether there was a crash.
    pub fn play(bed: &'a mut Bed, count: usize) -> Result<(Vec<Fate>, bool)> {
        bed.unmount();
        bed.mode =
            Mode { repairs_mismatches: bed.random.bool(), verifies_writes: bed.random.bool() };
        bed.mount();
        bed.scrub()?;
        ensure_whole(bed).context("before the faults")?;
        bed.reported.clear();
        bed.warnings.clear();

        // The load writes two groups. A mark may run one group ahead, and one more is for damage
        // to checksums: data in any of those four is not protected throughout the round.
        let first = bed.random.usize(0..GROUPS - 1);
        let window = first * GROUP_BYTES..BYTES.min((first + 2) * GROUP_BYTES);
        let mut targets: Vec<_> =
            (0..GROUPS).filter(|group| !(first..first + 3).contains(group)).collect();
        let spare = targets.swap_remove(bed.random.usize(0..targets.len()));
        let (faults, wrong, bad_parity, stale) = Default::default();
        let mut round = Self { bed, targets, faults, wrong, bad_parity, stale, unchecked: 0 };
        let old_summary = round.bed.rig.folder.pages(File::Checksums)[&PAGES.1].clone();
        let old_page = round.outdate(spare)?;
        let (ending, loses_all) = (round.bed.random.u8(0..3), round.bed.random.u8(0..50) == 0);
        let on_checksums = if ending > 0 { round.bed.random.usize(0..=2).min(count) } else { 0 };
        if loses_all {
            round.bed.unmount();
            if round.bed.random.bool() {
                round.garble(File::Checksums, PAGES.1, 0..BLOCK_BYTES);
            } else {
                round.bed.rig.folder.pages(File::Checksums).insert(PAGES.1, old_summary);
            }
            round.faults.push((Kind::DamagedSummary, Vec::new()));
            round.bed.mount();
        } else {
            round.inject(count - on_checksums)?;
            let damaged = round.wrong.keys().copied().collect();
            round.bed.save();
            let requests = round.bed.random.usize(1..60);
            round.bed.work(&window, &damaged, requests, ending != 2)?;
            match ending {
                0 => {}
                1 => round.bed.unmount(),
                _ => round.bed.crash(),
            }
            if ending > 0 {
                round.damage_checksums(on_checksums, spare, old_page);
                round.bed.mount();
            }
        }
        Ok((round.judge()?, ending == 2 && !loses_all))
    }

    /// Writes to `group`, and returns the page that it had before.
    fn outdate(&mut self, group: usize) -> Result<Bytes> {
        let old = self.bed.rig.folder.pages(File::Checksums)[&(PAGES.2 + group as u64)].clone();
        let data = self.bed.noise(BLOCK_BYTES);
        self.bed.write(group * GROUP_BYTES, data)?;
        Ok(old)
    }

    /// `len` bytes in a target group, which may run on into the next if that is one too.
    fn place(&mut self, len: usize, grain: usize) -> Range<usize> {
        loop {
            let start = self.bed.random.usize(0..=BYTES - len) / grain * grain;
            let bytes = start..start + len;
            let is_target = |at: usize| self.targets.contains(&(at / GROUP_BYTES));
            if is_target(start)
                && is_target(bytes.end - 1)
                && self.wrong.range(blocks_of(&bytes)).next().is_none()
            {
                return bytes;
            }
        }
    }

    /// Puts `data` on the disk behind the volume's back, and returns the blocks that it damages.
    fn damage(&mut self, start: usize, data: Vec<u8>) -> Vec<usize> {
        let blocks = blocks_of(&(start..start + data.len()));
        self.bed.poke(start, data);
        let mut damaged = Vec::new();
        for block in blocks {
            let held = self.bed.peek(&bytes_of(block));
            if held != self.bed.model[bytes_of(block)] {
                self.wrong.insert(block, held);
                damaged.push(block);
            }
        }
        damaged
    }

    fn inject(&mut self, count: usize) -> Result<()> {
        use Kind::*;
        let kinds = [
            FlippedBit,
            FlippedBit,
            FlippedBit,
            DeadSector,
            DeadSector,
            DeadSector,
            DeadBurst,
            GarbledBurst,
            LostWrite,
            MisdirectedWrite,
            DamagedParity,
        ];
        let mut kinds: Vec<_> =
            (0..count).map(|_| kinds[self.bed.random.usize(0..kinds.len())]).collect();
        kinds.sort();
        let (writes, others): (Vec<_>, Vec<_>) =
            kinds.into_iter().partition(|kind| matches!(kind, LostWrite | MisdirectedWrite));
        for kind in writes {
            self.lose_write(kind)?;
        }
        self.bed.settle()?;
        for kind in others {
            let blocks = match kind {
                FlippedBit => {
                    let at = self.place(1, 1).start;
                    let flipped = self.bed.model[at] ^ 1 << self.bed.random.u8(0..8);
                    self.damage(at, vec![flipped])
                }
                DamagedParity => {
                    self.damage_parity();
                    Vec::new()
                }
                _ => {
                    // One burst in eight is longer than the limit.
                    let limit = Stripes::DEFAULT.burst().as_usize() / SECTOR;
                    let longest = if self.bed.random.u8(0..8) == 0 { 2 * limit } else { limit };
                    let sectors =
                        if kind == DeadSector { 1 } else { self.bed.random.usize(2..=longest) };
                    let bytes = self.place(sectors * SECTOR, SECTOR);
                    if kind != GarbledBurst {
                        self.bed.rig.disk.spoil(extent(&bytes));
                        self.bed
                            .dead
                            .extend(bytes.clone().step_by(SECTOR).map(|at| at..at + SECTOR));
                    }
                    let noise = self.bed.noise(bytes.len());
                    self.damage(bytes.start, noise)
                }
            };
            self.faults.push((kind, blocks));
        }
        Ok(())
    }

    /// The disk answers a write, and either does nothing or writes somewhere else.
    fn lose_write(&mut self, kind: Kind) -> Result<()> {
        let len = self.bed.random.usize(1..=4) * BLOCK_BYTES;
        let (bytes, data) = (self.place(len, BLOCK_BYTES), self.bed.noise(len));
        let old = self.bed.peek(&bytes).to_vec();
        let written: BTreeSet<_> = blocks_of(&bytes).map(stripe_of).collect();
        // Parity is made by reading the stripe, so it needs every block of it to be right, or a
        // copy of the write to have been kept.
        self.stale.extend(
            self.wrong
                .keys()
                .map(|block| stripe_of(*block))
                .filter(|stripe| written.contains(stripe)),
        );
        self.stale.extend(written.iter().filter(|_| !self.bed.mode.verifies_writes));
        self.bed.write(bytes.start, data.clone())?;
        let mut blocks = self.damage(bytes.start, old);
        if kind == Kind::MisdirectedWrite {
            let elsewhere = self.place(len, BLOCK_BYTES);
            blocks.extend(self.damage(elsewhere.start, data));
        }
        self.faults.push((kind, blocks));
        Ok(())
    }

    fn garble(&mut self, file: File, page: u64, within: Range<usize>) {
        let (at, bit) = (self.bed.random.usize(within), self.bed.random.u8(0..8));
        let page = self.bed.rig.folder.pages(file).get_mut(&page).expect("the page is stored");
        let mut bytes = page.to_vec();
        bytes[at] ^= 1 << bit;
        *page = bytes.into();
    }

    fn damage_parity(&mut self) {
        loop {
            let stripe = stripe_of(self.place(1, 1).start / BLOCK_BYTES);
            // Where a lost write has left parity stale, it is not there to be damaged.
            let is_written = self.wrong.keys().any(|block| stripe_of(*block) == stripe);
            if !is_written && self.bad_parity.insert(stripe) {
                return self.garble(File::Parity, parity_page(stripe), 0..BLOCK_BYTES);
            }
        }
    }

    fn damage_checksums(&mut self, count: usize, group: usize, old_page: Bytes) {
        if count > 0 {
            let (number, other) = (PAGES.2 + group as u64, PAGES.2 + self.targets[0] as u64);
            let pages = self.bed.rig.folder.pages(File::Checksums);
            match self.bed.random.u8(0..4) {
                0 => drop(pages.insert(number, old_page)),
                1 => drop(pages.insert(number, pages[&other].clone())),
                2 => drop(pages.remove(&number)),
                _ => self.garble(File::Checksums, number, 0..BLOCK_BYTES),
            }
            self.unchecked = (BYTES.min((group + 1) * GROUP_BYTES) - group * GROUP_BYTES) as u64;
            self.faults.push((Kind::DamagedChecksums, Vec::new()));
        }
        if count > 1 {
            let copy = if self.bed.random.bool() { PAGES.0 } else { 0 };
            self.garble(File::Checksums, copy, 0..100);
            self.faults.push((Kind::DamagedHeader, Vec::new()));
        }
    }

    fn is_within_reach(&self, block: usize) -> bool {
        let stripe = stripe_of(block);
        !self.bad_parity.contains(&stripe)
            && !self.stale.contains(&stripe)
            && self.wrong.keys().all(|other| *other == block || stripe_of(*other) != stripe)
    }

    fn judge(self) -> Result<Vec<Fate>> {
        self.bed.scrub()?;
        let damaged: BTreeSet<_> = self.wrong.keys().copied().collect();
        let differences: Vec<_> = damaged.symmetric_difference(&self.bed.reported).collect();
        ensure!(
            differences.is_empty(),
            "blocks {differences:?} were missed, or reported though sound: {:?}",
            self.faults
        );
        ensure!(
            self.bed.status().damaged_checksums_bytes == self.unchecked,
            "damage to checksums was missed, or made up"
        );
        let has = |kind| self.faults.iter().any(|fault| fault.0 == kind);
        for (kind, words) in [
            (Kind::DamagedHeader, "header was damaged"),
            (Kind::DamagedSummary, "checksums are damaged"),
            (Kind::DamagedParity, "parity was damaged"),
        ] {
            let is_told = self.bed.warnings.iter().any(|warning| warning.contains(words));
            ensure!(is_told || !has(kind), "no warning of {kind:?} among {:?}", self.bed.warnings);
        }

        if !self.bed.mode.repairs_mismatches {
            let is_dead = |bed: &Bed, block| {
                bed.dead.iter().any(|sector| sector.start / BLOCK_BYTES == block)
            };
            let is_mismatch =
                |(kind, _): &&(Kind, _)| !matches!(kind, Kind::DeadSector | Kind::DeadBurst);
            for &block in self.faults.iter().filter(is_mismatch).flat_map(|fault| &fault.1) {
                let is_left = self.bed.peek(&bytes_of(block)) == self.wrong[&block];
                ensure!(
                    is_left || is_dead(self.bed, block),
                    "the mismatch in block {block} was overwritten unasked"
                );
            }
        }
        // With no superblock to show that the disk was left alone between mounts, even
        // `repair=auto` waits to be asked. So does a bad sector in doubt.
        if !self.bed.mode.repairs_mismatches
            || self.bed.status().doubt.is_some()
            || self.bed.warnings.iter().any(|warning| warning.contains("without lullfs"))
        {
            self.bed.repair()?;
        }
        let (disk, mut left) = (self.bed.peek(&(0..BYTES)), BTreeSet::new());
        for (block, (held, right)) in
            disk.chunks(BLOCK_BYTES).zip(self.bed.model.chunks(BLOCK_BYTES)).enumerate()
        {
            if held != right {
                ensure!(
                    self.wrong.get(&block).is_some_and(|wrong| wrong == held),
                    "wrong bytes were written to block {block}"
                );
                ensure!(
                    !self.is_within_reach(block),
                    "block {block} was not repaired: {:?}",
                    self.faults
                );
                left.insert(block);
            }
        }
        for &block in &damaged {
            ensure!(
                self.bed.read(&bytes_of(block))? != left.contains(&block),
                "a read of block {block} failed though it is sound"
            );
        }
        self.bed.narrow()?;
        let listed = self.bed.rig.engine.damage().into_iter().filter(|report| !report.repaired);
        let listed: BTreeSet<_> = listed
            .flat_map(|report| {
                blocks_of(&(report.offset as usize..(report.offset + report.length) as usize))
            })
            .collect();
        ensure!(listed == left, "{listed:?} are listed as unrepaired, but {left:?} are");

        // The user restores the rest from a backup.
        for &block in &left {
            self.bed.write(bytes_of(block).start, self.bed.model[bytes_of(block)].to_vec())?;
        }
        self.bed.settle()?;
        ensure_whole(self.bed).context("after the repair")?;
        let fate = |(kind, blocks): &(Kind, Vec<usize>)| Fate {
            kind: *kind,
            is_within_reach: blocks.iter().all(|block| self.is_within_reach(*block)),
            is_repaired: blocks.iter().all(|block| !left.contains(block)),
        };
        Ok(self.faults.iter().map(fate).collect())
    }
}

/// Everything is protected, and every stored parity block is what its stripe adds up to.
fn ensure_whole(bed: &mut Bed) -> Result<()> {
    let status = bed.status();
    let parity = status.parity.clone().context("there is no parity")?;
    ensure!(
        status.protected_bytes == BYTES as u64 && parity.protected_bytes == BYTES as u64,
        "not all is protected: {status:?}"
    );
    let mut totals: BTreeMap<Stripe, [u64; BLOCK_BYTES / 8]> = BTreeMap::new();
    for (block, bytes) in bed.model.chunks(BLOCK_BYTES).enumerate() {
        let total = totals.entry(stripe_of(block)).or_insert([0; _]);
        total
            .iter_mut()
            .zip(bytes.as_chunks().0)
            .for_each(|(total, word)| *total ^= u64::from_ne_bytes(*word));
    }
    for (stripe, total) in totals {
        let stored = &bed.rig.folder.pages(File::Parity)[&parity_page(stripe)];
        let words = stored.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word));
        ensure!(words.eq(total), "the stored parity of stripe {stripe:?} is wrong");
    }
    Ok(())
}
