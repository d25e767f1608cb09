//! Experiments through real mounts, in real time, with fio as the load. They need root.

pub mod fio;
pub mod learning;
pub mod live;
pub mod log;
pub mod overhead;
pub mod peers;
pub mod sequential;

use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use clap::builder::{PathBufValueParser, TypedValueParser};
use lullfs::daemon::scratch::{Image, ScratchMount};
use lullfs::drive::Profile;
use lullfs::sim::{DiskSpec, Rig};
use lullfs::units::Size;

pub use crate::pass::desktop;

/// The file in which fio works.
pub const FILE: &str = "load";

/// An ext4 with one file that covers all of it but the metadata and the last 1%.
pub fn filled_image(size: Size) -> Result<Image> {
    Image::ext4(size, |dir: &Path| {
        let space = rustix::fs::statvfs(dir)?;
        let chunk = vec![0x5a; Size::mib(1).as_usize()];
        let mut file = File::create(dir.join(FILE))?;
        for _ in 0..space.f_bavail * space.f_frsize / 100 * 99 / chunk.len() as u64 {
            file.write_all(&chunk)?;
        }
        Ok(file.sync_all()?)
    })
}

/// How a simulated disk is mounted.
#[derive(Args)]
pub struct Mounting {
    /// A calibration of `lullfs-bench disk` at the same size.
    #[arg(long, value_parser = PathBufValueParser::new().try_map(std::fs::canonicalize))]
    profile: Option<PathBuf>,
    /// Give the mount the disk's exact geometry.
    #[arg(long, conflicts_with = "profile")]
    exact_profile: bool,
    /// Give it what a first mount learns of the disk at rest, in virtual time.
    #[arg(long, conflicts_with_all = ["profile", "exact_profile"])]
    learnt: bool,
    /// Options for the mount, such as slowdown=10%.
    #[arg(short, long, default_value = "")]
    options: String,
}

impl Mounting {
    /// The experiment's `own` options come before the user's.
    pub fn mount(&self, disk: &Path, spec: &DiskSpec, own: &str) -> Result<ScratchMount> {
        let mut list = OsString::from(format!("{own},{}", self.options));
        if let Some(profile) = &self.profile {
            list.extend([",profile=\"".as_ref(), profile.as_os_str(), "\"".as_ref()]);
        }
        let exact = self.exact_profile.then(|| Profile::of_simulated(spec));
        let learnt = || self.learnt.then(|| Rig::learnt_profile(spec, 1)).flatten();
        ScratchMount::through_lullfs(disk, &list, exact.or_else(learnt))
    }

    pub fn has_profile_file(&self) -> bool {
        self.profile.is_some()
    }

    pub fn profile_in_words(&self) -> &'static str {
        match (&self.profile, self.exact_profile) {
            (Some(_), _) => "a calibrated profile",
            (None, true) => "the disk's exact geometry",
            (None, false) if self.learnt => "a learnt profile",
            (None, false) => "no profile",
        }
    }
}
