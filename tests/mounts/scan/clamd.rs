//! A real clamd, on a socket of the test's own.

use std::fs;
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::{Child, Stdio};

use lullfs::client::Obstacle;
use lullfs::host::mounting::system_program;

use super::{eicar, hex, infected, rule};
use crate::harness::{Site, eventually, random_bytes, site, skip};

const TEST_FILES: &str = "/usr/share/clamav-testfiles";

struct Clamd(Child);

impl Clamd {
    /// Its signatures are in `db`, with one for the test string.
    fn start(site: &Site, settings: &str) -> Self {
        if !site.path("db/test.ndb").exists() {
            site.put("db/test.ndb", format!("Test.Eicar:0:*:{}\n", hex(&eicar())));
        }
        let root = site.root.display();
        let usual =
            format!("LocalSocket {root}/socket\nDatabaseDirectory {root}/db\nForeground yes");
        site.put("clamd.conf", format!("{usual}\nTemporaryDirectory {root}\n{settings}\n"));
        let mut clamd = system_program("clamd");
        clamd.arg("-c").arg(site.path("clamd.conf")).stdout(Stdio::null()).stderr(Stdio::null());
        let clamd = Self(clamd.spawn().unwrap());
        eventually("clamd listens", || UnixStream::connect(site.path("socket")).is_ok());
        clamd
    }
}

