//! `disk`: a simulated disk as a block device, for lullfs or any other tool to run on.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use lullfs::daemon::scratch::Image;
use lullfs::drive::DeviceShape;
use lullfs::host::signals::Termination;
use lullfs::host::simulated::SimulatedDisk;
use lullfs::sim::{Defect, DiskSpec, Noise};
use lullfs::text::{parse_size, shown};
use lullfs::units::{DeviceOffset, Extent, Size};

const SIZE_LIMITS: (Size, Size) = (Size::mib(1), Size::gib(32 << 10));

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Preset {
    Desktop,
    Atlas,
    Modern,
    Nearline,
}

#[derive(Args)]
pub struct Options {
    #[arg(long, default_value = "desktop")]
    preset: Preset,
    /// The image's size if it has one; else 4GiB for desktop, and the drive's own for the others.
    #[arg(long, value_parser = parse_size)]
    size: Option<Size>,
    /// The logical sector: 512 or 4096. Atlas has only 512.
    #[arg(long, value_parser = parse_size)]
    sector: Option<Size>,
    /// Keep the disk's bytes in this file, which is made if need be, instead of in memory.
    #[arg(long)]
    image: Option<PathBuf>,
    /// The size of the write cache, or 0 to write through [default: 64MiB for nearline, else 0].
    #[arg(long, value_parser = parse_size)]
    write_cache: Option<Size>,
    #[command(flatten)]
    firmware: crate::firmware::Options,
    /// Start a request that lies within one track wherever the head lands.
    #[arg(long)]
    zero_latency: bool,
    /// Leave out the noise in seeks, completions and speed.
    #[arg(long)]
    no_noise: bool,
    /// Make a sector, or LENGTH bytes, unreadable until written. May be repeated.
    #[arg(long, value_name = "OFFSET[+LENGTH]", value_parser = parse_extent)]
    bad: Vec<Extent>,
    /// Make a sector, or LENGTH bytes, take a second to read until written. May be repeated.
    #[arg(long, value_name = "OFFSET[+LENGTH]", value_parser = parse_extent)]
    slow: Vec<Extent>,
    /// How long the drive tries before it fails a read of a bad sector.
    #[arg(long, default_value = "7s", value_parser = humantime::parse_duration)]
    recovery: Duration,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

fn parse_extent(text: &str) -> Result<Extent, String> {
    let (start, len) = text.split_once('+').unwrap_or((text, "1"));
    let (start, len) = (parse_size(start)?, parse_size(len)?);
    match start <= SIZE_LIMITS.1 && (Size(1)..=SIZE_LIMITS.1).contains(&len) {
        true => Ok(Extent::new(DeviceOffset(start.0), len)),
        false => Err("it is empty, or beyond any disk".into()),
    }
}

impl Options {
    fn spec(&self) -> Result<DiskSpec> {
        let existing = self.image.as_ref().and_then(|image| image.metadata().ok());
        let size = self.size.or(existing.map(|image| Size(image.len())).filter(|len| len.0 > 0));
        let shape = |usual: DeviceShape| {
            let (size, sector) = (size.unwrap_or(usual.size), self.sector.unwrap_or(usual.sector));
            ensure!([512, 4096].contains(&sector.0), "--sector is 512 or 4096");
            ensure!(
                (SIZE_LIMITS.0..=SIZE_LIMITS.1).contains(&size),
                "--size is from 1MiB to 32TiB"
            );
            Ok(DeviceShape { size: Size(size.0 - size.0 % sector.0), sector })
        };
        let mut spec = match self.preset {
            Preset::Desktop => {
                DiskSpec::desktop(shape(DeviceShape { size: Size::gib(4), sector: Size(512) })?)
            }
            Preset::Modern => DiskSpec::modern(shape(DiskSpec::MODERN_SHAPE)?),
            Preset::Nearline => DiskSpec::nearline(shape(DiskSpec::NEARLINE_SHAPE)?),
            Preset::Atlas => {
                let atlas = DiskSpec::atlas();
                let shape = shape(atlas.shape)?;
                let fits = shape.size <= atlas.shape.size && shape.sector == atlas.shape.sector;
                ensure!(fits, "Atlas has at most {} bytes, in sectors of 512", atlas.shape.size.0);
                DiskSpec { shape, ..atlas }
            }
        };
        spec.write_cache = self.write_cache.unwrap_or(spec.write_cache);
        spec.zero_latency |= self.zero_latency;
        if self.no_noise {
            spec.noise = Noise::default();
        }
        Ok(self.firmware.applied_to(spec))
    }

    fn image(&self, spec: &DiskSpec) -> Result<File> {
        let Some(path) = &self.image else { return Ok(Image::blank(spec.shape.size)?.0) };
        let open = || {
            let image =
                File::options().read(true).write(true).create(true).truncate(false).open(path)?;
            ensure!(image.metadata()?.is_file(), "it is not a plain file");
            image.try_lock().context("it is in use")?;
            if image.metadata()?.len() < spec.shape.size.0 {
                image.set_len(spec.shape.size.0)?;
            }
            Ok(image)
        };
        open().with_context(|| shown(path))
    }
}

/// Prints the device's path, then serves it until a signal comes.
pub fn serve(options: &Options, json: bool) -> Result<()> {
    let (termination, spec) = (Termination::catch(), options.spec()?);
    let bad = options
        .bad
        .iter()
        .map(|own| Defect { retry: options.recovery.into(), ..Defect::bad(*own) });
    let defects = Vec::from_iter(bad.chain(options.slow.iter().copied().map(Defect::slow)));
    let on_disk = defects.iter().all(|defect| spec.shape.whole().covers(defect.extent));
    ensure!(on_disk, "--bad or --slow lies beyond the disk's {} bytes", spec.shape.size.0);
    let image = options.image(&spec)?;
    let mut disk = SimulatedDisk::start(spec, image, &defects, options.seed)?;
    let path = shown(disk.path());
    let line = if json {
        serde_json::json!({ "version": 1, "device": path }).to_string()
    } else {
        path.clone()
    };
    writeln!(std::io::stdout(), "{line}")?;
    while !termination.wait_for(Duration::from_secs(1)) {
        ensure!(!disk.wait(Duration::ZERO), "the simulated disk behind {path} has ended");
    }
    if !disk.release() {
        eprintln!("lullfs-bench: {path} is still in use, and will go when it is released");
    }
    Ok(())
}
