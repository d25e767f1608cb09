//! The process that lets a mirror go on after its daemon has crashed.
//!
//! The daemon marks each region in shared memory before it writes there. If it dies, the crash detector
//! writes those regions down, with a stamp of the source as the daemon left it. Until then it keeps
//! the daemon's claim on the source. A crash of the machine leaves no such report.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::process::Child;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::helper::{self, Line};
use super::record::{VERSION, first_line};
use super::stamp::Stamp;
use crate::host::device::{Access, DeviceFile};
use crate::host::lines;
use crate::host::shared_words::SharedWords;
use crate::host::state_folder::VolumeFolder;
use crate::host::{boot_id, priority};
use crate::task::mirror::Touched;
use crate::units::{BlockRange, BlockSet};

pub const ROLE: &str = "crash-detector";
pub const FILE: &str = "mirror.crash";
/// How much later than the daemon's last sign of life one of its own writes may stamp an image:
/// when it had none under way, and when it had.
const LAG: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(100)];
/// The source is let go of after this long, even if the state folder does not answer.
const LONGEST_CLAIM: Duration = Duration::from_millis(700);

#[derive(Serialize, Deserialize)]
struct CrashReport {
    version: u32,
    /// Names one daemon's time with the mirror.
    session: u64,
    boot: Option<String>,
    stamp: Stamp,
}

/// Tells the crash detector that the daemon is alive.
pub struct Heartbeat(Arc<SharedWords>);

impl Heartbeat {
    pub fn beat(&self, is_writing: bool) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let latest = (now + LAG[usize::from(is_writing)]).as_nanos() as u64;
        (*self.0).as_ref()[Touched::WORDS].store(latest, Ordering::Relaxed);
    }
}

/// Dropping it ends the process without a word.
pub struct CrashDetector {
    child: Child,
    _line: Line,
    words: Arc<SharedWords>,
    pub touched: Touched,
}

impl CrashDetector {
    pub fn start(
        folder: &VolumeFolder,
        source: &DeviceFile,
        volume: BlockRange,
        session: u64,
    ) -> io::Result<Self> {
        let (words, file) =
            (Arc::new(SharedWords::new(Touched::WORDS + 1)?), File::create(folder.file(FILE))?);
        let (child, line) = helper::start(ROLE, &[words.as_fd(), file.as_fd(), source.as_fd()])?;
        let detector =
            Self { child, _line: line, touched: Touched::new(words.clone(), volume), words };
        detector._line.say(&(session, volume))?;
        Ok(detector)
    }

    pub fn heartbeat(&self) -> Heartbeat {
        Heartbeat(self.words.clone())
    }
}

impl Drop for CrashDetector {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The source as the daemon of `session` left it, and the blocks that it may have written.
pub fn crash_report(
    folder: &VolumeFolder,
    session: u64,
    volume: BlockRange,
) -> Option<(Stamp, BlockSet)> {
    let (line, mut reader) = first_line(folder, FILE)?;
    let said: CrashReport = serde_json::from_slice(&line).ok()?;
    // After a restart, neither this file nor the source's last writes need be whole.
    let is_valid = said.session == session && said.boot.is_some() && said.boot == boot_id();
    Some((said.stamp, BlockSet::read_from(&mut reader, volume).ok()?)).filter(|_| is_valid)
}

pub fn run(mut line: Line, files: Vec<File>) -> io::Result<()> {
    let [words, file, claim] = files.try_into().map_err(|_| io::ErrorKind::InvalidInput)?;
    let (session, volume) = line.hear()?;
    let words = Arc::new(SharedWords::map(words.into())?);
    let path = format!("/proc/self/fd/{}", claim.as_raw_fd());
    let source = DeviceFile::open(path.as_ref(), Access::Shared).map_err(io::Error::other)?;
    priority::be_prompt();
    let _ = line.hear::<()>();
    std::thread::spawn(move || {
        std::thread::sleep(LONGEST_CLAIM);
        drop(claim);
    });
    let (start, stamp) = (std::time::Instant::now(), Stamp::of(&source));
    // Not every program heeds the lock on an image.
    let latest = (*words).as_ref()[Touched::WORDS].load(Ordering::Relaxed) as i64;
    if stamp.modified.is_some_and(|modified| modified > latest) || start.elapsed() >= LONGEST_CLAIM
    {
        return Ok(());
    }
    let (mut writer, mut touched) = (BufWriter::new(file), BlockSet::default());
    Touched::new(words, volume).regions().for_each(|region| _ = touched.insert(region));
    lines::write(&mut writer, &CrashReport { version: VERSION, session, boot: boot_id(), stamp })?;
    touched.write_to(&mut writer)?;
    writer.flush()
}
