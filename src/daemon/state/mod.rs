//! The state folder: one folder for each volume, with its progress and log. See docs/state.md.

mod folder;
mod journal;
mod saver;

use std::path::{Component, Path, PathBuf};

pub use folder::{Identity, VolumeFolder};
pub use journal::Journal;
pub(super) use saver::Saver;

use crate::text::shown;

/// A file of a later release, which this one must not touch.
#[derive(Debug, thiserror::Error)]
#[error(
    "{} has format version {version}, which is newer than this lullfs; upgrade, or name another \
     folder with state=",
    shown(path)
)]
pub struct NewerFormat {
    pub path: PathBuf,
    pub version: u32,
}

impl NewerFormat {
    /// Looks only at the `version` of the JSON object `text`, since the rest may have any shape.
    pub fn refuse_json(path: PathBuf, text: &[u8], known: u32) -> Result<(), Self> {
        let value: serde_json::Value = serde_json::from_slice(text).unwrap_or_default();
        match value["version"].as_u64().map(|own| u32::try_from(own).unwrap_or(u32::MAX)) {
            Some(version) if version > known => Err(Self { path, version }),
            _ => Ok(()),
        }
    }
}

/// The state folder without the option `state`.
pub fn default_root() -> PathBuf {
    let variable =
        |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let own = variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(".local/state")));
    let own = own.filter(|_| !rustix::process::geteuid().is_root());
    own.unwrap_or_else(|| "/var/lib".into()).join("lullfs")
}

/// Where the absolute `path` leads, or would once the missing folders were made.
pub fn resolve(path: &Path) -> PathBuf {
    fn follow(path: &Path, mut resolved: PathBuf, links_left: &mut u32) -> PathBuf {
        for part in path.components() {
            match part {
                Component::ParentDir => drop(resolved.pop()),
                Component::CurDir => {}
                _ => resolved.push(part),
            }
            if let (1.., Ok(target)) = (*links_left, resolved.read_link()) {
                *links_left -= 1;
                resolved.pop();
                resolved = follow(&target, resolved, links_left);
            }
        }
        resolved
    }
    follow(path, PathBuf::new(), &mut 40)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_to_a_folder_that_is_not_there_yet_is_followed() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        std::os::unix::fs::symlink("srv/missing", root.join("link")).unwrap();
        std::os::unix::fs::symlink("circle", root.join("circle")).unwrap();
        assert_eq!(resolve(&root.join("a/../link/./b")), root.join("srv/missing/b"));
        assert_eq!(resolve(&root.join("circle")), root.join("circle"));
    }
}
