//! A status, for people.

use std::time::Duration;

use indicatif::{DecimalBytes, HumanBytes};

use crate::client::{
    BytesFrom, DamageKind, DamageReport, HealthStatus, LearningState, LearningStatus, PassEnd,
    RetryStatus, Status, TaskState, TaskStatus,
};
use crate::text::shown;

const MAP_WIDTH: usize = 64;
/// How many damaged ranges a status shows.
const ERRORS_SHOWN: usize = 5;

pub fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

/// In its two largest units.
pub fn duration(seconds: u64) -> String {
    const DAY: u64 = 86_400;
    if seconds >= DAY {
        return format!("{}d {}h", seconds / DAY, seconds % DAY / 3600);
    }
    let rounded = if seconds >= 3600 { seconds - seconds % 60 } else { seconds };
    humantime::format_duration(Duration::from_secs(rounded)).to_string()
}

/// Rounded down, so that 100% means all.
pub fn progress(task: &TaskStatus) -> String {
    percent((task.done_bytes as f64 / task.total_bytes.max(1) as f64 * 1e3).floor() / 1e3)
}

pub fn sources(task: &TaskStatus) -> String {
    origins(task.bytes_from)
}

fn origins(from: BytesFrom) -> String {
    let parts =
        [("gap", from.gap), ("idle", from.idle), ("shared", from.shared), ("forced", from.forced)];
    parts.map(|(name, bytes)| format!("{name} {}", HumanBytes(bytes))).join(", ")
}

fn headline(task: &TaskStatus) -> String {
    let done = format!("{} of {}", progress(task), HumanBytes(task.total_bytes));
    match (task.state, &task.stalled, task.last_pass) {
        (TaskState::Running, Some(why), _) => format!("stalled at {done}: {}", shown(why)),
        (TaskState::Running, None, _) => {
            let left = task
                .eta_seconds
                .map_or("time left unknown".into(), |left| duration(left) + " left");
            format!("running, {done}, {}/s, {left}", DecimalBytes(task.bytes_per_second))
        }
        (TaskState::Paused, ..) => format!("paused at {done}"),
        (TaskState::Idle, _, None) => "idle; no pass yet".into(),
        (TaskState::Idle, _, Some(PassEnd::Complete)) => "idle; the last pass is complete".into(),
        (TaskState::Idle, _, Some(PassEnd::Unverified)) => {
            "idle; the last pass could not compare every block".into()
        }
        (TaskState::Idle, _, Some(PassEnd::Cancelled)) => {
            "idle; the last pass was cancelled".into()
        }
        (TaskState::Unknown, ..) | (_, _, Some(PassEnd::Unknown)) => {
            format!("at {done}, in a state that only a later lullfs knows")
        }
    }
}

fn schedule(task: &TaskStatus) -> String {
    let took = task
        .last_pass_seconds
        .map(|took| format!("the last took {}", duration(took.ceil() as u64)));
    let due = task.due_seconds.map(|due| match (due, task.late) {
        (..0, _) => format!("this one is late by {}", duration(due.unsigned_abs())),
        (_, true) => format!("this one is due in {}, and will be late", duration(due as u64)),
        (_, false) => format!("this one is due in {}", duration(due as u64)),
    });
    let next = task.next_pass_seconds.map(|next| format!("the next starts in {}", duration(next)));
    let parts = [Some(format!("{} complete", task.passes)), took, due, next];
    parts.into_iter().flatten().collect::<Vec<_>>().join("; ")
}

fn retries(retries: &RetryStatus) -> String {
    let (reads, share) = (retries.reads, percent(retries.share));
    let text =
        format!("{share} of the time, in background reads that fail or crawl ({reads} so far)");
    match retries.skipped_bytes {
        0 => text,
        bytes => format!("{text}; {} left for later", HumanBytes(bytes)),
    }
}

fn health(health: &HealthStatus) -> String {
    let age = health.age_seconds.filter(|_| health.unavailable.is_some());
    let parts = [
        health.passed.map(|passed| if passed { "passed" } else { "FAILING" }.into()),
        health.temperature_celsius.map(|degrees| format!("{degrees} °C")),
        health.pending_sectors.map(|count| format!("{count} sectors pending")),
        health.reallocated_sectors.map(|count| format!("{count} reallocated")),
        age.map(|age| format!("as of {} ago", duration(age))),
        health.unavailable.as_ref().map(|why| format!("not known now: {}", shown(why))),
    ];
    Vec::from_iter(parts.into_iter().flatten()).join(", ")
}

