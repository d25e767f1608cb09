//! Who is told when the disk dies, or protection is lost.

use rustix::process::{Pid, Signal, kill_process};

use super::*;

#[test]
fn a_dead_disk_is_named_everywhere_and_nothing_waits_for_it() {
    let site = site!();
    site.record_events();
    let disk = site.disk("--size 64G");
    site.run(&format!("lullfs export {} m -o state=state,checksums,on_event=hook", disk.path)).ok();
    eventually("it advances", || site.scrub("m").done_bytes > 0);
    kill_process(Pid::from_raw(disk.server()).unwrap(), Signal::KILL).unwrap();
    site.run("lullfs scrub wait m").fails(1, &["the device fails every read"]);
    let (text, scrub) = (site.run("lullfs status m").ok(), site.scrub("m"));
    assert!(text.contains("failure   the device fails") && !text.contains("B protected"), "{text}");
    assert_eq!((scrub.bytes_per_second, scrub.eta_seconds, site.unrepaired()), (0, None, vec![]));
    eventually("it is told", || site.events("failure").len() == 1);
}

#[test]
fn lost_protection_is_told_once() {
    let site = site!();
    site.record_events();
    site.ext4("a", 32);
    site.mount("a m -o state=a/state,on_event=hook");
    site.run("lullfs scrub wait m").ok();
    site.run("lullfs umount m").ok();
    eventually("it is told", || !site.events("warning").is_empty());
    assert!(matches!(&site.events("warning")[..], [text] if text.contains("will not be saved")));
}
