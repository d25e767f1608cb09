//! The image or device that a mirror is written to. Each failure reads as the rest of a sentence
//! that starts with its name.
//!
//! The blocks in which file systems keep their superblocks are written last and only when the copy
//! is whole, so an unfinished one cannot be mounted. Their digests are saved beforehand, so it
//! shows if anything else has mounted or formatted the target meanwhile.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use indicatif::HumanBytes;
use rustix::fs::{Advice, FallocateFlags, SeekFrom, fadvise, fallocate};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::record::VERSION;
use super::stamp::{Likeness, Stamp};
use super::validate::{self, Node, Source, is_zeros};
use crate::host::device::{Access, DeviceFile, OpenProblem};
use crate::host::probe::Contents;
use crate::task::stream::Content;
use crate::text::cause;
use crate::units::BLOCK;

/// Where ext4 and XFS have their superblock, and where btrfs does.
pub const HEADS: [u64; 2] = [0, 64 << 10];
const BLOCK_LEN: usize = BLOCK.as_usize();
/// No more waits in the page cache, where it would count against every other writer.
const DIRTY_LIMIT: u64 = 32 << 20;
/// Fewer zeros are simply written to a device.
const WORTH_ZEROING: u64 = 1 << 20;
/// The copier before this one may still be closing the target.
const TIMEOUT: Duration = Duration::from_secs(5);
/// udev, and a process that is setting up a loop device, hold a device for a moment.
const BRIEF_HOLD: Duration = Duration::from_secs(1);
const NOTICE: &str = "unfinished lullfs mirror";
const START_OVER: &str = "`lullfs mirror start --force` overwrites it";

/// What the target was left as. It has a file of its own in the state folder.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Seal {
    version: u32,
    identity: String,
    /// For each head, the digests that it may have.
    heads: [[u64; 2]; 2],
    /// None while the target is open.
    stamp: Option<Stamp>,
}

pub struct Target {
    file: File,
    path: PathBuf,
    node: Node,
    size: u64,
    seal: Seal,
    seal_file: Option<File>,
    /// The heads that wait to be written.
    held: [Option<Vec<u8>>; 2],
    dirty: u64,
    /// Whether it is new, and so holds no earlier version of any block.
    is_blank: bool,
    /// An image's time of modification after the last batch, where that time can be relied on.
    modified: Option<i64>,
    /// False until the daemon has acted on being told that it may not hold what was written.
    pub is_accounted_for: bool,
}

fn unopenable(error: io::Error) -> anyhow::Error {
    anyhow!(OpenProblem::from(error))
}

fn unwritable(error: impl Into<io::Error>) -> anyhow::Error {
    let error = error.into();
    let advice = match Errno::from_io_error(&error) {
        Some(Errno::NOSPC | Errno::DQUOT) => "make room",
        Some(Errno::FBIG) => "use a file system that takes larger files",
        _ => "check it",
    };
    anyhow!("cannot be written: {}; {advice}", cause(error))
}

/// As `ensure_free`, but whoever holds the target has `timeout` to let go.
fn await_free(path: &Path, timeout: Duration) -> Result<Option<String>> {
    let start = Instant::now();
    loop {
        match validate::ensure_free(path) {
            Err(error)
                if error.downcast_ref() == Some(&OpenProblem::Busy)
                    && start.elapsed() < timeout =>
            {
                std::thread::sleep(Duration::from_millis(50));
            }
            result => return result,
        }
    }
}

impl Target {
    fn open(path: &Path, size: u64, seal_file: Option<File>) -> Result<Self> {
        // O_EXCL claims a block device, and means nothing for a file that exists.
        let file = OpenOptions::new().read(true).write(true).custom_flags(libc::O_EXCL).open(path);
        let file = file.map_err(unopenable)?;
        let metadata = file.metadata().map_err(unopenable)?;
        DeviceFile::lock(&file, Access::ReadWrite)?;
        let seal = Seal {
            version: VERSION,
            identity: validate::identity(&metadata).unwrap_or_default(),
            ..Seal::default()
        };
        let (node, held) = (Node::of(&metadata), [None, None]);
        Ok(Self {
            file,
            path: path.into(),
            node,
            size,
            seal,
            seal_file,
            held,
            dirty: 0,
            is_blank: false,
            modified: None,
            is_accounted_for: true,
        })
    }

