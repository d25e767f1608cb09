//! The options of the scan, all of which a running mount can change.

use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};

use super::engines::yara::Worker;
use super::engines::{USUAL_TIMEOUT, try_clamd};
use super::messages::EngineChoice;
use crate::service::options::{Row, Usage, Value, parse_period, parse_switch, switch, table, text};
use crate::text::{Name, cause, parse_size, shown, unicode};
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

pub(super) fn rows() -> Vec<Row> {
    table! { options:
        "rules=PATH|off", "Scan files with the YARA rules in this file or folder",
            scan.engines.rules = |value| parse_path("rules", value),
            show_path(&options.scan.engines.rules);
        "clamd=SOCKET|off", "Scan files with this ClamAV daemon",
            scan.engines.clamd = parse_socket, show_path(&options.scan.engines.clamd);
        "scan=7d|off", "One pass in each period, and changed files as they settle",
            scan.period = text(|text| Ok(Some(parse_period(text)?.map(Span::to_duration)))),
            options.scan.period().map_or(switch(false), show_time);
        "quarantine", "Move infected files aside; `lullfs scan restore` undoes that",
            scan.quarantine = |value| text(parse_switch)(value.or(Some("on".as_ref()))),
            switch(options.scan.quarantine);
        "scan_timeout=30s", "What an engine may take for each 32 MiB of a file",
            scan.engines.timeout = text(parse_timeout),
            show_time(options.scan.engines.timeout.unwrap_or(USUAL_TIMEOUT));
        "clamd_limit=auto", "The largest file that clamd scans",
            scan.engines.clamd_limit = text(parse_limit),
            options.scan.engines.clamd_limit.map_or("auto".into(), |bytes| bytes.to_string());
    }
}

fn parse_path(name: &str, value: Value) -> Result<Option<Name>, String> {
    match value.filter(|value| !value.is_empty()) {
        None => Err(format!("write {name}=PATH, or {name}=off")),
        Some(value) if value == "off" => Ok(None),
        Some(value) => std::path::absolute(value).map(Name).map(Some).map_err(cause),
    }
}

fn parse_socket(value: Value) -> Result<Option<Name>, String> {
    let (path, text) = (parse_path("clamd", value)?, value.unwrap_or_default().to_string_lossy());
    if text.starts_with("tcp:") || text.ends_with(":3310") {
        return Err("only a local socket will do; give the path of clamd's LocalSocket".into());
    } else if path.iter().any(|at| at.0.as_os_str().len() > SOCKET_PATH_LIMIT) {
        return Err(format!("a socket's path has at most {SOCKET_PATH_LIMIT} bytes"));
    }
    Ok(path)
}

fn parse_timeout(text: &str) -> Result<Option<Duration>, String> {
    let fits = |time: &Duration| (TIMEOUT_LIMITS.0..=TIMEOUT_LIMITS.1).contains(time);
    let time = humantime::parse_duration(text).ok().filter(fits);
    time.map(Some).ok_or_else(|| "write a time from 1ms to 1d, such as 30s".into())
}

fn parse_limit(text: &str) -> Result<Option<u64>, String> {
    match parse_size(text) {
        _ if text == "auto" => Ok(None),
        Ok(size) if size >= Size::kib(1) => Ok(Some(size.0)),
        _ => Err("write auto, or a size such as 100M".into()),
    }
}

fn show_path(path: &Option<Name>) -> String {
    path.as_ref().map_or(switch(false), |at| unicode(&at.0))
}

fn show_time(time: Duration) -> String {
    match time.as_secs() {
        seconds @ 1.. if seconds % 86_400 == 0 => format!("{}d", seconds / 86_400),
        _ => humantime::format_duration(time).to_string().replace(' ', ""),
    }
}

impl ScanOptions {
    pub fn has_engine(&self) -> bool {
        self.engines.rules.is_some() || self.engines.clamd.is_some()
    }

    /// None if passes start only on request.
    pub(super) fn period(&self) -> Option<Duration> {
        self.period.unwrap_or(Some(USUAL_PERIOD)).filter(|_| self.has_engine())
    }

    pub(super) fn validate(&self, dir: &Path, is_export: bool) -> Result<()> {
        self.validate_change(dir, is_export, |_| true)?;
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

    /// Checks what follows from a change of the options that are named.
    pub(super) fn validate_change(
        &self,
        dir: &Path,
        is_export: bool,
        is_named: impl Fn(&str) -> bool,
    ) -> Result<()> {
        let needs_engine = is_named("scan") && self.period.flatten().is_some()
            || is_named("quarantine") && self.quarantine;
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
        if let Some(Name(rules)) = self.engines.rules.as_ref().filter(|_| is_named("rules")) {
            Worker::start(rules, None)
                .map_err(|error| anyhow!("cannot use the rules: {error:#}"))?;
        }
        Ok(())
    }
}
