//! Remembers which files are clean, across mounts. docs/scan.md gives the file's layout.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::PathBuf;

use crate::host::stamp::Stamp;
use crate::host::state_file;
use crate::service::scan::messages::Signatures;
use crate::text::cause;

const MAGIC: u64 = u64::from_le_bytes(*b"lullscan");
const VERSION: u64 = 1;
const RECORD: u64 = 16;
/// The lowest bit of a version says instead that the present sweep has met the file.
const MET: u64 = 1;

#[derive(Default)]
pub struct Verdicts {
    signatures: Signatures,
    /// The clean version of each file.
    clean: HashMap<u64, u64>,
    /// None if nothing is saved.
    path: Option<PathBuf>,
    journal: Option<BufWriter<File>>,
    records: usize,
    failure: Option<String>,
}

fn read_pair(from: &mut impl Read) -> Option<(u64, u64)> {
    let mut record = [0; RECORD as usize];
    from.read_exact(&mut record).ok()?;
    let both = u128::from_le_bytes(record);
    Some((both as u64, (both >> 64) as u64))
}

fn write_pair(to: &mut impl Write, (first, second): (u64, u64)) -> io::Result<()> {
    to.write_all(&(u128::from(second) << 64 | u128::from(first)).to_le_bytes())
}

impl Verdicts {
    /// Damage costs only the reading again: a spoilt record matches no file.
    pub fn load(path: Option<PathBuf>) -> Self {
        let mut verdicts = Self { path, ..Self::default() };
        let open = |path| File::options().read(true).append(true).open(path).ok();
        let Some(file) = verdicts.path.as_ref().and_then(open) else { return verdicts };
        let mut reader = BufReader::new(&file);
        match (read_pair(&mut reader), read_pair(&mut reader)) {
            (Some((MAGIC, VERSION)), Some((rules, clamd))) => {
                verdicts.signatures = Signatures { rules, clamd };
                while let Some((id, version)) = read_pair(&mut reader) {
                    verdicts.clean.insert(id, version);
                    verdicts.records += 1;
                }
                let whole = file.set_len((verdicts.records as u64 + 2) * RECORD);
                verdicts.journal = whole.ok().map(|()| BufWriter::new(file));
            }
            (Some((MAGIC, version)), _) if version > VERSION => {
                verdicts.path = None;
                verdicts.failure = Some("they were written by a newer lullfs".into());
            }
            _ => {}
        }
        verdicts
    }

    pub fn signatures(&self) -> Signatures {
        self.signatures
    }

    /// Forgets everything if `signatures` are new, and returns whether they are.
    pub fn adopt(&mut self, signatures: Signatures) -> bool {
        let is_new = std::mem::replace(&mut self.signatures, signatures) != signatures;
        if is_new {
            self.clean = HashMap::new();
            self.rewrite();
        }
        is_new
    }

    pub fn is_clean(&mut self, stamp: &Stamp) -> bool {
        let known = self.clean.get_mut(&stamp.id);
        let same = known.filter(|version| **version | MET == stamp.version | MET);
        same.map(|version| *version |= MET).is_some()
    }

    pub fn add(&mut self, stamp: &Stamp) {
        self.clean.insert(stamp.id, stamp.version | MET);
        self.records += 1;
        self.append(|journal| write_pair(journal, (stamp.id, stamp.version)));
    }

    pub fn retract(&mut self, stamp: &Stamp) {
        if self.clean.remove(&stamp.id).is_some() {
            self.records += 1;
            self.append(|journal| write_pair(journal, (stamp.id, 0)));
        }
    }

    pub fn begin_sweep(&mut self) {
        self.clean.values_mut().for_each(|version| *version &= !MET);
    }

    /// Forgets the files that the sweep did not meet.
    pub fn end_sweep(&mut self) {
        self.clean.retain(|_, version| *version & MET != 0);
        if self.journal.is_none() || self.records > 2 * self.clean.len() + 1024 {
            self.rewrite();
        }
    }

    /// Returns why verdicts are not being saved, once for each failure.
    pub fn flush(&mut self) -> Option<String> {
        self.append(BufWriter::flush);
        self.failure.take()
    }

    fn append(&mut self, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) {
        if let Some(Err(error)) = self.journal.as_mut().map(write) {
            (self.journal, self.failure) = (None, Some(cause(error)));
        }
    }

    fn rewrite(&mut self) {
        let Some(path) = &self.path else { return };
        let write = |file: &mut File| {
            let mut file = BufWriter::new(file);
            let header = [(MAGIC, VERSION), (self.signatures.rules, self.signatures.clamd)];
            for pair in header.into_iter().chain(self.clean.iter().map(|(id, at)| (*id, *at))) {
                write_pair(&mut file, pair)?;
            }
            file.flush()
        };
        let journal = state_file::replace(path, write).map(BufWriter::new);
        self.journal = journal.map_err(|error| self.failure = Some(cause(error))).ok();
        self.records = self.clean.len();
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::host::gate::Root;

    #[test]
    fn verdicts_outlast_a_torn_tail_but_not_new_signatures() {
        let folder = tempfile::tempdir().unwrap();
        let (path, root) = (folder.path().join("verdicts"), Root::at(folder.path()).unwrap());
        let [first, second] = ["a", "b"].map(|name| {
            fs::write(folder.path().join(name), name).unwrap();
            Stamp::at(&root, &root, name).unwrap()
        });
        let load = || Verdicts::load(Some(path.clone()));
        load().adopt(Signatures { rules: 1, clamd: 0 });
        load().add(&first);
        File::options().append(true).open(&path).unwrap().write_all(b"torn").unwrap();
        load().add(&second);
        assert!(load().is_clean(&first) && load().is_clean(&second));
        load().retract(&second);
        assert!(!load().is_clean(&second));
        assert!(load().adopt(Signatures { rules: 2, clamd: 0 }));
        assert!(!load().is_clean(&first));
    }

    #[test]
    fn a_newer_file_is_left_as_it_is() {
        let file = tempfile::NamedTempFile::new().unwrap();
        write_pair(&mut file.as_file(), (MAGIC, VERSION + 1)).unwrap();
        let mut verdicts = Verdicts::load(Some(file.path().into()));
        verdicts.adopt(Signatures { rules: 1, clamd: 0 });
        assert!(verdicts.flush().unwrap().contains("newer"));
        assert_eq!(fs::read(file.path()).unwrap().len() as u64, RECORD);
    }
}
