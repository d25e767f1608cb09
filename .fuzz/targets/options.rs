//! Gives the same text to each parser of options, sizes, the mount table and clamd's words.

#![no_main]

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use libfuzzer_sys::fuzz_target;
use lullfs::engine::Settings;
use lullfs::host::mount_table::Mount;
use lullfs::service::options::{self, Changes, Options};
use lullfs::service::scan::engines::clamd;
use lullfs::sim::Media;
use lullfs::sim::load;
use lullfs::text::{parse_size, shown};
use lullfs::units::Size;
use lullfs_fuzz::{rig, seed, with_extremes};

const SEEDS: [&str; 11] = [
    "defaults,ro,noatime,x-a,state=\"/a,b\",commit=9,io=threads,fstype=xfs,nofail,on_event=a",
    "slowdown=7%,max_slowdown=30.5%,scrub=36h,depth=3,order=sptf-sw40,gaps=off,idle=off",
    "scrub=1y 2days 3.5min,order=clook,depth=auto",
    "rules=a,clamd=/b,scan=7d,quarantine,scan_timeout=30s,clamd_limit=100M",
    "checksums,parity=5%,parity_dir=/p,repair=auto,verify_writes",
    "64 KiB",
    "61 29 0:52 / /a\\040b rw shared:1 - fuse.lullfs lullfs-fe00.c-00000000000000ff rw,user_id=10",
    "61 29 0:52 /a /b rw - overlay overlay rw,upperdir=/c\\054d",
    "stream: Heuristics.Limits.Exceeded.MaxFileSize FOUND",
    "stream: OK",
    "StreamMaxLength 25M\r\nMaxFileSize\t\"2m\" # small\nMaxScanSize 0\n",
];

fn changed(lists: &[String]) -> Result<Options, options::Usage> {
    Changes::parse(lists)?.applied_to(Options::default())
}

fn assert_printable(message: &str) {
    assert!(!message.chars().any(char::is_control), "{message:?}");
}

/// Whatever is accepted can be described, set again, and run with.
fn apply(given: Options) {
    let described = options::describe(&given).map(|(name, value)| format!("{name}={value}"));
    // A path may hold a comma or a quote, so only the engine's settings are set again.
    changed(&described.take(7).collect::<Vec<_>>()).unwrap();
    let size = Size::mib(4);
    let mut rig = rig(size, Media::Blank, None, Default::default());
    rig.engine.set(rig.now, given.settings);
    rig.run(&mut load::busy(rig.now, size, 1), |_, sent| sent >= 12);
    rig.engine.status(rig.now);
}

fn run(bytes: &[u8]) {
    let (raw, text) = (OsStr::from_bytes(bytes), String::from_utf8_lossy(bytes));
    match Options::parse(&[raw.into()]) {
        Ok(options) if options.settings == Settings::default() => {}
        Ok(options) => apply(options),
        Err(refusal) => assert_printable(&refusal.0),
    }
    changed(&[options::anchored(&text)]).inspect_err(|refusal| assert_printable(&refusal.0)).ok();
    assert_printable(&shown(raw));
    parse_size(&text).inspect_err(|refusal| assert_printable(refusal)).ok();
    Mount::parse(bytes).filter(Mount::is_export).and_then(|mount| mount.tag()?.device());
    let outcome = clamd::understand(&text);
    let is_clean = outcome.rules.is_empty() && outcome.trouble.is_none();
    assert_eq!(is_clean, ["OK", "stream: OK"].contains(&&*text));
    assert!(clamd::limit_in(&text, &text) > 0);
}

fuzz_target!(init: seed("options", SEEDS), |input: &[u8]| run(&with_extremes(input)));
