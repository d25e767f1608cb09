//! `--generate DIR`: a systemd generator. It orders each fstab line of lullfs, and its check, after
//! the file systems that hold its state folder and its parity.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use lullfs::host::fstab::Fstab;
use lullfs::host::systemd::{escape, mount_unit};
use lullfs::service::options::Options;
use lullfs::text::shown;

use crate::table;

pub fn run(units: &Path) -> Result<()> {
    let fstab = Fstab::read();
    for line in fstab.of_lullfs() {
        // The mount will say what is wrong with them.
        let Ok(options) = Options::parse(&table::options_of(&fstab, line)) else { continue };
        let folders = options.folders();
        let holders = folders.iter().flat_map(|folder| fstab.under(folder));
        // Waiting for itself, or for the network while the network waits for it, would be a circle.
        let holders = holders.filter(|holder| {
            !holder.point.starts_with(&line.point)
                && (line.needs_network() || !holder.needs_network())
        });
        let holders = Vec::from_iter(holders.map(|holder| mount_unit(&holder.point))).join(" ");
        // They are wanted and not required, since a mount goes ahead without its state folder.
        let text = format!(
            "# Made by lullfs from fstab.\n[Unit]\nWants={holders}\nAfter=systemd-remount-fs.service {holders}\n"
        );
        let check = format!("systemd-fsck@{}.service", escape(&line.source.link()));
        for unit in [mount_unit(&line.point), check] {
            let folder = units.join(unit + ".d");
            fs::create_dir_all(&folder)
                .and_then(|()| fs::write(folder.join("lullfs.conf"), &text))
                .with_context(|| format!("cannot write in {}", shown(&folder)))?;
        }
    }
    Ok(())
}
