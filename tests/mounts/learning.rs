//! Learning the drive under a real mount.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use lullfs::client::{LearningState, LearningStatus};

use crate::harness::{Site, site};

/// The field of a block device's statistics that counts its reads.
const READS: usize = 1;

fn learning(site: &Site) -> LearningStatus {
    site.status("m").engine.learning.unwrap()
}

#[track_caller]
fn wait_for(site: &Site, is_reached: impl Fn(&LearningStatus) -> bool) {
    let start = Instant::now();
    while !is_reached(&learning(site)) {
        assert!(start.elapsed() < Duration::from_secs(60), "{:?}", learning(site));
        std::thread::sleep(Duration::from_millis(50));
    }
}

#[test]
fn nothing_is_read_until_learning_is_switched_on() {
    let site = site!();
    let disk = site.disk("--preset nearline --size 1GiB");
    site.run(&format!("lullfs export {} m -o state=state,scrub=off,learn=off", disk.path)).ok();
    let reads = disk.statistic(READS);
    std::thread::sleep(Duration::from_millis(500));
    assert_eq!((disk.statistic(READS), learning(&site).state), (reads, LearningState::Off));
    site.run("lullfs set m learn=on").ok();
    site.run("dd if=m/disk of=/dev/null bs=4k count=1 iflag=direct").ok();
    wait_for(&site, |learning| learning.probes > 50);
    assert!(site.run("lullfs status m").ok().contains("learning  under way: 0.0% of the drive"));
}

#[test]
fn flash_is_given_up_for_good_and_a_newer_verdict_is_refused() {
    let site = site!();
    let memory = tempfile::NamedTempFile::new_in("/dev/shm").unwrap();
    memory.as_file().set_len(256 << 20).unwrap();
    let device = site.run(&format!("losetup --find --show {}", memory.path().display())).ok();
    let device = device.trim();
    // It goes when this is closed, and the mount has ended.
    let _held = fs::File::open(device).unwrap();
    site.run(&format!("losetup --detach {device}")).ok();
    let export = || site.run(&format!("lullfs export {device} m -o state=state,scrub=off"));
    export().ok();
    wait_for(&site, |learning| learning.state == LearningState::Stopped);
    assert!(site.run("lullfs status m").ok().contains("stopped: no rotation was found"));
    site.run("lullfs umount m").ok();

    export().ok();
    let (again, folder) = (learning(&site), PathBuf::from(site.status("m").state.unwrap()));
    assert_eq!((again.state, again.probes), (LearningState::Stopped, 0));
    site.run("lullfs umount m").ok();
    fs::write(folder.join("unlearnable.json"), "{\"version\":2}\n").unwrap();
    export().fails(1, &["unlearnable.json has format version 2"]);
}
