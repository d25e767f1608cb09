//! `lullfs setup`: after `cargo install`, puts in place what a package would have.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;

use crate::text::{cause, shown};

const HELPER: &str = "sbin/mount.lullfs";
/// Where a package has its copy of the unit.
const PACKAGED: &str = "lib/systemd/system/lullfs@.service";

macro_rules! packaged {
    ($($to:literal from $name:literal,)*) => {
        &[$(($to, include_bytes!(concat!("../../packaging/", $name))),)*]
    };
}

const FILES: &[(&str, &[u8])] = packaged![
    "sbin/fsck.lullfs" from "fsck.lullfs",
    "sbin/umount.lullfs" from "umount.lullfs",
    "etc/systemd/system/lullfs@.service" from "lullfs@.service",
    "etc/systemd/system-generators/lullfs" from "lullfs.generator",
    "lib/systemd/system-sleep/lullfs" from "lullfs.sleep",
    "lib/systemd/system-shutdown/lullfs" from "lullfs.shutdown",
    "etc/udev/rules.d/99-lullfs.rules" from "99-lullfs.rules",
    "usr/local/share/man/man8/lullfs.8" from "man/lullfs.8",
    "usr/local/share/man/man8/mount.lullfs.8" from "man/mount.lullfs.8",
    "usr/local/share/bash-completion/completions/lullfs" from "completions/lullfs.bash",
    "usr/local/share/zsh/site-functions/_lullfs" from "completions/lullfs.zsh",
    "usr/local/share/fish/vendor_completions.d/lullfs.fish" from "completions/lullfs.fish",
];

#[derive(Args)]
pub struct Arguments {
    /// Take the same files away again
    #[arg(long)]
    remove: bool,
    /// Work under this folder instead
    #[arg(long, default_value = "/", value_name = "DIR")]
    root: PathBuf,
}

pub fn run(Arguments { remove, root }: &Arguments) -> Result<()> {
    ensure!(
        !root.join(PACKAGED).exists(),
        "the lullfs package is installed, and owns these files; upgrade or remove that instead"
    );
    // A copy, because root will run it at boot, when a user's folder is neither there nor trusted.
    let built = std::env::current_exe()?.with_file_name("mount-lullfs");
    let helper = if *remove { Ok(Vec::new()) } else { fs::read(&built) };
    let helper = helper.with_context(|| format!("cannot read {}", shown(&built)))?;
    for (name, contents) in [(HELPER, &helper[..])].iter().chain(FILES) {
        let is_program = *name == HELPER || contents.starts_with(b"#!");
        let (path, mode) = (root.join(name), if is_program { 0o755 } else { 0o644 });
        let (result, verb) = match remove {
            true if !path.exists() => continue,
            true => (fs::remove_file(&path), "removed"),
            false => (install(&path, contents, mode), "installed"),
        };
        result.map_err(|error| anyhow!("{}: {}; it takes root", shown(&path), cause(error)))?;
        writeln!(io::stdout(), "{verb} {}", shown(&path))?;
    }
    Ok(())
}

/// By a rename, since running daemons are using the old helper.
fn install(path: &Path, contents: &[u8], mode: u32) -> io::Result<()> {
    let folder = path.parent().expect("each file is in a folder");
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(contents)?;
    file.as_file().set_permissions(Permissions::from_mode(mode))?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}