fn damage(report: &DamageReport) -> String {
    let kind = match report.kind {
        DamageKind::Unreadable if report.unconfirmed => "unreadable in part",
        DamageKind::Unreadable => "unreadable",
        DamageKind::Mismatch => "checksum mismatch",
        DamageKind::Slow => "slow",
        DamageKind::Unknown => "damaged",
    };
    range(kind, report)
}

pub fn undecided(report: &DamageReport) -> String {
    range("undecided difference", report)
}

fn range(kind: &str, report: &DamageReport) -> String {
    let holder = match (&report.path, report.file_offset, &report.no_path) {
        (Some(path), Some(offset), _) => format!(": in {} at byte {offset}", shown(path)),
        (_, _, why) => why.as_ref().map(|why| format!(": {}", shown(why))).unwrap_or_default(),
    };
    let repaired = match report {
        DamageReport { accepted: true, .. } => ", accepted",
        DamageReport { repaired: true, .. } => ", repaired",
        DamageReport { unconfirmed: true, .. } => ", not narrowed down yet",
        _ => "",
    };
    format!("{kind} at offset {}, length {}{repaired}{holder}", report.offset, report.length)
}

fn learning(learning: &LearningStatus) -> String {
    let share = learning.mapped_bytes as f64 / learning.total_bytes.max(1) as f64;
    let mapped = format!("{} of the drive is mapped", percent(share));
    match (learning.state, &learning.reason) {
        (_, Some(reason)) if share == 0.0 => format!("stopped: {}", shown(reason)),
        (_, Some(reason)) => format!("stopped: {}; {mapped}", shown(reason)),
        (LearningState::Off, _) => format!("off: {mapped}"),
        (LearningState::Learnt, _) => format!("done: {mapped}"),
        _ => format!("under way: {mapped}"),
    }
}

pub fn status(status: &Status) -> String {
    let (engine, foreground) = (&status.engine, &status.engine.foreground);
    let kind = shown(status.fstype.as_deref().unwrap_or("export"));
    let access = if status.read_only { ", read-only" } else { "" };
    let (device, dir, volume) = (shown(&status.device), shown(&status.dir), shown(&engine.volume));
    let mut lines =
        vec![format!("{device} on {dir} ({kind}, {volume} volume{access}, pid {})", status.pid)];
    let mut line = |label: &str, text: String| lines.push(format!("{label:<10}{text}"));
    engine.failure.iter().for_each(|why| line("failure", shown(why)));
    let mut target = percent(foreground.target);
    if foreground.allowed > foreground.target {
        target += &format!(", raised to {} for a deadline", percent(foreground.allowed));
    }
    line("slowdown", format!("{} (target {target})", percent(foreground.slowdown)));
    line(
        "  measured",
        match foreground.measured_slowdown.zip(foreground.measured_margin) {
            Some((share, margin)) => {
                format!(
                    " {:+.1}% against the bare disk, give or take {:.1}",
                    100.0 * share,
                    100.0 * margin
                )
            }
            None => " not yet: too few requests beside background work to tell".into(),
        },
    );
    if engine.retries.reads > 0 {
        line("retries", retries(&engine.retries));
    }
    let (requests, mean) = (foreground.requests, foreground.mean_response_ms);
    line("requests", format!("{requests}, in {mean:.2} ms on average"));
    let gaps = &engine.gaps;
    line(
        "gaps",
        match &gaps.reason {
            Some(reason) => format!("off: {}", shown(reason)),
            None => format!("on: {} filled, {} of them too full", gaps.filled, gaps.missed),
        },
    );
    if let Some(bytes) = foreground.write_buffer_bytes {
        line("  writes", format!("{} held, in place of the drive's own cache", HumanBytes(bytes)));
    }
    if let Some(learning) = &engine.learning {
        line("learning", self::learning(learning));
    }
    if let Some(log) = &engine.log {
        let (free, all, live) = (log.free_segments, log.segments, HumanBytes(log.live_bytes));
        let ratio = log.write_amplification.map_or("unknown".into(), |ratio| format!("{ratio:.2}"));
        line(
            "log",
            format!("{free} of {all} segments free, {live} live, write amplification {ratio}"),
        );
        let from = log.cleaner_bytes_from;
        line(
            "  cleaner",
            format!("{}, foreground {}", origins(from.background), HumanBytes(from.foreground)),
        );
        log.writes_refused
            .iter()
            .for_each(|why| line("  writes", format!("refused: {}", shown(why))));
    }
    let is_mirror = |name: &str| name == "mirror";
    for (name, task) in
        engine.tasks.iter().filter(|(name, task)| !is_mirror(name) || task.total_bytes > 0)
    {
        line(&shown(name), headline(task));
        if task.done_bytes > 0 {
            line("  from", sources(task));
        }
        if !is_mirror(name) {
            line("  passes", schedule(task));
        }
    }
    super::scan::describe(status, &mut line);
    super::mirror::describe(status, &mut line);
    super::repair::describe(status, &mut line);
    status.health.iter().for_each(|own| line("health", health(own)));
    line(
        "errors",
        match engine.error_count {
            0 => "none".into(),
            count if engine.slow_count > 0 => format!(
                "{count}, of which {} unrepaired and {} slow",
                engine.unrepaired_count, engine.slow_count
            ),
            count => format!("{count}, of which {} unrepaired", engine.unrepaired_count),
        },
    );
    engine.errors.iter().take(ERRORS_SHOWN).for_each(|report| line("", damage(report)));
    if let more @ 1.. = engine.error_count.saturating_sub(ERRORS_SHOWN as u64) {
        line("", format!("and {more} more; `lullfs errors` lists them all"));
    }
    status.warnings.iter().for_each(|warning| line("warning", shown(warning)));
    lines.join("\n")
}

