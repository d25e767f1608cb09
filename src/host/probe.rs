//! Recognises the file system on a device.

use std::path::Path;

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;

use crate::drive::Outcome;
use crate::host::device::DeviceFile;
use crate::host::mounting::system_program;
use crate::text::{cause, shown};
use crate::units::{BLOCK, DeviceOffset, Extent};

const BTRFS_SUPERBLOCK: DeviceOffset = DeviceOffset(0x1_0000);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Contents {
    FileSystem {
        fstype: String,
        uuid: Option<String>,
    },
    /// Something that cannot be mounted as it is.
    Other {
        what: String,
        uuid: Option<String>,
    },
    Nothing,
    Unreadable(String),
}

impl Contents {
    pub fn of(device: &DeviceFile) -> Self {
        let read = |start: DeviceOffset| {
            let end = (start + BLOCK).min(device.shape().whole().end());
            if end > start { device.read(Extent::between(start, end)) } else { Ok(Bytes::new()) }
        };
        match Self::read_by(read) {
            Self::Nothing => ask_blkid(device.path()).unwrap_or(Self::Nothing),
            found => found,
        }
    }

    /// Knows only ext4, XFS and btrfs. `read` gives the block at an offset.
    pub fn read_by(mut read: impl FnMut(DeviceOffset) -> Outcome) -> Self {
        let recognised = read(DeviceOffset(0)).and_then(|first| match ext_or_xfs(&first) {
            None => read(BTRFS_SUPERBLOCK).map(|block| btrfs(&block)),
            found => Ok(found),
        });
        match recognised {
            Ok(found) => found.unwrap_or(Self::Nothing),
            Err(errno) => Self::Unreadable(cause(errno)),
        }
    }

    /// Letters, digits and dashes.
    pub fn uuid(&self) -> Option<&str> {
        match self {
            Self::FileSystem { uuid, .. } | Self::Other { uuid, .. } => uuid.as_deref(),
            Self::Nothing | Self::Unreadable(_) => None,
        }
    }

    /// The type to mount `device` as. `stated` is the option `fstype`.
    pub fn fstype(&self, device: &Path, stated: Option<&str>) -> Result<String> {
        let device = shown(device);
        match (self, stated) {
            (Self::Other { what, .. }, _) => bail!("{device} holds {what}"),
            (Self::FileSystem { fstype, .. }, Some(stated)) => {
                let both_ext = stated.starts_with("ext") && fstype.starts_with("ext");
                let is_sure = ["ext4", "xfs", "btrfs"].contains(&fstype.as_str());
                if is_sure && stated != fstype && !both_ext {
                    bail!("{device} holds {fstype}, not {stated}; leave out fstype={stated}");
                }
                Ok(stated.to_owned())
            }
            (Self::FileSystem { fstype, .. }, None) => Ok(fstype.clone()),
            (_, Some(stated)) => Ok(stated.to_owned()),
            (Self::Nothing, None) => Err(anyhow!(
                "{device} holds no file system that lullfs recognises; make one with mkfs, or \
                 name its type with fstype="
            )),
            (Self::Unreadable(cause), None) => Err(anyhow!(
                "cannot read the superblock of {device}: {cause}; `lullfs export` can still scrub it, and rebuild it from any parity"
            )),
        }
    }
}

fn uuid_at(block: &[u8], start: usize) -> Option<String> {
    let bytes = block.get(start..start + 16).filter(|bytes| bytes.iter().any(|byte| *byte != 0))?;
    let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    Some([&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-"))
}

fn file_system(fstype: &str, uuid: Option<String>) -> Contents {
    Contents::FileSystem { fstype: fstype.to_owned(), uuid }
}

fn ext_or_xfs(block: &[u8]) -> Option<Contents> {
    if block.starts_with(b"XFSB") {
        return Some(file_system("xfs", uuid_at(block, 32)));
    }
    // Two bytes of magic occur by chance, so the block size and revision must make sense too.
    // The ext4 driver also mounts ext2 and ext3.
    let superblock = block.get(1024..2048)?;
    let is_ext = superblock[0x38..0x3a] == [0x53, 0xef]
        && matches!(superblock[0x18..0x1c], [0..=6, 0, 0, 0])
        && matches!(superblock[0x4c..0x50], [0..=1, 0, 0, 0]);
    is_ext.then(|| file_system("ext4", uuid_at(superblock, 0x68)))
}

fn btrfs(block: &[u8]) -> Option<Contents> {
    if block.get(0x40..0x48)? != b"_BHRfS_M" {
        return None;
    }
    let uuid = uuid_at(block, 0x20);
    Some(match u64::from_le_bytes(block.get(0x88..0x90)?.try_into().ok()?) {
        1 => file_system("btrfs", uuid),
        devices => Contents::Other {
            what: format!(
                "part of a multi-device btrfs ({devices} devices), and lullfs serves one device; \
                 mount it without lullfs"
            ),
            uuid,
        },
    })
}

/// What blkid says of `device` from `offset` on. It is empty if nothing is recognised.
fn blkid(device: &Path, offset: u64) -> Option<String> {
    let arguments = ["-p", "-o", "export", "-O", &offset.to_string()];
    let output = system_program("blkid").args(arguments).arg(device).output().ok()?;
    matches!(output.status.code(), Some(0 | 2))
        .then(|| String::from_utf8_lossy(&output.stdout).into())
}

/// Whether `device` holds an MBR or a GPT, and nothing that is recognised in any partition.
pub fn has_unused_partitions(device: &Path) -> bool {
    let is_table = blkid(device, 0).is_some_and(|found| {
        found.lines().any(|line| ["PTTYPE=dos", "PTTYPE=gpt", "PTTYPE=PMBR"].contains(&line))
            && !found.lines().any(|line| line.starts_with("TYPE="))
    });
    let is_unused = |sector: &str| {
        let found = sector.parse().ok().and_then(|sector: u64| blkid(device, sector * 512));
        found.is_some_and(|found| !found.contains("TYPE="))
    };
    let list = || system_program("partx").args(["-gro", "START", "-"]).arg(device).output();
    is_table
        && list().is_ok_and(|listed| {
            listed.status.success()
                && String::from_utf8_lossy(&listed.stdout).lines().all(is_unused)
        })
}

/// util-linux knows every other signature.
fn ask_blkid(device: &Path) -> Option<Contents> {
    let output = blkid(device, 0)?;
    let field = |name: &str| {
        let value = output.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('='))?;
        let plain =
            value.chars().filter(|letter| letter.is_ascii_alphanumeric() || "-_".contains(*letter));
        Some(plain.take(64).collect::<String>())
    };
    let uuid = field("UUID").or_else(|| field("PTUUID"));
    let what = match (field("TYPE"), field("PTTYPE")) {
        (Some(fstype), _) if field("USAGE").as_deref() == Some("filesystem") => {
            return Some(file_system(&fstype, uuid));
        }
        (Some(kind), _) => format!("{kind} and no file system; `lullfs export` can serve it"),
        (None, Some(kind)) => {
            format!("a {kind} partition table and no file system; name a partition")
        }
        (None, None) => return None,
    };
    Some(Contents::Other { what, uuid })
}
