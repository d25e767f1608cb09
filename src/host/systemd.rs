//! What keeps a daemon alive under systemd, and its mount in order with what it rests on.

use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use super::device::SysBlock;
use super::mount_table::Mount;
use super::mounting::system_program;

/// Where in `/proc/PID/stat`, counted from the field after the name, the arguments' address is.
const ARGUMENTS_FIELD: usize = 45;

/// Whether systemd runs the machine, and takes orders from this process.
pub fn is_in_charge() -> bool {
    Path::new("/run/systemd/system").is_dir() && rustix::process::geteuid().is_root()
}

/// A path as systemd writes it in the name of a unit.
pub fn escape(path: &Path) -> String {
    let parts = path.iter().filter(|part| *part != "/").collect::<PathBuf>();
    let escaped = parts.as_os_str().as_bytes().iter().enumerate().map(|(at, byte)| match byte {
        b'/' => "-".to_owned(),
        b'.' if at > 0 => ".".to_owned(),
        b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' | b':' | b'_' => char::from(*byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    });
    Some(escaped.collect::<String>()).filter(|name| !name.is_empty()).unwrap_or("-".into())
}

pub fn mount_unit(point: &Path) -> String {
    format!("{}.mount", escape(point))
}

pub fn daemon_unit(pid: impl std::fmt::Display) -> String {
    format!("lullfs@{pid}.service")
}

fn run(command: &mut Command) -> Result<()> {
    let output = command.output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(output.stderr.trim_ascii()));
    Ok(())
}

/// Otherwise the daemon would be ended with the session or the unit that started it.
pub fn keep_daemon(pid: u32) -> Result<()> {
    run(system_program("systemctl").args(["start", &daemon_unit(pid)]))
}

/// Has a shutdown unmount `dir` before it closes a mapping under `device`, such as LUKS, or unmounts
/// any of `paths`.
///
/// systemd takes the mount's device to be the loop device, and a unit's order cannot be changed
/// without a reload. So a unit that does nothing is put between them, for as long as the daemon runs.
pub fn order_mount(
    pid: u32,
    dir: &Path,
    device: Option<SysBlock>,
    paths: &[PathBuf],
) -> Result<()> {
    let mut below = Vec::from_iter(device);
    let mut after = Vec::new();
    while let Some(device) = below.pop() {
        let mapping = device.read("dm/name").map(|name| Path::new("/dev/mapper").join(name));
        after.extend(mapping.map(|mapping| format!("blockdev@{}.target", escape(&mapping))));
        below.extend(device.whole_disk().members());
    }
    let points = paths.iter().filter_map(|path| Some(Mount::holding(path).ok()?.0.point));
    after.extend(points.filter(|point| point.parent().is_some()).map(|point| mount_unit(&point)));
    if after.is_empty() {
        return Ok(());
    }
    // The lists of a property are split as by a shell.
    let list = |units: &[String]| units.join(" ").replace('\\', "\\\\");
    let properties = [
        format!("Description=Order of shutdown for lullfs daemon {pid}"),
        "DefaultDependencies=no".to_owned(),
        "IgnoreOnIsolate=yes".to_owned(),
        "RemainAfterExit=yes".to_owned(),
        "Conflicts=umount.target".to_owned(),
        format!("Before=umount.target {}", list(&[mount_unit(dir)])),
        format!("BindsTo={}", daemon_unit(pid)),
        format!("After={} {}", daemon_unit(pid), list(&after)),
    ];
    let mut command = system_program("systemd-run");
    command.args(["--quiet", "--collect", "--no-block", "--unit"]);
    command.arg(format!("lullfs-order-{}", std::process::id()));
    run(command.args(properties.map(|property| format!("--property={property}"))).arg("true"))
}

/// The last stage of a shutdown kills every process before it unmounts what is still busy. It
/// spares those whose first argument starts with `@`.
pub fn outlive_last_kill() -> Option<()> {
    let facts = fs::read("/proc/self/stat").ok()?;
    let facts = str::from_utf8(facts.rsplit(|byte| *byte == b')').next()?).ok()?;
    let address = facts.split_whitespace().nth(ARGUMENTS_FIELD)?.parse().ok()?;
    File::options().write(true).open("/proc/self/mem").ok()?.write_all_at(b"@", address).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_point_has_the_unit_that_systemd_gives_it() {
        let units = ["/", "/srv//a-b/", "/.é/c.d e"].map(|point| mount_unit(point.as_ref()));
        assert_eq!(units, ["-.mount", r"srv-a\x2db.mount", r"\x2e\xc3\xa9-c.d\x20e.mount"]);
    }
}
