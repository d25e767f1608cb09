//! What the drive says of itself, from a stand-in for `smartctl`.

use serde_json::json;

use super::*;
use crate::harness::{LULLFS, Ran};

#[test]
fn the_drives_suspects_are_read_first_and_a_hot_drive_gets_a_rest() {
    let site = site!("addpart");
    let (start, bad) = (2048, 60_000_000_u64);
    let disk = site.disk(&format!("--size 64G --bad {}", bad * 512));
    site.run(&format!("addpart {} 1 {start} {}", disk.path, 100 << 20)).ok();
    site.record_events();
    site.script("smartctl", r#"echo "$@" > asked; cat report; exit 8"#);
    let report = json!({
        "smart_status": {"passed": false},
        "scsi_grown_defect_list": 9,
        "temperature": {"current": 51},
        "ata_pending_defects_log": {"count": 3, "table": [{"lba": 7}, {"lba": bad}, {"lba": 1_u64 << 40}]},
    });
    fs::write(site.path("report"), report.to_string()).unwrap();
    let options = "-ostate=state,on_event=hook,max_temperature=50";
    let mut export = site.command(LULLFS);
    export.args(["export", &format!("{}p1", disk.path), "m", options]);
    Ran::of(export.env("PATH", format!("{}:/usr/bin:/bin", site.root.display()))).ok();

    eventually("it rests", || site.scrub("m").stalled.is_some_and(|why| why.contains("hotter")));
    let asked = fs::read_to_string(site.path("asked")).unwrap();
    assert!(asked.contains("--nocheck=standby") && asked.ends_with(&format!(" {}\n", disk.path)));
    assert!(
        site.run("lullfs status m").ok().contains("health    FAILING, 51 °C, 3 sectors pending")
    );
    let (page, alerts) =
        (site.run("lullfs metrics").ok(), include_str!("../../../packaging/alerts.yml"));
    let words = alerts.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    for name in words.filter(|word| word.starts_with("lullfs_drive_")) {
        assert!(page.contains(&format!("\n{name}{{")), "an alert uses {name}");
    }
    eventually("it is told", || {
        site.events("failure").len() == 1 && site.events("warning").len() == 2
    });
    let done = site.scrub("m").done_bytes;
    std::thread::sleep(std::time::Duration::from_millis(300));
    assert_eq!(site.scrub("m").done_bytes, done);

    site.run("lullfs set m max_temperature=hot").fails(2, &["degrees Celsius"]);
    site.run("lullfs set m max_temperature=51").ok();
    eventually("it is found", || site.unrepaired().len() == 1);
    assert_eq!(site.unrepaired()[0].offset, (bad - start) * 512);
    eventually("it goes on", || site.scrub("m").done_bytes > done);
}
