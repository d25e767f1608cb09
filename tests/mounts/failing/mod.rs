//! A failing disk, through the binaries and real mounts.

mod alarms;
mod health;
mod repair;
mod story;

use std::fs::{self, OpenOptions};
use std::os::unix::fs::{FileExt, PermissionsExt};

use lullfs::client::{Client, DamageReport};

use crate::harness::{Disk, Site, eventually, random_bytes, site};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const BLOCK: u64 = 4 * KIB;

/// These tests mostly wait, so the cases of one run side by side, each on a site of its own.
fn side_by_side<Case: Sync>(cases: &[Case], test: fn(&Case)) {
    let name = std::thread::current().name().unwrap_or_default().to_owned();
    std::thread::scope(|scope| {
        for (index, case) in cases.iter().enumerate() {
            let thread = std::thread::Builder::new().name(format!("{name}, case {index}"));
            thread.spawn_scoped(scope, move || test(case)).unwrap();
        }
    });
}

impl Site {
    fn script(&self, name: &str, body: &str) {
        fs::write(self.path(name), format!("#!/bin/sh\ncd '{}'\n{body}\n", self.root.display()))
            .unwrap();
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(0o755)).unwrap();
    }

    /// Makes `hook`, a program for `on_event` that `events` has the record of.
    fn record_events(&self) {
        self.script(
            "hook",
            r#"echo "$1" "$LULLFS_KIND" "$LULLFS_MESSAGE" $LULLFS_PATHS >> events"#,
        );
    }

    fn events(&self, name: &str) -> Vec<String> {
        let all = fs::read_to_string(self.path("events")).unwrap_or_default();
        all.lines().filter(|line| line.starts_with(name)).map(String::from).collect()
    }

    /// Every place where the image `a` holds the block that begins as `bytes` do.
    fn copies_of(&self, bytes: &[u8]) -> Vec<u64> {
        let (image, mut start) = (fs::File::open(self.path("a")).unwrap(), [0; 64]);
        let blocks = (0..image.metadata().unwrap().len()).step_by(BLOCK as usize);
        blocks
            .filter(|at| image.read_exact_at(&mut start, *at).is_ok() && start == bytes[..64])
            .collect()
    }

    /// Serves the image `a` as a disk on which these bytes are gone, and fail to read.
    fn ruin(&self, ranges: &[(u64, u64)]) -> Disk {
        let image = OpenOptions::new().write(true).open(self.path("a")).unwrap();
        let mut options = String::from("--image a --preset nearline --recovery=1ms");
        for &(offset, len) in ranges {
            image.write_all_at(&vec![0x5a; len as usize], offset).unwrap();
            options += &format!(" --bad {offset}+{len}");
        }
        self.disk(&options)
    }

    /// Runs a whole pass, and returns the exit code of `wait`.
    fn whole_pass(&self) -> i32 {
        self.run("lullfs scrub start m").ok();
        self.run("lullfs scrub wait m").code.unwrap()
    }

    fn unrepaired(&self) -> Vec<DamageReport> {
        let mut reports = Client::at(self.path("m")).unwrap().errors().unwrap();
        reports.retain(DamageReport::is_unrepaired);
        reports
    }

    /// What holds each unrepaired range: a path from the mount point, or the reason for none.
    fn holders(&self) -> Vec<String> {
        let point = format!("{}/", self.path("m").display());
        let name = |own: DamageReport| own.path.or(own.no_path).unwrap().replace(&point, "");
        let mut names: Vec<_> = self.unrepaired().into_iter().map(name).collect();
        names.sort();
        names.dedup();
        names
    }
}
