//! Hard use with every task running, on both kinds of volume.
//!
//! `LULLFS_FSX_OPERATIONS` and `LULLFS_MOUNTS` lengthen those two tests.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{LULLFS, Ran, Site, eventually, site, skip};

const EVERY_TASK: &str = "scrub=2s,rules=rules.yar,scan=3s,checksums,parity,verify_writes";

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

/// Makes `volume`.img, with an ext4.
fn make(site: &Site, volume: &str, mib: u64) -> String {
    let image = format!("{volume}.img");
    fs::write(
        site.path("rules.yar"),
        "rule r { strings: $a = \"not on this disk\" condition: $a }",
    )
    .unwrap();
    if volume == "log" {
        site.blank(&image, mib << 20);
        site.run(&format!("lullfs format {image}")).ok();
    } else {
        site.ext4(&image, mib);
    }
    image
}

fn mount(site: &Site, device: &str) {
    site.mount(&format!("{device} m -o {EVERY_TASK}"));
}

fn check_file_system(site: &Site, image: &str) {
    site.run(&format!("lullfs export {image} n -o state=state,checksums,parity")).ok();
    site.run("e2fsck -fn n/disk").ok();
    site.run("lullfs umount n").ok();
}

/// No false alarm, and a sound file system.
fn conclude(site: &Site, image: &str) {
    site.run("lullfs scrub start m").ok();
    site.run("lullfs scrub wait m").ok();
    let status = site.status("m");
    assert_eq!((status.engine.errors, status.scan.finding_count), (vec![], 0));
    site.run("lullfs umount m").ok();
    check_file_system(site, image);
}

/// Runs `work` under a mirror too, which must come out the same as its source.
fn with_every_task(site: &Site, mib: u64, work: impl Fn()) {
    for volume in ["plain", "log"] {
        let image = make(site, volume, mib);
        mount(site, &image);
        site.run(&format!("lullfs mirror start m {volume}-copy.img")).ok();
        work();
        site.run("lullfs mirror finish m").ok();
        site.run(&format!("mount -o ro {volume}-copy.img n")).ok();
        site.run("diff -r --no-dereference m n").ok();
        site.run("umount n").ok();
        conclude(site, &image);
    }
}

#[test]
fn fio_verifies_all_that_it_wrote() {
    let site = site!("fio");
    let common = "--directory=m --size=24m --verify=crc32c --verify_fatal=1 --verify_state_save=0 --rw=randwrite --loops=2";
    let jobs = "--name=direct --direct=1 --ioengine=libaio --iodepth=16 --bsrange=512-128k \
                --name=cached --bsrange=1k-64k --fsync=64 --name=mapped --ioengine=mmap --bs=8k";
    with_every_task(&site, 256, || drop(site.run(&format!("fio {common} {jobs}")).ok()));
}

#[test]
fn fsx_finds_nothing() {
    let site = site!("fsx");
    let weights = "close_open = 1\ninvalidate = 1\nfsync = 0.1\nfdatasync = 0.1\npunch_hole = 1\nposix_fallocate = 1\nposix_fadvise = 2";
    fs::write(site.path("fsx.toml"), format!("flen = 2097152\n[weights]\n{weights}\n")).unwrap();
    let operations = setting("LULLFS_FSX_OPERATIONS", 5000);
    with_every_task(&site, 128, || {
        // fsx never unmaps what it has read through a mapping, so one long run would crawl.
        for (seed, done) in (1..).zip((0..operations).step_by(10_000)) {
            let count = (operations - done).min(10_000);
            site.run(&format!("fsx -f fsx.toml -S {seed} -P . -N {count} m/file")).ok();
        }
    });
}

/// One line for each case, with how it ended.
fn pjdfstest(site: &Site) -> Vec<String> {
    let ran = site.run("pjdfstest -c pjdfstest.toml -p m");
    let mut cases: Vec<_> = ran
        .out
        .lines()
        .filter(|line| line.contains("::") && !line.starts_with('\t'))
        .map(String::from)
        .collect();
    cases.sort();
    cases
}

#[test]
fn pjdfstest_ends_as_on_the_bare_file_system() {
    let site = site!("pjdfstest");
    let features = "posix_fallocate = {}\nrename_ctime = {}\nutime_now = {}\nutimensat = {}";
    let users = r#"entries = [["daemon", "daemon"], ["bin", "bin"]]"#;
    let settings =
        format!("[features]\n{features}\n[settings]\nnaptime = 0.02\n[dummy_auth]\n{users}\n");
    fs::write(site.path("pjdfstest.toml"), settings).unwrap();
    site.ext4("bare.img", 128);
    site.run("mount bare.img m").ok();
    let bare = pjdfstest(&site);
    site.run("umount m").ok();
    assert!(bare.iter().filter(|case| case.ends_with(" ok")).count() > 300, "{bare:#?}");
    with_every_task(&site, 128, || assert_eq!(pjdfstest(&site), bare));
}

/// A memory cgroup of the test's own.
struct Cgroup(PathBuf);

