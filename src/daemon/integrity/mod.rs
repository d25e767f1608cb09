//! The daemon's side of checksums, parity and repair.

#![allow(dead_code, unused_variables)]

use std::ffi::OsStr;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::control::Answer;
use super::protocol::{Refusal, Status};
use super::site::Site;

/// The options of a mount that belong here.
#[derive(Clone, Debug, Default)]
pub struct IntegrityOptions {}

impl IntegrityOptions {
    pub const NAMES: &[&str] = &["checksums", "parity", "parity_dir", "verify_writes", "repair"];

    /// Takes one of `NAMES`.
    pub fn take(&mut self, name: &str, value: Option<&OsStr>) -> Result<(), String> {
        Err("this release of lullfs lacks it; leave it out".into())
    }

    /// Runs before anything is mounted, in the process of the command, which has one thread.
    pub fn vet(&self, dir: &Path, is_export: bool) -> anyhow::Result<()> {
        Ok(())
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct IntegrityRequest {}

pub(super) struct IntegrityService {
    site: Site,
}

impl IntegrityService {
    /// Runs before the file system is mounted.
    pub fn start(site: Site) -> io::Result<Self> {
        Ok(Self { site })
    }

    pub fn answer(&self, request: IntegrityRequest, stream: &UnixStream) -> Answer {
        Err((Refusal::Failed, "this release of lullfs lacks it".into()))
    }

    pub fn describe(&self, status: &mut Status) {}

    /// Runs once FUSE has ended, before the engine drains.
    pub fn stop(&self) {}
}
