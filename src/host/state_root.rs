//! Where the state folder is. See docs/state.md.

use std::path::{Component, Path, PathBuf};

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
