//! The demo, with and without root.

use std::process::Command;

use crate::harness::{LULLFS, NOBODY, Ran, site, take_turn};

#[test]
fn with_root_it_measures_a_real_mount_and_cleans_up() {
    let site = site!();
    let text = Ran::of(site.command(LULLFS).arg("demo").env("TMPDIR", site.path("n"))).ok();
    assert!(text.contains("mounted through lullfs") && !text.contains("virtual time"), "{text}");
    assert!(text.contains("Measured slowdown: ") && !text.contains("read 0.0%"), "{text}");
    assert_eq!(std::fs::read_dir(site.path("n")).unwrap().count(), 0);
    assert_eq!(site.run("lullfs status").ok().trim(), "no lullfs mounts");
}

#[test]
fn without_root_it_says_so_and_runs_in_virtual_time() {
    let (_turn, mut command) = (take_turn(false), Command::new(LULLFS));
    if rustix::process::geteuid().is_root() {
        // Unlike `Command::uid`, this can still start a binary in a folder of root's.
        command = Command::new("setpriv");
        command.arg(format!("--reuid={NOBODY}")).arg(LULLFS);
    }
    let text = Ran::of(command.arg("demo")).ok();
    assert!(text.contains("takes root") && text.contains("virtual time"), "{text}");
    assert!(text.contains("Measured slowdown: ") && text.contains("read 100.0%"), "{text}");
    assert!(
        !text
            .lines()
            .rev()
            .take(3)
            .any(|line| line.contains("gap 0 B") || line.contains("idle 0 B")),
        "{text}"
    );
}