impl Cgroup {
    fn new(limit: u64) -> Option<Self> {
        let kinds =
            [("/sys/fs/cgroup/memory", "memory.limit_in_bytes"), ("/sys/fs/cgroup", "memory.max")];
        kinds.into_iter().find_map(|(root, file)| {
            Path::new(root).join("cgroup.procs").exists().then_some(())?;
            let group = Self(Path::new(root).join(format!("lullfs-test-{}", std::process::id())));
            fs::create_dir(&group.0).ok()?;
            fs::write(group.0.join(file), limit.to_string()).ok().map(|()| group)
        })
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

#[test]
fn writing_far_more_than_a_cgroup_holds_hangs_nothing() {
    // It is dropped after the site, when the last of its processes has ended.
    let Some(group) = Cgroup::new(256 << 20) else { return skip("there is no memory cgroup") };
    let site = site!(alone);
    for volume in ["plain", "log"] {
        let image = make(&site, volume, 1280);
        let script = format!(
            "echo $$ > {}/cgroup.procs && '{LULLFS}' mount {image} m -o state=state,{EVERY_TASK} && \
             yes | dd of=m/file bs=1M count=800 iflag=fullblock conv=fsync",
            group.0.display()
        );
        site.unless_it_hangs("m", || Ran::of(site.command("sh").args(["-c", &script]))).ok();
        assert_eq!(site.path("m/file").metadata().unwrap().len(), 800 << 20);
        // A pass that began while the file was being written may rightly leave it unscanned.
        let _ = site.run("lullfs scan wait m");
        site.run("lullfs scan start m").ok();
        site.run("lullfs scan wait m").ok();
        let status = site.status("m");
        assert!(status.warnings.iter().any(|warning| warning.contains("over 64.00 MiB")));
        let scanner = status.scan.scanner.unwrap().pid.unwrap();
        let score = fs::read_to_string(format!("/proc/{scanner}/oom_score_adj")).unwrap();
        assert_eq!(score, "1000\n", "in a shortage the scanner goes first");
        conclude(&site, &image);
        fs::remove_file(site.path(image)).unwrap();
    }
}

/// The processes that this thread's commands have left in its mount namespace.
fn strays() -> usize {
    let namespace = |process: &Path| fs::read_link(process.join("ns/mnt")).ok();
    let own = namespace("/proc/thread-self".as_ref());
    fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .map(|entry| entry.path())
        .filter(|process| {
            let is_number = process.file_name().unwrap().to_str().unwrap().parse::<u32>().is_ok();
            is_number && namespace(process) == own
        })
        .count()
}

#[test]
fn many_mounts_and_unmounts_leak_nothing() {
    let site = site!();
    site.install();
    let images = ["plain", "log"].map(|volume| make(&site, volume, 96));
    let (mounts, mut stored) = (site.run("findmnt -rn").ok(), Vec::new());
    for round in 0..setting("LULLFS_MOUNTS", 12) {
        mount(&site, &images[round as usize % 2]);
        fs::write(site.path("m/file"), round.to_string()).unwrap();
        site.run(if round % 3 == 0 { "lullfs umount m" } else { "umount m" }).ok();
        stored.push(site.run("find state -type f").out.lines().count());
    }
    eventually("all has gone", || {
        strays() == 0 && !images.iter().any(|image| site.has_remains_of(image))
    });
    assert_eq!(site.run("findmnt -rn").ok(), mounts);
    assert!(stored.iter().all(|files| *files < 30), "{stored:?}");
    images.iter().for_each(|image| check_file_system(&site, image));
}

/// Has `strike` interrupt a writer. Afterwards the image must mount, with all that was synced.
fn survives(site: &Site, image: &str, strike: impl FnOnce()) {
    site.write_files("m", 1);
    site.run("sync -f m").ok();
    let mut writer = site.command("sh");
    writer
        .args(["-c", "while dd if=/dev/urandom of=m/busy bs=64K count=64 conv=fsync; do :; done"]);
    let writer = writer.stderr(std::process::Stdio::piped()).spawn().unwrap();
    eventually("it writes", || site.path("m/busy").exists());
    strike();
    let said = String::from_utf8(writer.wait_with_output().unwrap().stderr).unwrap();
    assert!(said.contains("Input/output error") || said.contains("Read-only"), "{said}");
    eventually("it unmounts", || site.run("umount m").code == Some(0));
    eventually("all has gone", || !site.has_remains_of(image));
}

fn comes_back(site: &Site, device: &str) {
    mount(site, device);
    site.check_files("m", 1);
    site.run("lullfs scrub start m").ok();
    site.run("lullfs scrub wait m").ok();
    site.run("lullfs umount m").ok();
    check_file_system(site, device);
}

#[test]
fn a_killed_daemon_gives_errors_and_then_a_clean_mount() {
    let site = site!();
    for volume in ["plain", "log"] {
        let image = make(&site, volume, 128);
        mount(&site, &image);
        survives(&site, &image, || {
            let daemon = site.daemon("m");
            daemon.signal(Signal::KILL);
            daemon.await_end();
            site.run("lullfs status m").fails(1, &["has ended"]);
        });
        comes_back(&site, &image);
        eventually("its helpers have gone", || strays() == 0);
    }
}

#[test]
fn a_vanished_device_gives_errors_and_then_a_clean_mount() {
    let site = site!();
    for volume in ["plain", "log"] {
        let image = make(&site, volume, 128);
        let disk = site.disk(&format!("--image {image}"));
        mount(&site, &disk.path);
        survives(&site, &disk.path, || {
            kill_process(Pid::from_raw(disk.server()).unwrap(), Signal::KILL).unwrap();
            eventually("status says so", || {
                site.run("lullfs status m").ok().contains("the device")
            });
            assert_eq!(site.status("m").engine.errors, [], "no block is to blame");
        });
        drop(disk);
        let disk = site.disk(&format!("--image {image}"));
        comes_back(&site, &disk.path);
    }
}
