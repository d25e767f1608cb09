//! YARA rules, and the process that applies them.

use std::fs;

use lullfs::client::Obstacle;
use rustix::process::{Pid, Signal, kill_process};
use sha2::{Digest, Sha256};

use super::{eicar, hex, infected, rule};
use crate::harness::{NOBODY, Site, eventually, random_bytes, site};

impl Site {
    fn scanner_pid(&self) -> Option<Pid> {
        Pid::from_raw(self.findings().scanner?.pid? as i32)
    }

    /// The scanner's only child, once that has given up root and waits for a file.
    pub(super) fn yara_pid(&self) -> Pid {
        let find = || {
            let parent = format!("PPid:\t{}\n", self.scanner_pid()?.as_raw_nonzero());
            fs::read_dir("/proc").unwrap().flatten().find_map(|entry| {
                let status = fs::read_to_string(entry.path().join("status")).ok()?;
                let user = format!("Uid:\t{NOBODY}\t{NOBODY}\t{NOBODY}\t{NOBODY}\n");
                let marks =
                    [&*parent, &user, "CapPrm:\t0000000000000000", "NoNewPrivs:\t1", "State:\tS"];
                marks.iter().all(|mark| status.contains(mark)).then_some(())?;
                Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)
            })
        };
        let mut pid = None;
        eventually("the rules run without privileges", || {
            pid = find();
            pid.is_some()
        });
        pid.unwrap()
    }
}

#[test]
fn rules_on_size_headers_and_hashes_see_the_whole_file() {
    let site = site!();
    let (hashed, header) = (random_bytes(1, 9_000_001), [&b"MZ"[..], &[0; 5000]].concat());
    let sum = hex(&Sha256::digest(&hashed));
    site.put("rules/a.yar", "rule Header { condition: uint16(0) == 0x5a4d and filesize == 5002 }");
    site.put("rules/more/b.yara", format!("import \"hash\" rule Sum {{ condition: filesize < 10MB and hash.sha256(0, filesize) == \"{sum}\" }}"));
    site.put(
        "rules/c.yar",
        "rule Small { strings: $a = \"small\" condition: $a and filesize < 40MB }",
    );
    site.ext4("d", 64);
    site.mount("d m -o rules=rules,scan=off");
    site.put("m/hashed", &hashed);
    site.put("m/near", &hashed[1..]);
    site.put("m/header", &header);
    site.put("m/large", "small");
    site.run("truncate -s 1G m/large").ok();
    assert_eq!(site.pass(), 3);
    let findings = site.status("m").scan.findings;
    let pairs: Vec<_> = findings.iter().map(|at| site.inside(&at.path) + " " + &at.rule).collect();
    assert_eq!(pairs, ["hashed Sum", "header Header"]);
}

#[test]
fn what_cannot_work_is_refused_with_the_way_out() {
    let site = site!();
    site.ext4("d", 16);
    site.put("bad/fine.yar", rule("Fine", b"fine"));
    site.put("bad/typo.yar", "rule A {\n  strings: $a = \"x\"\n  condition: $a and nonsense\n}\n");
    site.try_mount("d m -o rules=bad").fails(1, &["bad/typo.yar:3:", "nonsense"]);
    site.try_mount("d m -o rules=missing").fails(1, &["missing", "No such file"]);
    site.try_mount("d m -o rules=n").fails(1, &["holds no file"]);
    site.try_mount("d m -o rules=m/rules").fails(2, &["keep it outside"]);
    site.try_mount("d m -o clamd=d").fails(1, &["no socket"]);
    site.try_mount("d m -o scan=1d").fails(2, &["rules=PATH", "clamd=SOCKET"]);
    site.run("lullfs export d m -o state=state,rules=bad/fine.yar").fails(2, &["no files"]);
    assert!(!site.is_mounted("m") && !site.has_remains_of("d"));

    site.mount("d m");
    site.put("m/file", "fine");
    site.run("lullfs scan start m").fails(1, &["rules=PATH", "clamd=SOCKET"]);
    site.run("lullfs set m slowdown=9% rules=bad").fails(1, &["bad/typo.yar:3:"]);
    assert_eq!(site.status("m").options["slowdown"], "5%");
    site.run("lullfs set m rules=bad/fine.yar").ok();
    assert_eq!(site.status("m").options["scan"], "7d");
    site.run("lullfs scan wait m").fails(3, &["lullfs scan findings"]);
    site.run("lullfs set m rules=off").ok();
    assert_eq!((site.findings().scanner, site.found()), (None, vec!["file".to_owned()]));
}

#[test]
fn new_rules_start_a_pass_and_broken_ones_leave_the_old_in_use() {
    let site = site!();
    site.image_with(16, || site.put("m/file", "a haystack"));
    site.mount_to_scan("");
    site.run("lullfs scan wait m").ok();
    site.put("rules.yar", rule("Hay", b"hay"));
    eventually("the new rule is applied", || site.found() == ["file"]);
    assert_eq!((site.run("lullfs scan wait m").code, site.scan_task().passes), (Some(3), 2));

    site.put("rules.yar", "rule {");
    site.put("m/other", "more hay");
    assert_eq!((site.pass(), site.found().len()), (3, 2));
    assert!(site.status("m").warnings.iter().any(|warning| warning.contains("rules.yar:1:")));

    site.run("lullfs umount m").ok();
    site.put("rules.yar", rule("Straw", b"straw"));
    site.mount_to_scan("");
    site.run("lullfs scan wait m").ok();
}

#[test]
fn a_stuck_engine_leaves_a_file_unscanned_and_crashes_cost_only_a_restart() {
    let site = site!();
    site.ext4("d", 16);
    site.mount_to_scan("scan=off,scan_timeout=500ms");
    site.put("m/file", infected(100_000, 99_000));
    kill_process(site.yara_pid(), Signal::STOP).unwrap();
    assert_eq!(site.pass(), 4);
    assert_eq!(site.findings().unscanned[0].kind, Obstacle::Timeout);

    site.run("lullfs set m scan_timeout=1m").ok();
    let (pid, engine) = (site.yara_pid(), lullfs::host::server::Process::open);
    let engine = engine(pid).unwrap();
    kill_process(pid, Signal::KILL).unwrap();
    assert!(engine.wait(crate::harness::PATIENCE));
    assert_eq!((site.pass(), site.findings().unscanned), (3, vec![]));
    site.put("m/next", eicar());
    kill_process(site.scanner_pid().unwrap(), Signal::KILL).unwrap();
    assert_eq!((site.pass(), site.found().len()), (3, 2));
}