    fn is_image(&self) -> bool {
        matches!(self.node, Node::File { .. })
    }

    fn length(&self) -> Result<u64> {
        rustix::fs::seek(&self.file, SeekFrom::End(0)).map_err(unwritable)
    }

    /// Takes a target for a new mirror. One that is refused is left as it was.
    pub fn begin(
        path: &Path,
        source: &Source,
        force: bool,
        seal_file: Option<File>,
    ) -> Result<Self> {
        source.keep_apart(path)?;
        let is_new = validate::is_missing(path, force)?;
        if is_new {
            let folder = path.parent().and_then(|folder| folder.canonicalize().ok());
            let is_for_devices =
                |folder: PathBuf| folder.starts_with("/dev") && !folder.starts_with("/dev/shm");
            ensure!(!folder.is_some_and(is_for_devices), OpenProblem::Missing);
            let made = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
            made.map_err(|error| anyhow!("cannot be made: {}; check its folder", cause(error)))?;
        }
        let taken = Self::take_over(path, source.size, force, seal_file);
        if is_new && taken.is_err() {
            let _ = fs::remove_file(path);
        }
        taken
    }

    fn take_over(path: &Path, size: u64, force: bool, seal_file: Option<File>) -> Result<Self> {
        let known = await_free(path, BRIEF_HOLD)?;
        let mut target = Self::open(path, size, seal_file)?;
        let (length, is_image) = (target.length()?, target.is_image());
        let small = format!(
            "is too small: it has {length} bytes ({}), and the volume {size} ({})",
            HumanBytes(length),
            HumanBytes(size)
        );
        ensure!(is_image || length >= size, "{small}; name a larger one");
        if !force {
            if known.is_some() || validate::holds_data(&target.file, length, is_image)? {
                bail!("holds {}; --force overwrites it", known.as_deref().unwrap_or("data"));
            }
            ensure!(length == 0 || length >= size, "{small}; --force makes the image larger");
        }
        target.is_blank = true;
        if is_image {
            // It will hold every user's files. Not every file system has owners.
            let _ = rustix::fs::fchown(&target.file, Some(rustix::process::geteuid()), None);
            let _ = rustix::fs::fchmod(&target.file, rustix::fs::Mode::from_raw_mode(0o600));
            // If it cannot be that large, the old contents are still there.
            if length < size {
                target.file.set_len(size).map_err(unwritable)?;
            }
            // A file of fixed size, such as an export's, has its zeros written like a device.
            if target.file.set_len(0).is_ok() {
                target.file.set_len(size).map_err(unwritable)?;
            }
            let folder = path.canonicalize().ok().and_then(|own| File::open(own.parent()?).ok());
            folder.inspect(|folder| _ = folder.sync_all());
        }
        let notice = format!("{NOTICE} {:016x}\n", fastrand::u64(..));
        for (index, text) in [notice.as_bytes(), b""].into_iter().enumerate() {
            let mut bytes = text.to_vec();
            bytes.resize(target.head(index).count(), 0);
            target.held[index] = Some(bytes);
        }
        target.write_heads()?;
        Ok(target)
    }

