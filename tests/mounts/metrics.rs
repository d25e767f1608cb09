//! `lullfs metrics`, and the example alerts on it.

use std::fs::{self, File};

use rustix::process::Signal;

use crate::harness::{LULLFS, Ran, site};

#[test]
fn metrics_pass_promtool_and_show_damage_and_a_dead_daemon() {
    let site = site!("promtool");
    site.ext4("a.img", 64);
    let disk = site.disk("--image a.img --bad 63MiB");
    let odd = "a\"b\\c\nd";
    fs::create_dir(site.path(odd)).unwrap();
    Ran::of(site.command(LULLFS).args(["mount", &disk.path, odd, "-ostate=state"])).ok();
    Ran::of(site.command(LULLFS).args(["scrub", "wait", odd])).fails(3, &[]);
    site.blank("log.img", 64 << 20);
    site.run("lullfs format log.img").ok();
    site.mount("log.img m");
    site.ext4("dead.img", 32);
    site.mount("dead.img n");
    let daemon = site.daemon("n");
    daemon.signal(Signal::KILL);
    daemon.await_end();

    let (page, root) = (site.run("lullfs metrics").ok(), site.root.display());
    fs::write(site.path("page"), &page).unwrap();
    Ran::of(
        site.command("promtool")
            .args(["check", "metrics"])
            .stdin(File::open(site.path("page")).unwrap()),
    )
    .ok();
    for line in [
        format!(r#"lullfs_damaged_ranges{{dir="{root}/a\"b\\c\\nd",state="unrepaired"}} 1"#),
        format!(r#"lullfs_task_passes_total{{dir="{root}/a\"b\\c\\nd",task="scrub"}} 1"#),
        format!(r#"lullfs_log_writes_refused{{dir="{root}/m"}} 0"#),
        format!(r#"lullfs_up{{dir="{root}/m"}} 1"#),
        format!(r#"lullfs_up{{dir="{root}/n"}} 0"#),
    ] {
        assert!(page.lines().any(|found| found == line), "{line} in {page}");
    }

    let alerts = include_str!("../../packaging/alerts.yml");
    fs::write(site.path("alerts.yml"), alerts).unwrap();
    site.run("promtool check rules alerts.yml").ok();
    // The figures of a drive take smartctl, and are in the test of that.
    let words = alerts.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    for name in words.filter(|word| word.starts_with("lullfs_") && !word.contains("_drive_")) {
        assert!(page.contains(&format!("\n{name}{{")), "an alert uses {name}");
    }
}
