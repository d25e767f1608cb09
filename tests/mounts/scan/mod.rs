//! The virus scan, through real mounts.

mod acting;
mod clamd;
mod files;
mod honesty;
mod passes;
mod rules;

use std::fs;
use std::path::Path;

use lullfs::client::{Client, ScanStatus, TaskStatus};

use crate::harness::{Site, random_bytes};

/// Put together at run time, so that no scanner takes the tests themselves for a virus.
fn eicar() -> Vec<u8> {
    [r"X5O!P%@AP[4\PZX54(P^)7CC)7}$EICAR-", "STANDARD-ANTIVIRUS-", "TEST-FILE!$H+H*"]
        .concat()
        .into()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn rule(name: &str, pattern: &[u8]) -> String {
    format!("rule {name} {{ strings: $a = {{ {} }} condition: $a }}\n", hex(pattern))
}

/// Noise of `len` bytes, with the test string at `at`.
fn infected(len: usize, at: usize) -> Vec<u8> {
    let mut bytes = random_bytes(at as u64, len);
    bytes[at..at + eicar().len()].copy_from_slice(&eicar());
    bytes
}

/// The mount is always on `m`.
impl Site {
    fn put(&self, name: impl AsRef<Path>, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(&name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    /// Mounts the image `d` with a rule for the test string, and no scrub.
    fn mount_to_scan(&self, options: &str) {
        if !self.path("rules.yar").exists() {
            self.put("rules.yar", rule("Eicar", &eicar()));
        }
        self.mount(&format!("d m -o rules=rules.yar,scrub=off,{options}"));
    }

    /// Runs a pass, and returns the exit code of its wait.
    fn pass(&self) -> i32 {
        self.run("lullfs scan start m").ok();
        self.run("lullfs scan wait m").code.unwrap()
    }

    fn scan_task(&self) -> TaskStatus {
        self.status("m").engine.tasks.remove("scan").unwrap()
    }

    fn findings(&self) -> ScanStatus {
        Client::at(self.path("m")).unwrap().findings().unwrap()
    }

    fn inside(&self, path: &str) -> String {
        path.strip_prefix(&format!("{}/", self.path("m").display())).unwrap().into()
    }

    /// The infected files, from the top of the mount.
    fn found(&self) -> Vec<String> {
        let findings = self.findings().findings;
        let mut names: Vec<_> = findings.iter().map(|found| self.inside(&found.path)).collect();
        names.sort();
        names.dedup();
        names
    }

    /// What the latest pass read by the block stream, and in the ordinary way.
    fn bytes_scanned(&self) -> (u64, u64) {
        let (from, scanner) = (self.scan_task().bytes_from, self.findings().scanner.unwrap());
        (from.gap + from.idle + from.shared + from.forced, scanner.ordinary_bytes)
    }

    /// A simulated disk that holds the image `d`, with the options of `lullfs-bench disk`.
    fn slow_disk(&self, options: &str) -> crate::harness::Disk {
        self.put("rules.yar", rule("Eicar", &eicar()));
        self.disk(format!("--image d {options}").trim())
    }

    /// Makes the ext4 image `d`, and has `fill` write into `m`.
    fn image_with(&self, mib: u64, fill: impl FnOnce()) {
        self.ext4("d", mib);
        self.mount("d m -o scrub=off");
        fill();
        self.run("lullfs umount m").ok();
    }
}