    /// Opens the target of an earlier copier.
    pub fn reopen(path: &Path, source: &Source, seal_file: File) -> Result<Self> {
        source.keep_apart(path)?;
        await_free(path, TIMEOUT)?;
        let mut text = Vec::new();
        let _ = (&seal_file).take(1 << 16).read_to_end(&mut text);
        let mut target = Self::open(path, source.size, Some(seal_file))?;
        let seal =
            serde_json::from_slice::<Seal>(&text).ok().filter(|seal| seal.version == VERSION);
        let seal = seal
            .ok_or_else(|| anyhow!("is not known any more, as its record is lost; {START_OVER}"))?;
        ensure!(
            seal.identity == target.seal.identity && target.length()? >= source.size,
            "is not the one that the mirror began on; put that back, or else {START_OVER}"
        );
        let found = Stamp::outside(&target.file.metadata().map_err(unopenable)?);
        let likeness = seal.stamp.as_ref().map(|stamp| stamp.compare(&found));
        target.seal.heads = seal.heads;
        ensure!(
            target.has_its_heads()? && likeness != Some(Likeness::Different),
            "has been written by something else; {START_OVER}"
        );
        let heads = [target.read_head(0)?, target.read_head(1)?];
        target.seal.heads = heads.each_ref().map(|bytes| [XxHash3_64::oneshot(bytes); 2]);
        target.is_accounted_for = match likeness {
            Some(Likeness::Same) => true,
            _ if target.is_image() || heads[0].starts_with(NOTICE.as_bytes()) => likeness.is_some(),
            // Any use of ext4 or btrfs changes its superblock, but XFS may only move its log.
            _ => {
                match Contents::read_by(|start| Ok(heads[usize::from(start.0 > 0)].clone().into()))
                {
                    Contents::FileSystem { fstype, .. } if !seal.identity.is_empty() => {
                        likeness.is_some() && fstype != "xfs"
                    }
                    _ => bail!("may have been swapped or written meanwhile; {START_OVER}"),
                }
            }
        };
        target.save_seal()?;
        Ok(target)
    }

    fn head(&self, index: usize) -> Range<u64> {
        HEADS[index].min(self.size)..(HEADS[index] + BLOCK.0).min(self.size)
    }

    /// It fits in a sector, and so is written whole or not at all.
    fn save_seal(&self) -> Result<()> {
        let Some(file) = &self.seal_file else { return Ok(()) };
        let text = format!("{:<511}\n", serde_json::to_string(&self.seal)?);
        let saved = file.write_all_at(text.as_bytes(), 0).and_then(|()| {
            file.set_len(text.len() as u64)?;
            file.sync_data()
        });
        saved.map_err(|error| anyhow!("cannot be recorded in the state folder: {}", cause(error)))
    }

    /// `offset` is the start of a block. What is unreadable is left as it is, since the target may
    /// hold the only good copy, unless the target is new.
    pub fn write(&mut self, offset: u64, content: &Content) -> Result<()> {
        let (mut from, end) = (offset, offset + content.len());
        ensure!(end <= self.size, "was sent bytes beyond the volume");
        if matches!(content, Content::Unreadable(_)) && !self.is_blank {
            if offset == 0
                && self.held[0].is_none()
                && self.read_head(0)?.starts_with(NOTICE.as_bytes())
            {
                self.held[0] = Some(vec![0; self.head(0).count()]);
            }
            return Ok(());
        }
        for index in 0..HEADS.len() {
            let head = self.head(index);
            if !head.is_empty() && (offset..end).contains(&head.start) {
                self.write_body(from, &content.part(from - offset, head.start - from))?;
                self.held[index] =
                    Some(match content.part(head.start - offset, head.end - head.start) {
                        Content::Data(data) => data.to_vec(),
                        other => vec![0; other.len() as usize],
                    });
                from = head.end;
            }
        }
        self.write_body(from, &content.part(from - offset, end - from))?;
        if self.dirty >= DIRTY_LIMIT { self.flush() } else { Ok(()) }
    }

    fn write_body(&mut self, offset: u64, content: &Content) -> Result<()> {
        let Content::Data(data) = content else { return self.zero(offset..offset + content.len()) };
        let blank: Vec<bool> = data.chunks(BLOCK_LEN).map(is_zeros).collect();
        let mut from = 0;
        for run in blank.chunk_by(|one, next| one == next) {
            let part = &data[from..data.len().min(from + run.len() * BLOCK_LEN)];
            let start = offset + from as u64;
            match run[0] {
                true => self.zero(start..start + part.len() as u64)?,
                false => self.put(start, part)?,
            }
            from += part.len();
        }
        Ok(())
    }

