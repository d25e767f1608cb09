//! Files of stored state, which are replaced whole or not at all, and which name their version.

use std::fs::{self, File};
use std::io::{self, BufReader};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::lines;
use crate::text::shown;

const HEAD_LIMIT: u64 = 1 << 16;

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

/// The line of JSON with which a file begins, and the rest.
pub fn read_head(path: &Path) -> io::Result<(Vec<u8>, BufReader<File>)> {
    let mut rest = BufReader::new(File::open(path)?);
    Ok((lines::read_text(&mut rest, HEAD_LIMIT)?, rest))
}

/// Gives `path` new contents durably, or leaves the old ones. Returns the file, to append to.
pub fn replace(path: &Path, write: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<File> {
    let mut draft = path.as_os_str().to_owned();
    draft.push(".new");
    let mut file =
        File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    if let Err(error) = write(&mut file).and_then(|()| file.sync_data()) {
        let _ = fs::remove_file(draft);
        return Err(error);
    }
    fs::rename(draft, path)?;
    File::open(path.with_file_name("."))?.sync_all()?;
    Ok(file)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_save_that_fails_leaves_the_old_contents_and_no_draft() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state");
        replace(&path, |file| file.write_all(b"old\nrest")).unwrap();
        let fail = |file: &mut File| file.write_all(b"new").and(Err(io::Error::other("full")));
        assert!(replace(&path, fail).is_err());
        assert_eq!(read_head(&path).unwrap().0, b"old\n");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    }
}
