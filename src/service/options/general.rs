//! The options that belong to no service, and the kinds of value that all options share.

use std::path::PathBuf;
use std::time::Duration;

use super::{Row, Value, table, text};
use crate::host::device::IoMethod;
use crate::sched::{Depth, IdleMode, Order, Policy};
use crate::text::{cause, parse_size, shown};
use crate::units::{Size, Span};

const PERCENT_LIMIT: f64 = 1000.0;
const LARGEST_WRITE_BUFFER: Size = Size::mib(256);
const PERIOD_LIMITS: (Duration, Duration) =
    (Duration::from_secs(1), Duration::from_secs(3653 * 86_400));

pub(super) fn rows() -> impl Iterator<Item = Row> {
    let rows = table! { options:
        "slowdown=5%", "How much background work may add to the mean response time",
            settings.policy.slowdown = text(parse_share), percent(options.settings.policy.slowdown);
        "max_slowdown=25%", "How far a task that would miss its period may raise that",
            settings.policy.max_slowdown = text(parse_share), show_limit(&options.settings.policy);
        "scrub=30d|off", "One pass in each period",
            settings.scrub = text(parse_period), options.settings.scrub.map_or(switch(false), period);
        "depth=auto|N", "Requests in flight",
            settings.policy.depth = text(parse_depth), show_depth(options.settings.policy.depth);
        "order=sptf", "Or fcfs, clook, sstf, sptf-swN",
            settings.policy.order = text(parse_order), options.settings.policy.order.to_string();
        "gaps=on|off", "Whether rotational gaps are filled",
            settings.policy.gaps = text(parse_switch), switch(options.settings.policy.gaps);
        "idle=on|off", "Whether idle windows are used",
            settings.policy.idle = text(parse_idle),
            switch(options.settings.policy.idle != IdleMode::Off);
        "write_buffer=16MiB|off", "Writes held while gaps are filled on a drive that caches them",
            settings.policy.write_buffer = text(parse_write_buffer),
            show_write_buffer(options.settings.policy.write_buffer);
        "profile=FILE", "The drive's geometry, instead of the saved calibration",
            profile = parse_path;
        "state=DIR", "Where progress and logs are kept", state = parse_path;
        "fstype=TYPE", "The file system, instead of probing for it",
            fstype = |value| Ok(value.map(shown).filter(|name| name != "auto"));
        "on_event=PROGRAM", "Run for damage, findings and finished passes", on_event = parse_path;
        "io=uring|threads", "How requests reach the kernel", io = text(parse_io);
    };
    rows.into_iter().map(|mut row| {
        row.needs_value = true;
        row
    })
}

fn parse_path(value: Value) -> Result<Option<PathBuf>, String> {
    std::path::absolute(value.unwrap_or_default()).map(Some).map_err(cause)
}

fn parse_order(text: &str) -> Result<Order, String> {
    text.parse::<Order>().map_err(|error| error.to_string())
}

fn parse_idle(text: &str) -> Result<IdleMode, String> {
    parse_switch(text).map(|on| if on { IdleMode::Adaptive } else { IdleMode::Off })
}

fn parse_write_buffer(text: &str) -> Result<Size, String> {
    let size = if parse_switch(text) == Ok(false) { Ok(Size::ZERO) } else { parse_size(text) };
    size.ok()
        .filter(|size| *size <= LARGEST_WRITE_BUFFER)
        .ok_or("write a size up to 256MiB, or off".into())
}

fn show_write_buffer(size: Size) -> String {
    match size {
        Size::ZERO => switch(false),
        Size(bytes) if bytes.is_multiple_of(1 << 20) => format!("{}MiB", bytes >> 20),
        Size(bytes) => bytes.to_string(),
    }
}

fn parse_io(text: &str) -> Result<IoMethod, String> {
    match text {
        "uring" => Ok(IoMethod::Uring),
        "threads" => Ok(IoMethod::Threads),
        _ => Err("write uring or threads".into()),
    }
}

pub fn parse_share(text: &str) -> Result<f64, String> {
    // Without its sign, 0.5 could be half or half a percent.
    let number = text.strip_suffix('%').or((text == "0").then_some(text));
    let number = number.and_then(|number| number.parse::<f64>().ok());
    let number = number.filter(|number| (0.0..=PERCENT_LIMIT).contains(number));
    let advice = || format!("write a percentage from 0% to {PERCENT_LIMIT}%, such as 5%");
    number.map(|number| number.abs() / 100.0).ok_or_else(advice)
}

pub fn parse_period(text: &str) -> Result<Option<Span>, String> {
    match humantime::parse_duration(text) {
        _ if text == "off" => Ok(None),
        Ok(period) if (PERIOD_LIMITS.0..=PERIOD_LIMITS.1).contains(&period) => {
            Ok(Some(period.into()))
        }
        _ => Err("write off, or a period from 1s to 10y, such as 30d or 12h".into()),
    }
}

fn parse_depth(text: &str) -> Result<Depth, String> {
    match text.parse() {
        Ok(depth @ 1..=Depth::MAX) => Ok(Depth::Fixed(depth)),
        _ if text == "auto" => Ok(Depth::Auto),
        _ => Err(format!("write auto, or a number from 1 to {}", Depth::MAX)),
    }
}

pub fn parse_switch(text: &str) -> Result<bool, String> {
    match text {
        "on" | "off" => Ok(text == "on"),
        _ => Err("write on or off".into()),
    }
}

pub(super) fn percent(share: f64) -> String {
    format!("{}%", (share * 1e8).round() / 1e6)
}

pub fn switch(on: bool) -> String {
    if on { "on" } else { "off" }.into()
}

/// A limit only holds back a raise, so one below the target is as good as the target.
fn show_limit(policy: &Policy) -> String {
    percent(policy.max_slowdown.max(policy.slowdown))
}

fn show_depth(depth: Depth) -> String {
    if let Depth::Fixed(depth) = depth { depth.to_string() } else { "auto".into() }
}

fn period(period: Span) -> String {
    let seconds = period.to_duration().as_secs();
    let units = [(86_400, 'd'), (3600, 'h'), (60, 'm')];
    let unit = units.into_iter().find(|(length, _)| seconds.is_multiple_of(*length));
    let (length, letter) = unit.unwrap_or((1, 's'));
    format!("{}{letter}", seconds / length)
}
