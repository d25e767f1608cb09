//! `--keep PID`: the process of `lullfs@.service`, which takes a daemon into its own unit.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lullfs::host::server::Process;
use lullfs::host::systemd::daemon_unit;
use rustix::process::Pid;

const CGROUPS: &str = "/sys/fs/cgroup";

/// Returns when the daemon has ended.
pub fn run(pid: &str) -> Result<()> {
    let number = pid.parse().ok().filter(|number| *number > 0).and_then(Pid::from_raw);
    let daemon = number.and_then(|pid| Process::open(pid).ok());
    let daemon = daemon.context("--keep takes the process number of a running daemon")?;
    let name = fs::read_to_string(format!("/proc/{pid}/comm"))?;
    ensure!(name.contains("lullfs"), "process {pid} is no lullfs daemon");
    let groups = unit_groups(&fs::read_to_string("/proc/self/cgroup")?, pid);
    let lists = groups.iter().map(|group| group.join("cgroup.procs")).filter(|list| list.exists());
    let moves: Vec<_> = lists.map(|list| fs::write(list, pid)).collect();
    ensure!(!moves.is_empty(), "--keep is for lullfs@{pid}.service, and this is not that unit");
    moves.into_iter().collect::<Result<(), _>>().context("cannot move the daemon to its unit")?;
    tell_systemd_of_readiness()?;
    while !daemon.wait(Duration::from_secs(86_400)) {}
    Ok(())
}

/// Where the unit's control groups may be, going by this process's own list of them.
fn unit_groups(own: &str, pid: &str) -> Vec<PathBuf> {
    let unit = format!("/{}", daemon_unit(pid));
    let hierarchies = own.lines().filter_map(|line| line.split_once(':')?.1.split_once(":/"));
    let places = hierarchies.filter(|(_, group)| format!("/{group}").ends_with(&unit)).flat_map(
        |(controllers, group)| {
            let mounts = match controllers.trim_start_matches("name=") {
                "" => vec!["", "unified"],
                named => vec![named],
            };
            mounts.into_iter().map(move |mount| Path::new(CGROUPS).join(mount).join(group))
        },
    );
    places.collect()
}

fn tell_systemd_of_readiness() -> Result<()> {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(&socket),
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address?)?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_units_own_groups_are_joined_in_either_kind_of_hierarchy() {
        let own = "4:memory:/system.slice\n1:name=systemd:/system.slice/lullfs@7.service\n\
                   0::/system.slice/lullfs@7.service\n";
        let expected = ["systemd/", "", "unified/"]
            .map(|mount| PathBuf::from(format!("{CGROUPS}/{mount}system.slice/lullfs@7.service")));
        assert_eq!(unit_groups(own, "7"), expected);
        assert!(unit_groups(own, "8").is_empty());
    }
}
