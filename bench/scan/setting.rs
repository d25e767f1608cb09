//! The files, the signatures and the clamd that the experiments on the scan have in common.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lullfs::client::{Client, Status, TaskState};
use lullfs::daemon::scratch::Image;
use lullfs::host::device::SysBlock;
use lullfs::host::mounting::system_program;
use lullfs::host::signals::Termination;
use lullfs::units::Size;
use tempfile::TempDir;

use crate::mounted::FILE;

pub const FOLDER: &str = "files";
const SIZES: (Size, Size) = (Size::kib(4), Size::mib(100));
const FILES_IN_A_FOLDER: usize = 20;
/// Each engine has this many random signatures, and one for `MARK`, which one file holds.
const SIGNATURES: usize = 200;
pub const MARK: &[u8] = b"a harmless mark that stands for a virus";

/// An ext4 of twice `bytes`, with that much noise in files whose sizes are spread evenly over the
/// logarithm. The load's file is written by turns with them, so that both cover the disk.
pub fn image(bytes: Size) -> Result<Image> {
    Image::ext4(Size(bytes.0 * 2), |dir| {
        let (space, mut random) = (rustix::fs::statvfs(dir)?, fastrand::Rng::with_seed(1));
        let load_share = (space.f_bavail * space.f_frsize) as f64 * 0.97 / bytes.0 as f64 - 1.0;
        let (mut load, mut load_len, mut done) = (File::create(dir.join(FILE))?, 0, 0);
        for index in 0.. {
            let len = SIZES.0.0 as f64 * (SIZES.1 / SIZES.0).powf(random.f64());
            let mut contents = vec![0; (len as u64).min(bytes.0 - done) as usize];
            random.fill(&mut contents);
            if index == 0 {
                contents.splice(100..100 + MARK.len(), MARK.iter().copied());
            }
            let folder = dir.join(FOLDER).join((index / FILES_IN_A_FOLDER).to_string());
            fs::create_dir_all(&folder)?;
            let mut file = File::create(folder.join(index.to_string()))?;
            file.write_all(&contents).and_then(|()| file.sync_all())?;
            done += contents.len() as u64;
            while (load_len + Size::mib(1).0) as f64 <= done as f64 * load_share {
                load.write_all(&[0x5a; 1 << 20])?;
                load_len += Size::mib(1).0;
            }
            load.sync_all()?;
            if done == bytes.0 {
                break;
            }
        }
        Ok(())
    })
}

/// A folder of signatures for both engines. Dropping it ends its clamd.
pub struct Signatures {
    folder: TempDir,
    clamd: Option<Child>,
}

impl Signatures {
    pub fn new() -> Result<Self> {
        let (folder, mut random) = (tempfile::tempdir()?, fastrand::Rng::with_seed(2));
        let noise = (0..SIGNATURES).map(|_| random.u128(..).to_le_bytes().to_vec());
        let (mut rules, mut database) = (String::new(), String::new());
        for (index, bytes) in noise.chain([MARK.to_vec()]).enumerate() {
            let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
            rules += &format!("rule R{index} {{ strings: $a = {{ {hex} }} condition: $a }}\n");
            database += &format!("R{index}:0:*:{hex}\n");
        }
        fs::create_dir(folder.path().join("database"))?;
        fs::write(folder.path().join("database/all.ndb"), database)?;
        fs::write(folder.path().join("rules.yar"), rules)?;
        Ok(Self { folder, clamd: None })
    }

    pub fn database(&self) -> PathBuf {
        self.folder.path().join("database")
    }

    /// The option of a mount that uses the rules.
    pub fn rules(&self) -> String {
        format!("rules=\"{}/rules.yar\"", self.folder.path().display())
    }

    /// Starts a clamd, and returns the option of a mount that uses it.
    pub fn clamd(&mut self) -> Result<String> {
        let (top, file) = (self.folder.path().display(), self.folder.path().join("clamd.conf"));
        fs::write(
            &file,
            format!("LocalSocket {top}/socket\nDatabaseDirectory {top}/database\nForeground yes\n"),
        )?;
        let mut clamd = system_program("clamd");
        clamd.arg("-c").arg(file).stdout(Stdio::null());
        self.clamd = Some(clamd.spawn().context("cannot run clamd")?);
        let start = Instant::now();
        while UnixStream::connect(self.folder.path().join("socket")).is_err() {
            ensure!(start.elapsed() < Duration::from_secs(60), "clamd does not start");
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(format!("clamd=\"{top}/socket\""))
    }
}

impl Drop for Signatures {
    fn drop(&mut self) {
        if let Some(clamd) = &mut self.clamd {
            let _ = clamd.kill();
            let _ = clamd.wait();
        }
    }
}

/// What has been read from the block device at `path`.
pub fn bytes_read(path: &Path) -> Result<u64> {
    let counts = path.file_name().and_then(SysBlock::named).and_then(|disk| disk.read("stat"));
    let sectors = counts.and_then(|counts| counts.split_whitespace().nth(2)?.parse::<u64>().ok());
    Ok(sectors.context("the disk has no statistics")? * 512)
}

/// Returns the status once no task is running, or once `goes_on` says no.
pub fn await_passes(client: &Client, mut goes_on: impl FnMut(&Status) -> bool) -> Result<Status> {
    loop {
        ensure!(!Termination::catch().wait_for(Duration::from_millis(100)), "interrupted");
        let status = client.status()?;
        let is_running = status.engine.tasks.values().any(|task| task.state == TaskState::Running);
        if !(goes_on(&status) && is_running) {
            return Ok(status);
        }
    }
}

/// A rate means nothing unless the pass did its work.
pub fn check_findings(status: &Status) -> Result<()> {
    let scan = &status.scan;
    let is_right =
        scan.finding_count > 0 && scan.findings.iter().all(|at| at.path.ends_with("/0/0"));
    ensure!(is_right && scan.unscanned_count == 0, "the scan went wrong: {scan:?}");
    Ok(())
}
