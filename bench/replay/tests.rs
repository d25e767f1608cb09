use clap::Parser;
use lullfs::sim::load::{self, Load};
use lullfs::units::{BLOCK, Time};

use super::playback::Playback;
use super::*;
use crate::trace::Format;

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    options: Options,
}

fn options(flags: &str) -> Result<Options, clap::Error> {
    let words = ["replay", "trace"].into_iter().chain(flags.split_whitespace());
    Ok(Arguments::try_parse_from(words)?.options)
}

/// Random 4 KiB reads in the first 256 MiB.
fn reads(millis: impl IntoIterator<Item = i64>) -> Trace {
    let times = millis.into_iter().map(|millis| Time(0) + Span::millis(millis));
    let requests = times.zip(load::uniform(Size::mib(256), BLOCK, 0.0, 1)).collect();
    Trace { requests, format: Format::Csv, device: String::new(), notes: Vec::new() }
}

fn examined(trace: Trace, flags: &str) -> Findings {
    examine(trace, &options(&format!("--disk desktop {flags}")).unwrap())
}

#[test]
fn a_trace_repeats_after_its_mean_pause_at_the_speed_asked_for() {
    let trace = reads([0, 20, 120]);
    let arrivals = |longest_pause| {
        let mut load = Playback::new(&trace, Pace::Timed { speed: 2.0, longest_pause });
        [(); 5].map(|()| (load.next_arrival().unwrap().0 / 1_000_000, load.take()).0)
    };
    assert_eq!(arrivals(Span::FOREVER), [0, 10, 60, 90, 100]);
    assert_eq!(arrivals(Span::millis(20)), [0, 10, 30, 50, 60]);
}

#[test]
fn a_short_trace_repeats_until_the_whole_disk_has_been_read() {
    let found = examined(reads((0..200).map(|index| index * 200)), "--size 1G --commands 50000");
    assert!(found.disk.carries_the_load && !found.pass.extrapolated);
    // Tracks of 0.95 MB pass at 1.14 turns of 8.3 ms each: 100 MB/s.
    let seconds = found.pass.seconds.unwrap();
    assert!(seconds > 10.7, "{seconds}");
    let played = found.notes.iter().find_map(|note| note.strip_suffix(" times."));
    let plays = played.map_or(1.0, |note| note.rsplit(' ').next().unwrap().parse().unwrap());
    assert!((plays - (seconds / 40.0).max(1.0)).abs() < 0.06, "{plays} plays in {seconds} s");
    assert!(found.slowdown.requests > 200);
    assert!(found.slowdown.response_with_ms != found.slowdown.response_without_ms);
}

#[test]
fn a_load_that_the_disk_cannot_carry_is_named_and_slowed() {
    let found = examined(reads(0..3000), "--size 256M --commands 3000");
    assert!(!found.disk.carries_the_load);
    assert!(found.notes[0].starts_with("The disk cannot carry this load"), "{:?}", found.notes);
    // A random read takes about 12 ms, or half of that from a deep queue.
    assert!([0.125, 0.0625].contains(&found.disk.speed.unwrap()), "{:?}", found.disk.speed);
}

#[test]
fn the_pass_of_a_huge_disk_is_extrapolated() {
    let found = examined(reads([0, 60_000]), "--size 20TB --commands 5000");
    assert!(found.pass.extrapolated && found.pass.simulated_percent < 0.1);
    assert!(found.notes.iter().any(|note| note.contains("extrapolated")));
    // Even the outer tracks give only 127 MB/s.
    assert!(found.pass.seconds.unwrap() > 20e12 / 130e6);
}

#[test]
fn a_trace_without_times_is_sent_one_request_at_a_time() {
    let found = examined(reads([0; 500]), "--size 256M --commands 2000");
    assert_eq!((found.disk.carries_the_load, found.disk.speed), (true, None));
    assert!(found.slowdown.response_without_ms < 15.0);
}

#[test]
fn the_default_disk_caches_writes() {
    let response = |flags: &str| {
        let mut trace = reads((0..200).map(|index| index * 200));
        trace.requests.iter_mut().for_each(|(_, access)| access.writes = true);
        let options = options(&format!("--size 1G --commands 2000 {flags}")).unwrap();
        examine(trace, &options).slowdown.response_without_ms
    };
    assert!(response("") < 1.0 && response("--disk desktop") > 4.0);
}

#[test]
fn impossible_options_are_refused() {
    assert_eq!(options("--slowdown 2.5%").unwrap().slowdown, 0.025);
    for flags in ["--slowdown 0.05", "--slowdown nan%", "--speed 0", "--speed inf", "--size 1M"] {
        assert!(options(flags).is_err(), "{flags}");
    }
}
