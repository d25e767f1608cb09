//! Estimates the mean of a large file of records from whichever 80% of it is cheapest to read.
//!
//!     cargo run --example mean -- DIR FILE [--make RECORDS]
//!
//! DIR is a lullfs mount, and FILE is on it. A record is 100 bytes, of which the first eight are
//! an amount, little-endian. With `--make`, FILE is first made, with random amounts below 10,000.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use lullfs::client::{Client, Units};

const RECORD: usize = 100;
/// A whole number of records, so that none is split between two units.
const UNIT: u64 = 160 * RECORD as u64;

#[derive(Parser)]
struct Arguments {
    dir: PathBuf,
    file: PathBuf,
    /// Make FILE first, which must not exist
    #[arg(long, value_name = "RECORDS")]
    make: Option<u64>,
}

fn main() -> Result<()> {
    let Arguments { dir, file, make } = Arguments::parse();
    let mount = Client::at(dir)?;
    if let Some(records) = make {
        let mean = make_records(&file, records).with_context(|| format!("cannot make {file:?}"))?;
        println!("made {records} records, whose mean is {mean:.2}");
    }
    let start = Instant::now();
    let (mean, count) = estimate(&mount, &file)?;
    let all = file.metadata()?.len() / RECORD as u64;
    println!("mean {mean:.2}, from {count} of {all} records, in {:.1?}", start.elapsed());
    Ok(())
}

/// The mean, and how many records it is of.
pub fn estimate(mount: &Client, file: &Path) -> Result<(f64, u64)> {
    let mut stream = mount.stream()?;
    stream.read_file(file, Units::of(UNIT).sample(0.8))?;
    let (mut count, mut sum) = (0u64, 0u128);
    for unit in stream {
        let unit = unit?;
        let Some(bytes) = unit.bytes() else {
            eprintln!("the records at byte {} are unreadable, and are left out", unit.offset);
            continue;
        };
        for amount in bytes.chunks_exact(RECORD).filter_map(<[u8]>::first_chunk) {
            count += 1;
            sum += u128::from(u64::from_le_bytes(*amount));
        }
    }
    ensure!(count > 0, "{file:?} holds no record");
    Ok((sum as f64 / count as f64, count))
}

/// Returns their mean.
pub fn make_records(path: &Path, records: u64) -> Result<f64> {
    let (mut writer, mut sum) = (BufWriter::new(File::create_new(path)?), 0);
    for _ in 0..records {
        let amount = fastrand::u64(..10_000);
        sum += amount;
        writer.write_all(&amount.to_le_bytes())?;
        writer.write_all(&[b'.'; RECORD - 8])?;
    }
    writer.flush()?;
    Ok(sum as f64 / records as f64)
}
