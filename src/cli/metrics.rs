//! `lullfs metrics`: every mount, in Prometheus's text format.

use std::fmt::Write as _;
use std::io::{self, Write};

use anyhow::Result;

use super::complain;
use crate::client::{BytesFrom, Client, Error, Refusal, Status, TaskState};
use crate::text::shown;

/// Each family's name after `lullfs_`, and its help. A name that ends in `_total` is a counter.
const FAMILIES: &[(&str, &str)] = &[
    ("up", "Whether the mount's daemon answers."),
    ("info", "What is mounted."),
    ("size_bytes", "The size of the volume."),
    ("warnings", "How many warnings the status has."),
    ("slowdown_ratio", "The share that upkeep has lately added to the mean response time."),
    (
        "slowdown_measured_ratio",
        "The slowdown against control periods, once there are requests enough.",
    ),
    ("slowdown_margin_ratio", "The half-width of that measurement's 95% confidence interval."),
    ("write_buffer_bytes", "Answered writes that the drive does not have yet."),
    ("slowdown_target_ratio", "The slowdown option."),
    ("slowdown_allowed_ratio", "The target in force, which a deadline may have raised."),
    ("requests_total", "Foreground requests since the mount."),
    ("response_seconds", "The recent mean response time."),
    ("gaps_enabled", "Whether rotational gaps are being filled."),
    ("gaps_filled_total", "Gaps filled since the mount."),
    ("gaps_missed_total", "Filled gaps that cost the foreground a turn."),
    ("drive_mapped_bytes", "How much of the drive has been learnt."),
    ("task_state", "1 for the state that the task is in."),
    ("task_passes_total", "Completed passes."),
    ("task_done_bytes", "What the present pass, or else the latest, has done."),
    ("task_size_bytes", "What that pass has to do in all."),
    ("task_source_bytes", "The bytes of that pass, by how they were read."),
    ("task_late", "Whether the pass will miss, or has missed, its period."),
    ("task_stalled", "Whether a running pass is getting nowhere."),
    ("task_eta_seconds", "The time that a running pass still needs."),
    ("damaged_ranges", "Ranges that were unreadable or did not match their checksums."),
    ("slow_ranges", "Ranges that read only after a long retry, and have not been rewritten."),
    ("device_failed", "Whether the device fails every read, or does not answer."),
    ("retry_ratio", "The share of the recent time in background reads that failed or crawled."),
    ("retry_seconds_total", "The time in such reads since the mount."),
    ("drive_healthy", "Whether the drive passes its own assessment."),
    ("drive_temperature_celsius", "The drive's temperature."),
    ("drive_pending_sectors", "Sectors that the drive could not read, and has yet to replace."),
    ("drive_reallocated_sectors", "Sectors that the drive has replaced."),
    ("checksummed_bytes", "What has checksums that are known."),
    (
        "unverified_bytes",
        "The rest: it is not learnt yet, was being written at a crash, or is in doubt.",
    ),
    (
        "relearnt_bytes",
        "What has differed from checksums in doubt since the mount, and was taken for edits.",
    ),
    ("undecided_bytes", "What differs from checksums in doubt, and may be rot or edits."),
    ("parity_protected_bytes", "What parity can repair."),
    ("parity_stale_bytes", "What waits for its parity to be brought up to date."),
    ("parity_stale_seconds", "How long the oldest of that has waited."),
    ("read_back_blocks_total", "Written blocks that verify_writes has dealt with."),
    ("scan_findings", "Matches of virus rules."),
    ("scan_incomplete_files", "Files that could not be scanned whole."),
    ("log_segments", "The segments of a log volume."),
    ("log_free_segments", "Those that are free."),
    ("log_written_bytes_total", "Written to a log volume since the mount."),
    ("log_device_written_bytes_total", "Written to its device since the mount."),
    ("log_writes_refused", "Whether a log volume refuses writes."),
];

/// The lines of each family, which the format wants together.
struct Page(Vec<String>);

impl Page {
    fn add(&mut self, family: &str, labels: &[(&str, &str)], value: f64) {
        let index = FAMILIES.iter().position(|(name, _)| *name == family).expect("it is listed");
        let quoted = |text: &str| shown(text).replace('\\', r"\\").replace('"', "\\\"");
        let labels: Vec<_> =
            labels.iter().map(|(name, text)| format!("{name}=\"{}\"", quoted(text))).collect();
        let _ = writeln!(self.0[index], "lullfs_{family}{{{}}} {value}", labels.join(","));
    }

    fn text(&self) -> String {
        let families = FAMILIES.iter().zip(&self.0).filter(|(_, lines)| !lines.is_empty());
        let texts = families.map(|((name, help), lines)| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            format!("# HELP lullfs_{name} {help}\n# TYPE lullfs_{name} {kind}\n{lines}")
        });
        texts.collect()
    }
}

/// A daemon that does not answer is a figure like any other, so that the rest still get through.
pub fn run() -> Result<()> {
    let (mut page, mut dirs) = (Page(vec![String::new(); FAMILIES.len()]), Vec::new());
    // Of mounts on the same folder, only the top one counts: labels must not repeat.
    for client in Client::all()?.into_iter().rev() {
        let dir = shown(client.dir());
        if dirs.contains(&dir) {
            continue;
        }
        let status = client.status().inspect_err(|error| complain(&error.to_string()));
        if !matches!(status, Err(Error::Refused { kind: Refusal::Denied, .. })) {
            page.add("up", &[("dir", &dir)], f64::from(status.is_ok()));
        }
        if let Ok(status) = status {
            describe(&status, &mut |family, labels, value| {
                page.add(family, &[&[("dir", dir.as_str())], labels].concat(), value)
            });
        }
        dirs.push(dir);
    }
    Ok(write!(io::stdout(), "{}", page.text())?)
}

