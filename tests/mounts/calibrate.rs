//! Calibrating a simulated disk in real time, and what mounts make of profiles.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::harness::{LULLFS, Site, site};

/// The field of a block device's statistics that counts its writes.
const WRITES: usize = 5;

fn is_calibrated(site: &Site) -> bool {
    site.status("m").engine.gaps.reason.is_none_or(|reason| !reason.contains("not calibrated"))
}

#[test]
fn an_interrupted_calibration_is_resumed_and_then_found_by_mounts() {
    let site = site!(alone);
    let disk = site.disk("--size 1GiB");
    let (device, writes) = (&disk.path, disk.statistic(WRITES));
    let mut command = Command::new(LULLFS);
    command
        .args(["calibrate", device, "--state", "state", "--time", "60s"])
        .current_dir(&site.root);
    let mut first = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut progress = BufReader::new(first.stderr.take().unwrap()).lines().map(Result::unwrap);
    let is_well_along = |line: &String| {
        let percent = line.rsplit_once(": ").and_then(|(_, end)| end.strip_suffix('%'));
        percent.is_some_and(|percent| percent.parse::<u32>().unwrap() >= 8)
    };
    assert!(progress.any(|line| is_well_along(&line)));
    kill_process(Pid::from_child(&first), Signal::INT).unwrap();
    let (rest, first) = (progress.collect::<Vec<_>>(), first.wait_with_output().unwrap());
    assert!(first.status.success(), "{rest:?}");
    assert!(String::from_utf8(first.stdout).unwrap().contains("fresh random reads within 0.2 ms"));

    let report =
        site.run(&format!("lullfs calibrate {device} --state state --time 2m --json")).ok();
    let report: Value = serde_json::from_str(&report).unwrap();
    assert_eq!(report["resumed"], true);
    assert!((report["rpm"].as_f64().unwrap() - 7207.0).abs() < 10.0, "{report}");
    assert!(report["mapped_bytes"].as_u64().unwrap() > 1000 << 20, "{report}");
    assert_eq!(disk.statistic(WRITES), writes);

    site.run(&format!("mkfs.ext4 -q -O^has_journal {device}")).ok();
    site.mount(&format!("{device} m"));
    assert!(is_calibrated(&site));
    site.run(&format!("lullfs calibrate {device} --output other")).fails(1, &["is in use"]);
    site.run("lullfs umount m").ok();

    let saved = site.path(report["profile"].as_str().unwrap());
    fs::copy(&saved, site.path("good")).unwrap();
    site.ext4("image", 16);
    site.try_mount("image m -o profile=good").fails(1, &["good belongs to another drive"]);
    let mut bytes = fs::read(&saved).unwrap();
    bytes[40] ^= 1;
    fs::write(&saved, &bytes).unwrap();
    fs::write(site.path("bad"), &bytes).unwrap();
    site.try_mount(&format!("{device} m -o profile=bad")).fails(1, &["bad is damaged"]);
    site.try_mount(&format!("{device} m")).fails(0, &["warning", ".profile is damaged"]);
    assert!(!is_calibrated(&site));
}

#[test]
fn a_device_with_no_platter_is_refused_and_no_other_file_is_replaced() {
    let site = site!();
    site.blank("image", 1 << 30);
    site.run("lullfs calibrate image --output new").fails(1, &["image", "no rotation"]);
    assert!(!site.path("new").exists());
    site.run("lullfs calibrate image --time soon").fails(2, &["such as 90s"]);

    let disk = site.disk("--size 256MiB");
    fs::write(site.path("notes"), "mine").unwrap();
    let to = |output| site.run(&format!("lullfs calibrate {} --output {output}", disk.path));
    to("notes").fails(1, &["notes is not this drive's profile"]);
    to("missing/new").fails(1, &["missing/new cannot be written"]);
    assert_eq!(fs::read(site.path("notes")).unwrap(), b"mine");
}