    fn put(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.dirty += bytes.len() as u64;
        self.file.write_all_at(bytes, offset).map_err(unwritable)
    }

    /// An image gets a hole. A device may hold anything, so it gets real zeros.
    fn zero(&mut self, range: Range<u64>) -> Result<()> {
        let (start, length) = (range.start, range.end - range.start);
        let is_hole =
            || validate::next_data(&self.file, start).is_none_or(|data| data >= range.end);
        if length == 0 || (self.is_image() && is_hole()) {
            return Ok(());
        }
        let ways = [FallocateFlags::PUNCH_HOLE, FallocateFlags::ZERO_RANGE];
        let works =
            |way| fallocate(&self.file, way | FallocateFlags::KEEP_SIZE, start, length).is_ok();
        if (self.is_image() || length >= WORTH_ZEROING) && ways.into_iter().any(works) {
            return Ok(());
        }
        let zeros = vec![0; length.min(WORTH_ZEROING) as usize];
        for at in range.clone().step_by(zeros.len()) {
            self.put(at, &zeros[..zeros.len().min((range.end - at) as usize)])?;
            if self.dirty >= DIRTY_LIMIT {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.dirty = 0;
        self.file.sync_data().map_err(unwritable)?;
        let _ = fadvise(&self.file, 0, None, Advice::DontNeed);
        ensure!(
            fs::metadata(&self.path).is_ok_and(|found| Node::of(&found) == self.node),
            "has vanished or been replaced; put it back"
        );
        ensure!(self.length()? >= self.size, "has been cut short; {START_OVER}");
        Ok(())
    }

    /// Makes all that was written durable, with the heads if the copy is whole.
    pub fn sync(&mut self, is_whole: bool) -> Result<()> {
        self.flush()?;
        self.is_blank &= !is_whole;
        if is_whole && !self.has_its_heads()? {
            return Err(self.disown());
        }
        if is_whole && self.held.iter().any(Option::is_some) { self.write_heads() } else { Ok(()) }
    }

    fn write_heads(&mut self) -> Result<()> {
        let held = std::mem::take(&mut self.held);
        for (digests, bytes) in self.seal.heads.iter_mut().zip(&held) {
            *digests = [digests[1], bytes.as_deref().map_or(digests[1], XxHash3_64::oneshot)];
        }
        self.save_seal()?;
        for (start, bytes) in HEADS.into_iter().zip(held) {
            self.write_body(start, &Content::Data(bytes.unwrap_or_default().into()))?;
        }
        self.flush()
    }

    fn read_head(&self, index: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.head(index).count()];
        let read = self.file.read_exact_at(&mut bytes, self.head(index).start);
        read.map(|()| bytes).map_err(|error| anyhow!("cannot be read: {}; check it", cause(error)))
    }

    fn has_its_heads(&self) -> Result<bool> {
        let is_own = |index: usize| -> Result<bool> {
            Ok(self.seal.heads[index].contains(&XxHash3_64::oneshot(&self.read_head(index)?)))
        };
        Ok(is_own(0)? && is_own(1)?)
    }

    /// No later copier will accept it either.
    fn disown(&mut self) -> anyhow::Error {
        (self.seal.heads, self.is_accounted_for) = Default::default();
        let _ = self.save_seal();
        anyhow!("has been written by something else; {START_OVER}")
    }

    /// Called between batches. A loop device or an fsck heeds no lock on an image.
    pub fn note_time(&mut self) {
        self.modified = validate::reliable_time(&self.file);
    }

    pub fn ensure_untouched(&mut self) -> Result<()> {
        if self.modified == validate::reliable_time(&self.file) {
            Ok(())
        } else {
            Err(self.disown())
        }
    }

    /// Records what the target is left as.
    pub fn close(mut self) {
        // What a device has failed to write may yet be counted against it.
        if (self.file.sync_all().is_ok() || self.is_image()) && self.is_accounted_for {
            self.seal.stamp = self.file.metadata().ok().map(|metadata| Stamp::outside(&metadata));
            let _ = self.save_seal();
        }
    }
}
