//! The machine's table of what is to be mounted, and the devices that its names stand for.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::mount_table::{Mount, unescape};
use super::mounting::system_program;
use super::state_root;

/// Each way to name a device by what is written on it, with the folder of udev's links for it.
const TAGS: [(&str, &str); 4] = [
    ("UUID=", "/dev/disk/by-uuid"),
    ("LABEL=", "/dev/disk/by-label"),
    ("PARTUUID=", "/dev/disk/by-partuuid"),
    ("PARTLABEL=", "/dev/disk/by-partlabel"),
];
const NETWORK_TYPES: [&str; 8] =
    ["nfs", "nfs4", "cifs", "smb3", "ceph", "glusterfs", "sshfs", "fuse.sshfs"];

/// A device as the user names it: by a path, or by a tag such as `UUID=...`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source(pub PathBuf);

impl Source {
    /// The folder of links, and the value.
    fn tag(&self) -> Option<(&'static str, &[u8])> {
        let name = self.0.as_os_str().as_bytes();
        let value = |(tag, links): (&str, _)| Some((links, name.strip_prefix(tag.as_bytes())?));
        TAGS.into_iter().find_map(value).map(|(links, value)| match value {
            [b'"', inside @ .., b'"'] => (links, inside),
            plain => (links, plain),
        })
    }

    /// The path that systemd waits for.
    pub fn link(&self) -> PathBuf {
        let Some((links, value)) = self.tag() else { return self.0.clone() };
        let encoded = value.iter().flat_map(|byte| {
            match !byte.is_ascii() || byte.is_ascii_alphanumeric() || b"#+-.:=@_".contains(byte) {
                true => vec![*byte],
                false => format!("\\x{byte:02x}").into_bytes(),
            }
        });
        Path::new(links).join(OsStr::from_bytes(&encoded.collect::<Vec<_>>()))
    }

    /// The name itself, unless it is a tag that some device has.
    pub fn device(&self) -> PathBuf {
        let is_tag = self.tag().is_some() && !self.0.exists();
        let found = is_tag.then(|| system_program("findfs").arg(&self.0).output().ok());
        match found.flatten().filter(|output| output.status.success()) {
            Some(output) => OsStr::from_bytes(output.stdout.trim_ascii()).into(),
            None => self.0.clone(),
        }
    }

    pub fn leads_to(&self, device: &Path) -> bool {
        let plain = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
        plain(&self.device()) == plain(device)
    }

    /// Whether a copy of the file system answers to this name too.
    pub fn fits_copies(&self) -> bool {
        TAGS[..2].iter().any(|(_, links)| self.link().starts_with(links))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    pub source: Source,
    pub point: PathBuf,
    pub fstype: String,
    pub options: OsString,
}

impl Line {
    fn parse(line: &[u8]) -> Option<Self> {
        let fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let mut fields = fields.take_while(|field| !field.starts_with(b"#")).map(unescape);
        Some(Self {
            source: Source(fields.next()?),
            point: fields.next().filter(|point| point.is_absolute())?,
            fstype: fields.next()?.to_string_lossy().into_owned(),
            options: fields.next().unwrap_or_default().into(),
        })
    }

    pub fn is_lullfs(&self) -> bool {
        self.fstype.split('.').next() == Some("lullfs")
    }

    pub fn needs_network(&self) -> bool {
        let mut options = self.options.as_bytes().split(|byte| *byte == b',');
        NETWORK_TYPES.contains(&&*self.fstype) || options.any(|option| option == b"_netdev")
    }
}

pub struct Fstab(Vec<Line>);

impl Fstab {
    /// Empty if there is none. fsck(8), mount(8) and systemd each take another from a variable.
    pub fn read() -> Self {
        let variables = ["FSTAB_FILE", "LIBMOUNT_FSTAB", "SYSTEMD_FSTAB"];
        let path = variables.into_iter().find_map(std::env::var_os);
        let table = std::fs::read(path.unwrap_or("/etc/fstab".into())).unwrap_or_default();
        Self(table.split(|byte| *byte == b'\n').filter_map(Line::parse).collect())
    }

    pub fn of_lullfs(&self) -> impl Iterator<Item = &Line> {
        self.0.iter().filter(|line| line.is_lullfs())
    }

    /// The lines whose file systems must be mounted for `path` to lead where it should. That of
    /// the root is left out.
    pub fn under(&self, path: &Path) -> impl Iterator<Item = &Line> {
        let ways = [path.to_owned(), state_root::resolve(path)];
        self.0.iter().filter(move |line| {
            line.point.parent().is_some() && ways.iter().any(|way| way.starts_with(&line.point))
        })
    }

    /// The mount point of one of those that is not mounted. Whatever were made at `path` now would
    /// be hidden later.
    pub fn unmounted_under(&self, path: &Path) -> Option<&Path> {
        let is_mounted = |point: &&Path| {
            let point = state_root::resolve(point);
            Mount::all().map_or(true, |all| all.iter().any(|mount| mount.point == point))
        };
        self.under(path).map(|line| &*line.point).find(|point| !is_mounted(point))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_keeps_every_byte_of_its_names() {
        let line =
            b" LABEL=\"a\\040b/\xc3\xa9\"\t/my\\040disk  lullfs.ntfs state=/\xff,_netdev 0 2 # x";
        let line = Line::parse(line).unwrap();
        assert_eq!(line.source.link(), Path::new("/dev/disk/by-label/a\\x20b\\x2fé"));
        assert_eq!(line.point, Path::new("/my disk"));
        assert_eq!(line.options.as_bytes(), b"state=/\xff,_netdev");
        assert!(line.is_lullfs() && line.needs_network() && line.source.fits_copies());
        for other in ["# /a /b ext4", "/swap none swap sw", "/a /b", ""] {
            assert_eq!(Line::parse(other.as_bytes()), None, "{other}");
        }
    }
}
