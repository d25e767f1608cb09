//! Checksums, parity and repair, through the binaries and real mounts.

mod doubt;
mod foreign;
mod identity;
mod state_folder;

use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::FileExt;

use lullfs::client::{Client, DamageKind, IntegrityStatus};
use rustix::process::Signal;

use crate::harness::{Site, eventually, random_bytes, site};

const MIB: u64 = 1 << 20;

impl Site {
    fn integrity(&self) -> IntegrityStatus {
        self.status("m").engine.integrity.unwrap()
    }

    fn warnings(&self) -> String {
        self.status("m").warnings.join("\n")
    }

    /// Runs a whole pass that begins now, and returns the exit code of `wait`.
    fn scrub_afresh(&self) -> i32 {
        self.run("lullfs scrub cancel m").ok();
        self.run("lullfs scrub start m").ok();
        self.run("lullfs scrub wait m").code.unwrap()
    }

    fn overwrite(&self, file: &str, offset: u64, bytes: &[u8]) {
        let file = OpenOptions::new().write(true).open(self.path(file)).unwrap();
        file.write_all_at(bytes, offset).and_then(|()| file.sync_data()).unwrap();
    }

    fn read_at(&self, file: &str, offset: u64, len: usize) -> std::io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        File::open(self.path(file))?.read_exact_at(&mut bytes, offset).map(|()| bytes)
    }

    /// Where the image `a` holds the block with the start of `bytes`.
    fn place_of(&self, bytes: &[u8]) -> u64 {
        let image = fs::read(self.path("a")).unwrap();
        image.chunks(1024).position(|block| block[..64] == bytes[..64]).unwrap() as u64 / 4 * 4096
    }

    fn file_system(&self, fstype: &str) {
        self.blank("a", 320 * MIB);
        self.run(&format!("mkfs.{fstype} -q a")).ok();
    }

    /// The image `a` of random bytes, which it returns.
    fn noise(&self, mib: u64) -> Vec<u8> {
        let bytes = random_bytes(mib, (mib * MIB) as usize);
        fs::write(self.path("a"), &bytes).unwrap();
        bytes
    }

    #[track_caller]
    fn export(&self, options: &str) -> String {
        let ran = self.run(&format!("lullfs export a m -o state=state,{options}"));
        assert_eq!(ran.code, Some(0), "{}", ran.err);
        ran.err
    }

    /// Mounts the image `a` with parity, and leaves it unmounted with a file `file`, which it returns.
    fn protected_file(&self) -> Vec<u8> {
        let contents = random_bytes(1, MIB as usize);
        self.mount("a m -o parity");
        fs::write(self.path("m/file"), &contents).unwrap();
        self.run("sync -f m").ok();
        assert_eq!(self.scrub_afresh(), 0);
        self.unmount();
        contents
    }

    /// Spoils a block of the image `a` in the middle of `contents`, and returns its offset.
    fn rot(&self, contents: &[u8]) -> u64 {
        let at = self.place_of(&contents[contents.len() / 2..]);
        self.overwrite("a", at, &[0x5a; 4096]);
        at
    }

    /// The names of the files with damage that is not repaired.
    fn damaged_files(&self) -> Vec<String> {
        let errors = Client::at(self.path("m")).unwrap().errors().unwrap().into_iter();
        let name = |path: String| path.rsplit('/').next().unwrap().to_owned();
        errors.filter(|own| !own.repaired).map(|own| name(own.path.unwrap_or_default())).collect()
    }

    /// The one block of `file` that has rotted must be found, and come right.
    #[track_caller]
    fn assert_repairs(&self, contents: &[u8]) {
        assert_eq!(
            (self.scrub_afresh(), self.damaged_files().len()),
            (3, 1),
            "{}",
            self.warnings()
        );
        self.run("lullfs repair m").ok();
        assert!(fs::read(self.path("m/file")).unwrap() == contents);
    }

    fn unmount(&self) {
        self.run("lullfs umount m").ok();
    }

    fn crash(&self) {
        let daemon = self.daemon("m");
        daemon.signal(Signal::KILL);
        daemon.await_end();
        self.run("umount m").ok();
    }
}

