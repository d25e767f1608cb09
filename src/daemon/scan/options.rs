//! The options of the scan, all of which a running mount can change.

use std::ffi::OsStr;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};

use crate::daemon::options::{Usage, parse_period, parse_switch};
use crate::scan::engines::yara::Worker;
use crate::scan::engines::{USUAL_TIMEOUT, try_clamd};
use crate::scan::messages::EngineChoice;
use crate::text::{Name, parse_size, shown, unicode};
use crate::units::{Size, Span};

const USUAL_PERIOD: Duration = Duration::from_secs(7 * 86_400);
const TIMEOUT_LIMITS: (Duration, Duration) =
    (Duration::from_millis(1), Duration::from_secs(86_400));
/// A socket's address holds no more.
const SOCKET_PATH_LIMIT: usize = 107;

pub(super) const NO_ENGINE: &str = "there is no engine to scan with; set one with rules=PATH for \
    YARA rules or clamd=SOCKET for ClamAV, when mounting or with `lullfs set`";
pub(super) const NO_FILES: &str = "an export has no files to scan; mount the disk instead";

#[derive(Clone, Debug, Default)]
pub struct ScanOptions {
    /// None unless it was given.
    period: Option<Option<Duration>>,
    pub(super) engines: EngineChoice,
    pub(super) quarantine: bool,
}

impl ScanOptions {
    pub const NAMES: &[&str] =
        &["scan", "rules", "clamd", "quarantine", "scan_timeout", "clamd_limit"];

    /// Takes one of `NAMES`.
    pub fn take(&mut self, name: &str, value: Option<&OsStr>) -> Result<(), String> {
        let path = || match value.filter(|value| !value.is_empty()) {
            None => Err(format!("write {name}=PATH, or {name}=off")),
            Some(value) if value == "off" => Ok(None),
            Some(value) => {
                std::path::absolute(value).map(Name).map(Some).map_err(crate::text::cause)
            }
        };
        let (text, engines) = (value.unwrap_or_default().to_string_lossy(), &mut self.engines);
        match name {
            "scan" => self.period = Some(parse_period(&text)?.map(Span::to_duration)),
            "rules" => engines.rules = path()?,
            "clamd" => {
                engines.clamd = path()?;
                if text.starts_with("tcp:") || text.ends_with(":3310") {
                    return Err(
                        "only a local socket will do; give the path of clamd's LocalSocket".into(),
                    );
                } else if engines.clamd.iter().any(|at| at.0.as_os_str().len() > SOCKET_PATH_LIMIT)
                {
                    return Err(format!("a socket's path has at most {SOCKET_PATH_LIMIT} bytes"));
                }
            }
            "quarantine" => self.quarantine = value.is_none() || parse_switch(&text)?,
            "scan_timeout" => {
                let fits = |time: &Duration| (TIMEOUT_LIMITS.0..=TIMEOUT_LIMITS.1).contains(time);
                let time = humantime::parse_duration(&text).ok().filter(fits);
                engines.timeout = Some(time.ok_or("write a time from 1ms to 1d, such as 30s")?);
            }
            _ if text == "auto" => engines.clamd_limit = None,
            _ => {
                let size = parse_size(&text).ok().filter(|size| *size >= Size::kib(1));
                engines.clamd_limit = Some(size.ok_or("write auto, or a size such as 100M")?.0);
            }
        }
        Ok(())
    }

    pub fn has_engine(&self) -> bool {
        self.engines.rules.is_some() || self.engines.clamd.is_some()
    }

    /// None if passes start only on request.
    pub(super) fn period(&self) -> Option<Duration> {
        self.period.unwrap_or(Some(USUAL_PERIOD)).filter(|_| self.has_engine())
    }

    /// Runs before anything is mounted. It touches nothing under `dir`.
    pub fn vet(&self, dir: &Path, is_export: bool) -> Result<()> {
        self.vet_change(dir, is_export, Self::NAMES)?;
        if let Some(Name(socket)) = &self.engines.clamd {
            let is_other = socket.metadata().is_ok_and(|found| !found.file_type().is_socket());
            ensure!(!is_other, "clamd={} is no socket; give clamd's LocalSocket", shown(socket));
        }
        Ok(())
    }

    /// What does not stop a mount, because it may come right by itself, as while booting.
    pub fn warning(&self) -> Option<String> {
        let why = try_clamd(&self.engines.clamd.as_ref()?.0)?;
        Some(format!("{why}; files stay unscanned until it answers"))
    }

    /// Checks what follows from a change of the options `named`.
    pub(super) fn vet_change(&self, dir: &Path, is_export: bool, named: &[&str]) -> Result<()> {
        let needs_engine = named.contains(&"scan") && self.period.flatten().is_some()
            || named.contains(&"quarantine") && self.quarantine;
        if is_export && (self.has_engine() || needs_engine) {
            bail!(Usage(NO_FILES.into()));
        } else if needs_engine && !self.has_engine() {
            let name = if self.quarantine { "quarantine" } else { "scan" };
            bail!(Usage(format!("option {name}: {NO_ENGINE}")));
        }
        for Name(path) in self.engines.rules.iter().chain(&self.engines.clamd) {
            let (path, dir, is_inside) = (shown(path), shown(dir), path.starts_with(dir));
            let refusal = format!("{path} is on the disk to be scanned; keep it outside {dir}");
            ensure!(!is_inside, Usage(refusal));
        }
        if let Some(Name(rules)) = self.engines.rules.as_ref().filter(|_| named.contains(&"rules"))
        {
            Worker::start(rules, None)
                .map_err(|error| anyhow!("cannot use the rules: {error:#}"))?;
        }
        Ok(())
    }

    /// Each option's name, and its value as `set` takes it.
    pub(super) fn describe(&self) -> impl Iterator<Item = (String, String)> {
        let path = |name: &Option<Name>| name.as_ref().map_or("off".into(), |at| unicode(&at.0));
        let time = |time: Duration| match time.as_secs() {
            seconds @ 1.. if seconds % 86_400 == 0 => format!("{}d", seconds / 86_400),
            _ => humantime::format_duration(time).to_string().replace(' ', ""),
        };
        let values = [
            self.period().map_or("off".into(), time),
            path(&self.engines.rules),
            path(&self.engines.clamd),
            if self.quarantine { "on" } else { "off" }.into(),
            time(self.engines.timeout.unwrap_or(USUAL_TIMEOUT)),
            self.engines.clamd_limit.map_or("auto".into(), |bytes| bytes.to_string()),
        ];
        Self::NAMES.iter().map(|name| (*name).to_owned()).zip(values)
    }
}
