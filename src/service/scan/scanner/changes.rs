//! Hears from the kernel which names have changed. It misses stores through a mapping that stays
//! open, and may overflow, so it only makes the scan prompt: sweeps make it complete.

use std::collections::HashMap;
use std::ffi::{CStr, OsStr, OsString};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use libc::{FAN_CLOSE_WRITE, FAN_CREATE, FAN_DELETE, FAN_MODIFY, FAN_MOVE, FAN_ONDIR};
use rustix::fs::OFlags;
use rustix::io::Errno;

use crate::host::files;
use crate::host::gate::{Root, is_gone};

const LIMIT: usize = 1 << 16;
/// A name is passed on when it has been left alone for the first, or has waited for the second.
const CALM: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));
/// The bytes of an event before its handle: the metadata, a record's header and the file system's id.
const HANDLE_AT: usize = 24 + 4 + 8;

/// The handle of a folder, and a name in it.
type Place = (Box<[u8]>, OsString);

pub struct Change {
    place: Place,
    /// When a write to it was last heard to have ended.
    pub written: Option<Instant>,
}

struct Heard {
    first: Instant,
    last: Instant,
    written: Option<Instant>,
}

#[derive(Default)]
pub struct Changes {
    queue: Option<OwnedFd>,
    pending: HashMap<Place, Heard>,
    /// Whether changes have been missed. The reader resets it.
    pub missed: bool,
    /// Whether a folder has been moved. The reader resets it.
    pub folder_moved: bool,
    pub latest: Option<Instant>,
}

impl Changes {
    pub fn start(&mut self, root: &Root) -> Result<(), Errno> {
        let events = FAN_MODIFY | FAN_CLOSE_WRITE | FAN_CREATE | FAN_DELETE | FAN_MOVE | FAN_ONDIR;
        self.queue = Some(files::watch(root.as_fd(), events)?);
        Ok(())
    }

    pub fn is_watching(&self) -> bool {
        self.queue.is_some()
    }

    pub fn len(&self) -> usize {
        self.pending.len()
    }

    /// Takes in what the kernel has queued.
    pub fn listen(&mut self, now: Instant) {
        let mut buffer = [0; 1 << 16];
        for _ in 0..64 {
            let read = |queue| rustix::io::read(queue, &mut buffer).ok();
            let Some(len) = self.queue.as_ref().and_then(read) else { return };
            self.latest = Some(now);
            let mut events = &buffer[..len];
            while let Some(event) = number(events).and_then(|len| events.split_off(..len.max(1))) {
                self.missed |= self.note(event, now).is_none();
            }
        }
    }

    fn note(&mut self, event: &[u8], now: Instant) -> Option<()> {
        let mask = u64::from_ne_bytes(*event.get(8..)?.first_chunk()?);
        let handle = event.get(HANDLE_AT..)?;
        let (folder, name) = handle.split_at_checked(8 + number(handle)?)?;
        let name = OsStr::from_bytes(CStr::from_bytes_until_nul(name).ok()?.to_bytes());
        if mask & FAN_ONDIR != 0 {
            self.folder_moved |= mask & FAN_MOVE != 0;
            // What is made in a new folder has events of its own.
            if mask & (FAN_MOVE | FAN_DELETE) == 0 {
                return Some(());
            }
        }
        (self.pending.len() < LIMIT).then_some(())?;
        let new = Heard { first: now, last: now, written: None };
        let heard = self.pending.entry((folder.into(), name.to_owned())).or_insert(new);
        heard.last = now;
        heard.written = (mask & FAN_MODIFY != 0).then_some(now).or(heard.written);
        Some(())
    }

    pub fn take_calm(&mut self, now: Instant) -> impl Iterator<Item = Change> {
        let is_calm = move |_: &Place, Heard { first, last, .. }: &mut Heard| {
            now - *last >= CALM.0 || now - *first >= CALM.1
        };
        self.pending.extract_if(is_calm).map(Change::new)
    }

    pub fn take_all(&mut self) -> impl Iterator<Item = Change> {
        self.pending.drain().map(Change::new)
    }
}

fn number(bytes: &[u8]) -> Option<usize> {
    Some(u32::from_ne_bytes(*bytes.first_chunk()?) as usize)
}

impl Change {
    fn new((place, heard): (Place, Heard)) -> Self {
        Self { place, written: heard.written }
    }

    /// Its path from the root as of now. None if its folder has been deleted.
    pub fn path(&self, root: &Root) -> Result<Option<PathBuf>, Errno> {
        let path_of = |open: &OwnedFd| {
            let link = rustix::fs::readlink(format!("/proc/self/fd/{}", open.as_raw_fd()), []);
            link.map(|link| PathBuf::from(OsStr::from_bytes(link.as_bytes())))
        };
        let top = root.open(Path::new(""), OFlags::RDONLY | OFlags::DIRECTORY)?;
        let folder = match files::open_handle(top.as_fd(), &self.place.0) {
            Err(errno) if is_gone(errno) => return Ok(None),
            folder => path_of(&folder?)?,
        };
        Ok(folder.strip_prefix(path_of(&top)?).ok().map(|folder| folder.join(&self.place.1)))
    }
}