fn a_damaged_file_fails_until_it_is_repaired(site: &Site, fstype: &str) {
    site.file_system(fstype);
    site.mount("a m -o parity");
    let contents = random_bytes(1, 12 * MIB as usize);
    fs::write(site.path("m/file"), &contents).unwrap();
    site.run("lullfs scrub wait m").ok();
    site.unmount();

    // The burst starts in the middle of a block, so it touches 17.
    let at = site.place_of(&contents[6 * MIB as usize..]) + 1024;
    site.overwrite("a", at, &[0x5a; 65536]);
    site.mount("a m -o parity");
    assert_eq!(fs::read(site.path("m/file")).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(site.scrub_afresh(), 3);
    let errors = site.status("m").engine.errors;
    let found: Vec<_> =
        errors.iter().map(|error| (error.offset, error.length, error.kind)).collect();
    assert_eq!(found, [(at - 1024, 17 * 4096, DamageKind::Mismatch)]);

    let kept = Client::at(site.path("m")).unwrap().repair().unwrap().kept.unwrap();
    assert!(fs::read(site.path("m/file")).unwrap() == contents);
    let mut kept: Vec<_> = fs::read_dir(kept).unwrap().map(|entry| entry.unwrap().path()).collect();
    kept.sort();
    let replaced: Vec<u8> = kept.iter().flat_map(|path| fs::read(path).unwrap()).collect();
    assert!(replaced[1024..][..65536] == [0x5a; 65536]);
    assert_eq!(site.scrub_afresh(), 0);
    assert_eq!(site.warnings(), "");
}

#[test]
fn a_damaged_file_on_ext4_fails_until_it_is_repaired() {
    a_damaged_file_fails_until_it_is_repaired(&site!(), "ext4");
}

#[test]
fn a_damaged_file_on_xfs_fails_until_it_is_repaired() {
    a_damaged_file_fails_until_it_is_repaired(&site!("mkfs.xfs"), "xfs");
}

#[test]
fn a_mismatch_can_be_accepted_but_not_rebuilt_without_parity() {
    let site = site!();
    site.noise(8);
    site.export("checksums");
    site.run("lullfs scrub wait m").ok();
    site.overwrite("a", 100, b"someone's write");
    assert!(site.read_at("m/disk", 0, 512).is_err());
    site.run("lullfs repair m").fails(3, &["4.00 KiB", "option parity", "--accept"]);
    assert_eq!(site.run("lullfs repair m --accept").ok(), "accepted 4.00 KiB\n");
    site.crash();
    site.export("checksums");
    assert_eq!(site.read_at("m/disk", 100, 15).unwrap(), b"someone's write");
    assert_eq!(site.scrub_afresh(), 0);
}

#[test]
fn repair_auto_heals_a_read_but_a_read_only_export_is_never_written() {
    let site = site!();
    site.noise(8);
    site.run("mkfs.ext4 -qF -Enodiscard a").ok();
    let bytes = fs::read(site.path("a")).unwrap();
    site.export("parity_dir=elsewhere");
    site.run("lullfs scrub wait m").ok();
    site.unmount();
    assert_eq!(fs::read_dir(site.path("elsewhere")).unwrap().count(), 1);
    site.overwrite("a", 5 * MIB, b"rot");
    for (options, is_healed) in [("ro", false), ("rw", true)] {
        site.export(&format!("parity_dir=elsewhere,repair=auto,{options}"));
        assert!(site.read_at("m/disk", 0, bytes.len()).unwrap() == bytes);
        assert_eq!(fs::read(site.path("a")).unwrap() == bytes, is_healed);
        assert_eq!(site.run("lullfs repair m").code, Some(if is_healed { 0 } else { 1 }));
        site.unmount();
    }
}

#[test]
fn a_killed_daemon_leaves_what_it_wrote_unverified_and_the_rest_protected() {
    let site = site!();
    site.noise(64);
    site.export("parity");
    site.run("lullfs scrub wait m").ok();
    site.overwrite("m/disk", MIB, &random_bytes(2, MIB as usize));
    site.crash();
    site.overwrite("a", 50 * MIB, b"rot");
    assert!(
        site.export("parity,scrub=off").contains("1.00 MiB that were being written are unverified")
    );
    assert!(site.run("lullfs status m").ok().contains("63.00 MiB protected, 1.00 MiB unverified"));
    assert_eq!(site.scrub_afresh(), 3);
    let offsets: Vec<_> = site.status("m").engine.errors.iter().map(|error| error.offset).collect();
    assert_eq!((offsets, site.integrity().unverified_bytes), (vec![50 * MIB], 0));
}

#[test]
fn writes_are_read_back_on_both_kinds_of_volume() {
    let site = site!();
    for prepare in ["mkfs.ext4 -qF a", "lullfs format a --force"] {
        site.blank("a", 256 * MIB);
        site.run(prepare).ok();
        site.mount("a m -o verify_writes,scrub=off");
        fs::write(site.path("m/file"), random_bytes(3, MIB as usize)).unwrap();
        site.run("sync -f m").ok();
        let counts = || site.integrity().verify_writes.unwrap();
        eventually("the writes were read back", || counts().verified_blocks >= 256);
        assert_eq!(counts().failed_blocks, 0);
        site.unmount();
    }
}
