//! The flags that choose what a simulated drive does of its own accord.

use lullfs::sim::{Destage, DiskSpec, Firmware, MediaCacheSpec};

#[derive(Clone, Copy, Default, clap::Args)]
#[group(id = "firmware")]
pub struct Options {
    /// When the drive writes back its cache [default: idle].
    #[arg(long)]
    pub destage: Option<Destage>,
    /// The drive scans its own surfaces after 0.5 s without a command.
    #[arg(long)]
    pub media_scan: bool,
    /// The drive parks its heads after 120 s without a command, and takes 0.4 s to return.
    #[arg(long)]
    pub parking: bool,
    /// Small writes go to a cache on the platter near the head, and home when the drive is idle.
    #[arg(long)]
    pub media_cache: bool,
    /// Small writes go to a cache at the outer edge, and home by rewriting a band of 20 MiB.
    #[arg(long, conflicts_with = "media_cache")]
    pub shingled: bool,
}

impl Options {
    pub fn applied_to(&self, mut spec: DiskSpec) -> DiskSpec {
        let conventional = self.media_cache.then_some(MediaCacheSpec::CONVENTIONAL);
        spec.firmware = Firmware {
            destage: self.destage.unwrap_or(spec.firmware.destage),
            media_scan: self.media_scan.then_some(Firmware::MEDIA_SCAN),
            parking: self.parking.then_some(Firmware::PARKING),
            media_cache: self.shingled.then_some(MediaCacheSpec::SHINGLED).or(conventional),
            ..spec.firmware
        };
        spec
    }
}
