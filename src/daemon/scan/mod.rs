//! The daemon's side of the virus scan.

#![allow(dead_code, unused_variables)]

use std::ffi::OsStr;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::control::Answer;
use super::protocol::{Action, Refusal, Status};
use super::site::Site;

/// The options of a mount that belong here.
#[derive(Clone, Debug, Default)]
pub struct ScanOptions {}

impl ScanOptions {
    pub const NAMES: &[&str] = &["scan", "rules", "clamd", "quarantine"];

    /// Takes one of `NAMES`.
    pub fn take(&mut self, name: &str, value: Option<&OsStr>) -> Result<(), String> {
        Err("this release of lullfs lacks it; leave it out".into())
    }

    /// Runs before anything is mounted, in the process of the command, which has one thread.
    pub fn vet(&self, dir: &Path, is_export: bool) -> anyhow::Result<()> {
        Ok(())
    }
}

/// The scan's part of the status, whose fields stand at its top level.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScanStatus {
    pub findings: Vec<Finding>,
}

/// A file that matched a rule.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    pub path: String,
    pub rule: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ScanRequest {}

pub(super) struct ScanService {
    site: Site,
}

impl ScanService {
    /// Runs before the file system is mounted.
    pub fn start(site: Site) -> io::Result<Self> {
        Ok(Self { site })
    }

    pub fn answer(&self, request: ScanRequest, stream: &UnixStream) -> Answer {
        Err((Refusal::Failed, "this release of lullfs lacks it".into()))
    }

    pub fn describe(&self, status: &mut Status) {}

    /// Runs once FUSE has ended, before the engine drains.
    pub fn stop(&self) {}

    pub fn control(&self, action: Action) -> Answer {
        Err((Refusal::Failed, "this release of lullfs lacks it".into()))
    }

    /// Answers with a `Verdict`.
    pub fn wait(&self, stream: &UnixStream) -> Answer {
        Err((Refusal::Failed, "this release of lullfs lacks it".into()))
    }

    /// Applies `scan=`, on `set` and on a remount.
    pub fn set_period(&self, period: Option<crate::units::Span>) -> Result<(), String> {
        Err("this release of lullfs lacks it".into())
    }
}
