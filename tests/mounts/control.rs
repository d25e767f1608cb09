//! The commands that talk to a running mount.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use lullfs::client::{Action, Client, Error, Refusal, TaskState, Verdict};
use lullfs::host::mount_table::Mount;
use serde_json::{Value, json};

use crate::harness::site;

#[test]
fn status_has_the_documented_keys_for_any_spelling_of_the_folder() {
    let site = site!();
    site.ext4("a.img", 32);
    site.mount("a.img m");
    site.run("lullfs scrub wait m").ok();
    std::os::unix::fs::symlink("m", site.path("link")).unwrap();
    let parse = |line: &str| serde_json::from_str::<Value>(&site.run(line).ok()).unwrap();
    let expected = json!({
        "/version": 1, "/device": site.path("a.img"), "/volume": "plain", "/foreground/target": 0.05,
        "/gaps/enabled": false, "/gaps/reason": "not calibrated", "/tasks/scrub/state": "idle",
        "/tasks/scrub/done_bytes": 32 << 20, "/tasks/scrub/total_bytes": 32 << 20,
        "/tasks/scrub/passes": 1, "/tasks/scrub/eta_seconds": null, "/tasks/scrub/bytes_from/gap": 0,
        "/errors": [], "/findings": [], "/pid": site.status("m").pid,
    });
    let statuses =
        ["m", "./m/", "link", "n/../m/."].map(|dir| parse(&format!("lullfs status {dir} --json")));
    for status in statuses.iter().chain([&parse("lullfs status --json")[0]]) {
        for (key, value) in expected.as_object().unwrap() {
            assert_eq!(status.pointer(key), Some(value), "{key}");
        }
    }
    site.run("lullfs status n").fails(1, &["not a lullfs mount"]);
    site.run("lullfs umount m/lost+found").fails(1, &["inside"]);
    let watch = format!("'{}' status m --watch | head -n 14", crate::harness::LULLFS);
    assert!(crate::harness::Ran::of(site.command("sh").args(["-c", &watch])).ok().contains("████"));
}

#[test]
fn a_task_is_reached_by_its_name_and_an_unknown_name_is_bad_usage() {
    let site = site!();
    site.ext4("a.img", 32);
    site.mount("a.img m -o scrub=off");
    let client = Client::at(site.path("m")).unwrap();
    client.control_named("scrub", Action::Start).unwrap();
    assert_eq!(client.wait_named("scrub").unwrap(), Verdict::Clean);
    let refusal = client.control_named("trim", Action::Start).unwrap_err();
    assert!(refusal.to_string().contains("no task trim"), "{refusal}");
    assert!(matches!(refusal, Error::Refused { kind: Refusal::Usage, .. }));
    assert_eq!(site.run("lullfs trim start m").code, Some(2));
}

#[test]
fn set_applies_all_of_its_options_or_none() {
    let site = site!();
    site.ext4("a.img", 32);
    site.mount("a.img m -o scrub=off");
    site.run("lullfs scrub wait m").fails(1, &["no pass"]);
    site.run("lullfs set m slowdown=10% order=sstf").ok();
    site.run("lullfs set m slowdown=20% dpeth=1").fails(2, &["dpeth", "did you mean depth"]);
    site.run("lullfs set m state=n").fails(2, &["fixed"]);
    let foreground = site.status("m").engine.foreground;
    assert_eq!((foreground.target, &*foreground.order), (0.1, "sstf"));
    site.run("lullfs set m scrub=1d").ok();
    site.run("lullfs scrub wait m").ok();
}

#[test]
fn another_user_is_refused() {
    let site = site!();
    site.ext4("a.img", 32);
    site.mount("a.img m -o scrub=off");
    for command in ["scrub pause m", "set m slowdown=50%", "status m"] {
        site.as_nobody(command).fails(1, &["permission denied"]);
    }
    site.as_nobody("umount m").fails(1, &["cannot unmount"]);
    site.as_nobody("mount a.img n").fails(1, &["takes root"]);
    assert_eq!(
        (site.scrub("m").state, site.status("m").engine.foreground.target),
        (TaskState::Idle, 0.05)
    );
}

#[test]
fn silent_and_malformed_clients_hold_up_nobody() {
    let site = site!();
    site.ext4("a.img", 32);
    site.mount("a.img m");
    let address = Mount::holding(&site.path("m")).unwrap().0.tag().unwrap().address().unwrap();
    let connect = || UnixStream::connect_addr(&address).unwrap();
    let _silent: Vec<_> = (0..20).map(|_| connect()).collect();
    let requests = [
        ("rubbish\n".to_owned(), "malformed"),
        ("[".repeat(10_000) + "\n", "malformed"),
        ("x".repeat(100_000), "longer"),
        (json!({"version": 2, "command": "status"}).to_string() + "\n", "version 2"),
        (json!({"version": 1, "command": "dance"}).to_string() + "\n", "dance"),
        (json!({"version": 1, "command": "errors", "later": 1}).to_string() + "\n", r#""ok":[]"#),
    ];
    for (request, expected) in requests {
        let mut stream = connect();
        let _ = stream.write_all(request.as_bytes());
        let response = BufReader::new(stream).lines().next().unwrap().unwrap();
        assert!(response.contains(expected), "{response}");
    }
    site.run("lullfs scrub wait m").ok();
}
