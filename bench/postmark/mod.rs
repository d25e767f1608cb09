//! `postmark`: the small-file load of Katcher's PostMark, in any folder.

pub mod cleaning;
mod files;
pub mod footprint;

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use lullfs::host::signals::Termination;
use lullfs::service::options::Usage;
use lullfs::text::shown;
use serde::Serialize;

use crate::report::Report;

const LARGEST_FILE: u64 = 64 << 20;

/// Named, and by default set, as in PostMark.
#[derive(Args, Clone, Copy)]
pub struct Parameters {
    /// The files made at the start.
    #[arg(long, alias = "files", default_value_t = 500, value_parser = value_parser!(u64).range(1..=100_000_000))]
    number: u64,
    #[arg(long, default_value_t = 500)]
    transactions: u64,
    /// In bytes.
    #[arg(long, default_value_t = 500, value_parser = value_parser!(u64).range(1..=LARGEST_FILE))]
    min_size: u64,
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u64).range(1..=LARGEST_FILE))]
    max_size: u64,
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u64).range(1..=1_000_000))]
    subdirectories: u64,
    /// Reads rather than appends, in ten.
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(0..=10))]
    read_bias: u8,
    /// Creations rather than deletions, in ten.
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(0..=10))]
    create_bias: u8,
    #[arg(long, default_value_t = 42)]
    seed: u64,
}

/// Where the files are kept. Each is known by a number.
trait Store {
    /// Makes the file if `old` is 0.
    fn grow(&mut self, file: u64, old: u64, new: u64) -> Result<()>;
    fn read(&mut self, file: u64, size: u64) -> Result<()>;
    fn delete(&mut self, file: u64) -> Result<()>;
}

struct Load {
    parameters: Parameters,
    random: fastrand::Rng,
    /// With their sizes.
    files: Vec<(u64, u64)>,
    /// The numbers of deleted files, which are used again.
    unused: Vec<u64>,
}

impl Load {
    fn new(parameters: Parameters) -> Self {
        let random = fastrand::Rng::with_seed(parameters.seed);
        Self { parameters, random, files: Vec::new(), unused: Vec::new() }
    }

    fn create(&mut self, store: &mut impl Store) -> Result<()> {
        let file = self.unused.pop().unwrap_or(self.files.len() as u64);
        let size = self.random.u64(self.parameters.min_size..=self.parameters.max_size);
        self.files.push((file, size));
        store.grow(file, 0, size)
    }

    fn delete(&mut self, store: &mut impl Store) -> Result<()> {
        let (file, _) = self.files.swap_remove(self.random.usize(..self.files.len()));
        self.unused.push(file);
        store.delete(file)
    }

    /// A read or an append, then a creation or a deletion.
    fn transact(&mut self, store: &mut impl Store) -> Result<()> {
        let index = self.random.usize(..self.files.len());
        let (file, size) = self.files[index];
        if self.random.u8(..10) < self.parameters.read_bias {
            store.read(file, size)?;
        } else if size < self.parameters.max_size {
            self.files[index].1 = self.random.u64(size + 1..=self.parameters.max_size);
            store.grow(file, size, self.files[index].1)?;
        }
        let creates = self.random.u8(..10) < self.parameters.create_bias || self.files.len() == 1;
        if creates { self.create(store) } else { self.delete(store) }
    }
}

struct Folder {
    root: tempfile::TempDir,
    subdirectories: u64,
    text: Vec<u8>,
}

impl Folder {
    fn path(&self, file: u64) -> PathBuf {
        self.root.path().join(format!("s{}/{file}", file % self.subdirectories))
    }
}

impl Store for Folder {
    fn grow(&mut self, file: u64, old: u64, new: u64) -> Result<()> {
        let mut file = OpenOptions::new().append(true).create(true).open(self.path(file))?;
        Ok(file.write_all(&self.text[old as usize..new as usize])?)
    }

    fn read(&mut self, file: u64, size: u64) -> Result<()> {
        ensure!(fs::read(self.path(file))? == self.text[..size as usize], "a file has changed");
        Ok(())
    }

    fn delete(&mut self, file: u64) -> Result<()> {
        Ok(fs::remove_file(self.path(file))?)
    }
}

#[derive(Args)]
pub struct Options {
    /// The load makes a folder of its own in it, and removes that at the end.
    dir: PathBuf,
    #[command(flatten)]
    parameters: Parameters,
}

#[derive(Serialize)]
struct Row {
    phase: &'static str,
    count: u64,
    seconds: f64,
    per_second: f64,
}

pub fn run(options: &Options) -> Result<Report> {
    let (parameters, termination) = (options.parameters, Termination::catch());
    ensure!(
        parameters.min_size <= parameters.max_size,
        Usage("--min-size is over --max-size".into())
    );
    let place = || format!("cannot work in {}", shown(&options.dir));
    let root = tempfile::Builder::new()
        .prefix("postmark-")
        .tempdir_in(&options.dir)
        .with_context(place)?;
    for index in 0..parameters.subdirectories {
        fs::create_dir(root.path().join(format!("s{index}"))).with_context(place)?;
    }
    let (mut load, mut rows) = (Load::new(parameters), Vec::new());
    let text = (0..parameters.max_size).map(|_| load.random.u8(32..127)).collect();
    let mut folder = Folder { root, subdirectories: parameters.subdirectories, text };
    type Step = fn(&mut Load, &mut Folder) -> Result<()>;
    let phases: [(_, _, Step); 3] = [
        ("creation", Some(parameters.number), Load::create),
        ("transactions", Some(parameters.transactions), Load::transact),
        ("deletion", None, Load::delete),
    ];
    for (phase, count, step) in phases {
        let (count, start) = (count.unwrap_or(load.files.len() as u64), Instant::now());
        for done in 0..count {
            ensure!(done % 64 != 0 || !termination.wait_for(Default::default()), "interrupted");
            step(&mut load, &mut folder).with_context(place)?;
        }
        let seconds = start.elapsed().as_secs_f64();
        rows.push(Row { phase, count, seconds, per_second: count as f64 / seconds.max(1e-9) });
    }
    let method = "A PostMark-style load in real time, through the page cache and with no syncs.";
    Ok(Report::new(method).table("postmark", &rows))
}