/// One character for a part of the disk of which `done` percent has been read.
pub fn shade(done: u8) -> char {
    match done {
        0 => '·',
        1..34 => '░',
        34..67 => '▒',
        67..100 => '▓',
        _ => '█',
    }
}

/// The disk from its first byte to its last, filling in as it is scrubbed.
pub fn map(status: &Status) -> String {
    let parts = status.engine.tasks.get("scrub").map_or(&[][..], |task| &task.map);
    let mut cells: Vec<char> = parts.iter().copied().map(shade).collect();
    for report in status.engine.errors.iter().filter(|report| report.is_unrepaired()) {
        let place = report.offset as f64 / status.engine.size_bytes as f64 * parts.len() as f64;
        if let Some(cell) = cells.get_mut(place as usize) {
            *cell = 'X';
        }
    }
    let rows: String = cells.chunks(MAP_WIDTH).flat_map(|row| row.iter().chain(&['\n'])).collect();
    rows + "· unread  ░▒▓ partly read  █ read  X damaged"
}

pub fn list(statuses: &[Status]) -> String {
    let lines = statuses.iter().map(|status| {
        let tasks = status
            .engine
            .tasks
            .iter()
            .map(|(name, task)| format!("{} {}; ", shown(name), headline(task)));
        let health = status.health.as_ref().and_then(HealthStatus::failure);
        let failure = status.engine.failure.as_deref().or(health).map(|why| shown(why) + "; ");
        format!(
            "{} on {}: {}slowdown {}; {} unrepaired",
            shown(&status.device),
            shown(&status.dir),
            failure.into_iter().chain(tasks).collect::<String>(),
            percent(status.engine.foreground.slowdown),
            status.engine.unrepaired_count
        )
    });
    lines.reduce(|all, line| all + "\n" + &line).unwrap_or_else(|| "no lullfs mounts".into())
}

pub fn errors(reports: &[DamageReport]) -> String {
    reports
        .iter()
        .map(damage)
        .reduce(|all, line| all + "\n" + &line)
        .unwrap_or_else(|| "no errors".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stalled_or_late_task_says_so_in_a_plain_word() {
        let task = TaskStatus {
            state: TaskState::Running,
            done_bytes: 9_999,
            total_bytes: 10_000,
            stalled: Some("the disk is asleep".into()),
            late: true,
            due_seconds: Some(-90_000),
            ..TaskStatus::default()
        };
        assert_eq!(headline(&task), "stalled at 99.9% of 9.77 KiB: the disk is asleep");
        assert_eq!(schedule(&task), "0 complete; this one is late by 1d 1h");
    }
}