fn describe(status: &Status, add: &mut impl FnMut(&str, &[(&str, &str)], f64)) {
    let (engine, load, gaps) = (&status.engine, &status.engine.foreground, &status.engine.gaps);
    let fstype = status.fstype.as_deref().unwrap_or("export");
    add("info", &[("device", &status.device), ("volume", &engine.volume), ("fstype", fstype)], 1.0);
    let mut figures = vec![
        ("size_bytes", engine.size_bytes as f64),
        ("warnings", status.warnings.len() as f64),
        ("slowdown_ratio", load.slowdown),
        ("slowdown_target_ratio", load.target),
        ("slowdown_allowed_ratio", load.allowed),
        ("requests_total", load.requests as f64),
        ("response_seconds", load.mean_response_ms / 1e3),
        ("gaps_enabled", f64::from(gaps.enabled)),
        ("gaps_filled_total", gaps.filled as f64),
        ("gaps_missed_total", gaps.missed as f64),
        ("scan_findings", status.scan.finding_count as f64),
        ("scan_incomplete_files", status.scan.unscanned_count as f64),
        ("write_buffer_bytes", load.write_buffer_bytes.unwrap_or(0) as f64),
        ("slow_ranges", engine.slow_count as f64),
        ("device_failed", f64::from(engine.failure.is_some())),
        ("retry_ratio", engine.retries.share),
        ("retry_seconds_total", engine.retries.seconds),
    ];
    if let Some(health) = &status.health {
        let known = [
            ("drive_healthy", health.passed.map(f64::from)),
            ("drive_temperature_celsius", health.temperature_celsius.map(|own| own as f64)),
            ("drive_pending_sectors", health.pending_sectors.map(|own| own as f64)),
            ("drive_reallocated_sectors", health.reallocated_sectors.map(|own| own as f64)),
        ];
        figures.extend(known.into_iter().filter_map(|(family, value)| Some((family, value?))));
    }
    figures
        .extend(engine.learning.iter().map(|own| ("drive_mapped_bytes", own.mapped_bytes as f64)));
    figures.extend(load.measured_slowdown.map(|share| ("slowdown_measured_ratio", share)));
    figures.extend(load.measured_margin.map(|share| ("slowdown_margin_ratio", share)));
    if let Some(log) = &engine.log {
        figures.extend([
            ("log_segments", log.segments as f64),
            ("log_free_segments", log.free_segments as f64),
            ("log_written_bytes_total", log.written_bytes as f64),
            ("log_device_written_bytes_total", log.device_written_bytes as f64),
            ("log_writes_refused", f64::from(log.writes_refused.is_some())),
        ]);
    }
    if let Some(integrity) = &engine.integrity {
        figures.push(("checksummed_bytes", integrity.protected_bytes as f64));
        figures.push(("unverified_bytes", integrity.unverified_bytes as f64));
        let doubt = integrity.doubt.clone().unwrap_or_default();
        figures.push(("relearnt_bytes", doubt.relearnt_bytes as f64));
        figures.push(("undecided_bytes", doubt.undecided_bytes as f64));
        figures.extend(integrity.parity.iter().flat_map(|parity| {
            [
                ("parity_protected_bytes", parity.protected_bytes as f64),
                ("parity_stale_bytes", parity.stale_bytes as f64),
                ("parity_stale_seconds", parity.stale_seconds),
            ]
        }));
        let results = integrity.verify_writes.iter().flat_map(|back| {
            [
                ("verified", back.verified_blocks),
                ("failed", back.failed_blocks),
                ("dropped", back.dropped_blocks),
            ]
        });
        results.for_each(|(result, count)| {
            add("read_back_blocks_total", &[("result", result)], count as f64)
        });
    }
    figures.into_iter().for_each(|(family, value)| add(family, &[], value));
    let repaired = engine.error_count - engine.unrepaired_count - engine.slow_count;
    for (state, count) in [("unrepaired", engine.unrepaired_count), ("repaired", repaired)] {
        add("damaged_ranges", &[("state", state)], count as f64);
    }
    for (name, task) in &engine.tasks {
        let own = ("task", name.as_str());
        let states = [
            ("idle", TaskState::Idle),
            ("running", TaskState::Running),
            ("paused", TaskState::Paused),
        ];
        for (word, state) in states {
            add("task_state", &[own, ("state", word)], f64::from(task.state == state));
        }
        let BytesFrom { gap, idle, shared, forced } = task.bytes_from;
        for (source, bytes) in
            [("gap", gap), ("idle", idle), ("shared", shared), ("forced", forced)]
        {
            add("task_source_bytes", &[own, ("source", source)], bytes as f64);
        }
        add("task_passes_total", &[own], task.passes as f64);
        add("task_done_bytes", &[own], task.done_bytes as f64);
        add("task_size_bytes", &[own], task.total_bytes as f64);
        add("task_late", &[own], f64::from(task.late));
        add("task_stalled", &[own], f64::from(task.stalled.is_some()));
        task.eta_seconds.into_iter().for_each(|left| add("task_eta_seconds", &[own], left as f64));
    }
}