impl Drop for Clamd {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn clamd_finds_all_of_debians_test_files_as_clamscan_does() {
    let site = site!("clamd", "clamscan");
    let Ok(sample) = fs::read(format!("{TEST_FILES}/clam.exe")) else {
        return skip("clamav-testfiles is missing");
    };
    let sum = site.run(&format!("md5sum {TEST_FILES}/clam.exe")).ok();
    site.put("db/clam.hdb", format!("{}:{}:Clam.Test\n", &sum[..32], sample.len()));
    let _clamd = Clamd::start(&site, "");
    site.image_with(64, || {
        site.run(&format!("cp -r {TEST_FILES} m/samples")).ok();
        site.write_files("m", 1);
    });
    site.mount("d m -o clamd=socket");
    assert_eq!(site.run("lullfs scan wait m").code, Some(3));
    let listed =
        site.run(&format!("clamscan -ri --no-summary -d db {}", site.path("m").display())).out;
    let mut theirs: Vec<_> =
        listed.lines().map(|line| site.inside(line.split_once(": ").unwrap().0)).collect();
    theirs.sort();
    assert_eq!(site.found(), theirs);
    assert_eq!(theirs.len(), fs::read_dir(TEST_FILES).unwrap().count());
    assert_eq!(site.findings().unscanned, []);
}

#[test]
fn a_file_over_a_limit_of_clamd_is_never_clean() {
    let site = site!("clamd");
    site.image_with(32, || site.put("m/large", random_bytes(1, 3 << 20)));
    // Past the first it says OK without scanning. Of the others it tells, so it needs no help.
    for (settings, options) in [
        ("MaxFileSize 1M", ""),
        ("StreamMaxLength 1M", "clamd_limit=1G"),
        ("MaxFileSize 1M\nAlertExceedsMax yes", "clamd_limit=1G"),
    ] {
        let _clamd = Clamd::start(&site, settings);
        site.mount(&format!("d m -o clamd=socket,{options}"));
        assert_eq!(site.pass(), 4, "{settings}");
        assert_eq!(site.findings().unscanned[0].kind, Obstacle::Limit, "{settings}");
        assert!(site.run("lullfs scan findings m").ok().contains("large: not fully scanned"));
        site.run("lullfs umount m").ok();
    }
    let _clamd = Clamd::start(&site, "MaxFileSize 4M");
    site.mount("d m -o clamd=socket");
    assert_eq!(site.pass(), 0);
    site.put("m/larger", infected(9 << 20, (4 << 20) - 30));
    assert_eq!((site.pass(), site.found()), (3, vec!["larger".to_owned()]));
}

#[test]
fn files_wait_for_a_clamd_that_is_down_and_new_signatures_start_a_pass() {
    let site = site!("clamd");
    site.image_with(16, || {
        site.put("m/for-clamd", eicar());
        site.put("m/for-later", "a text with a later signature in it");
        site.put("m/for-yara", "hay");
    });
    site.put("rules.yar", rule("Hay", b"hay"));
    site.mount_to_scan("clamd=socket");
    assert_eq!(site.run("lullfs scan wait m").code, Some(3));
    let unscanned = site.findings().unscanned;
    assert!(unscanned.len() == 3 && unscanned[0].reason.contains("is down"), "{unscanned:?}");

    let clamd = Clamd::start(&site, "");
    eventually("the files are tried again", || site.findings().unscanned.is_empty());
    assert_eq!(site.found(), ["for-clamd", "for-yara"]);
    site.put("db/new.ndb", format!("Test.Later:0:*:{}\n", hex(b"later signature")));
    eventually("the new signature is applied", || site.found().len() == 3);

    site.run("lullfs scan wait m");
    drop(clamd);
    site.put("m/meanwhile", "nothing");
    eventually("the new file is listed", || site.findings().unscanned.len() == 1);
    let _clamd = Clamd::start(&site, "");
    eventually("it is tried again", || site.findings().unscanned.is_empty());
}

#[test]
fn a_clamd_that_never_answers_is_a_time_out() {
    let site = site!();
    site.image_with(32, || site.write_files("m/lost+found", 0));
    let _silent = UnixListener::bind(site.path("socket")).unwrap();
    site.mount("d m");
    site.run("lullfs set m clamd=socket").ok();
    assert_eq!(site.run("lullfs scan wait m").code, Some(4));
    let unscanned = site.findings().unscanned;
    assert!(unscanned.len() == 46 && unscanned.iter().all(|file| file.kind == Obstacle::Timeout));
}

#[test]
fn an_archive_that_is_too_large_to_go_whole_is_never_clean() {
    let site = site!("clamd");
    site.image_with(32, || {
        for (name, head) in [("m/archive", &b"PK\x03\x04"[..]), ("m/film", b"no archive")] {
            site.put(name, head);
            let file = fs::File::options().write(true).open(site.path(name));
            file.unwrap().set_len(200 << 20).unwrap();
        }
    });
    let _clamd = Clamd::start(&site, "MaxFileSize 1000M\nMaxScanSize 1000M\nStreamMaxLength 1000M");
    site.mount("d m -o clamd=socket");
    assert_eq!(site.pass(), 4);
    let [file] = &site.findings().unscanned[..] else { panic!("{:?}", site.findings()) };
    assert_eq!((site.inside(&file.path), file.kind), ("archive".into(), Obstacle::Limit));
}

#[test]
fn a_finding_follows_a_rename_before_the_file_is_scanned_again() {
    let site = site!("clamd");
    site.image_with(16, || site.put("m/a/bad", eicar()));
    let clamd = Clamd::start(&site, "");
    site.mount("d m -o clamd=socket");
    assert_eq!(site.pass(), 3);
    drop(clamd);
    for (from, to, found) in [("m/a/bad", "m/a/worse", "a/worse"), ("m/a", "m/b", "b/worse")] {
        fs::rename(site.path(from), site.path(to)).unwrap();
        eventually("it has its new name", || site.found() == [found]);
    }
    // This is likely to get the same inode.
    fs::remove_file(site.path("m/b/worse")).unwrap();
    site.put("m/b/other", vec![b'x'; eicar().len()]);
    assert_eq!((site.pass(), site.found()), (4, vec![]));
}

#[test]
fn an_unsafe_clamd_is_warned_of() {
    let site = site!("clamd");
    site.ext4("d", 16);
    let _clamd = Clamd::start(&site, "");
    site.mount("d m -o clamd=socket");
    let warns = |words| site.status("m").warnings.iter().any(|warning| warning.contains(words));
    eventually("it is surveyed", || warns("AlertExceedsMax"));
    assert!(warns("as root") && !warns("any user"));
    site.run("chmod 1777 .").ok();
    eventually("the folder is noticed", || warns("any user"));
}
