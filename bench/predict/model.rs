//! A drive as a DiskSim model of the first generation (`g1`) describes it.

use std::path::Path;

use anyhow::{Result, anyhow, bail, ensure};
use lullfs::drive::geometry::{Cylinders, SeekCurve};
use lullfs::units::Span;

use super::blocks::{self, Value};
use super::read_file;
use crate::trace::lines::Lines;

const MOST_TRACKS: u64 = 2_000_000;
const MOST_SEEKS: usize = 1_000_000;

/// A track that holds addresses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    pub first_block: u64,
    pub blocks: u64,
    /// The physical sector of its first block.
    pub first_sector: u64,
    pub zone: usize,
    /// Counted from the zone's first.
    pub cylinder: u64,
    /// Its place among the tracks of its cylinder, in order of address.
    pub surface: u64,
}

pub struct Zone {
    pub first_cylinder: u64,
    pub cylinders: u64,
    pub sectors: u64,
    /// These three are in turns.
    pub offset: f64,
    pub track_skew: f64,
    pub cylinder_skew: f64,
}

pub struct Model {
    pub blocks: u64,
    pub surfaces: u64,
    pub period: Span,
    pub zones: Vec<Zone>,
    pub tracks: Vec<Place>,
    pub seek: SeekCurve,
}

impl Model {
    /// `seek_file` stands in for the one that the model names.
    pub fn read(path: &Path, seek_file: Option<&Path>) -> Result<Self> {
        let (mut model, named) = read_file(path, |lines| Self::parse(&blocks::parse(lines)?))?;
        let named = named.map(|name| path.with_file_name(name));
        if let Some(seek_file) = seek_file.or(named.as_deref()) {
            let (switch, stroke) = (model.seek.points()[0], model.seek.points()[2].0);
            model.seek = read_file(seek_file, |lines| read_seeks(lines, switch, stroke))?;
        }
        Ok(model)
    }

    /// Also returns the name of its seek file.
    pub fn parse(disk: &Value) -> Result<(Self, Option<String>)> {
        ensure!(
            disk.text.starts_with("dm_disk"),
            "line {}: a model begins with `dm_disk`",
            disk.line
        );
        let (layout, mechanics) = (disk.field("Layout Model")?, disk.field("Mechanical Model")?);
        for (part, kind) in [(layout, "dm_layout_g1"), (mechanics, "dm_mech_g1")] {
            ensure!(
                part.text == kind,
                "line {}: only a `{kind}` block can be read here",
                part.line
            );
        }
        let stroke = disk.number_at("Number of cylinders", 3, MOST_TRACKS)? - 1;
        let seek = [
            (0, mechanics.optional("Head switch time", 0.0, 1e3)?),
            (1, mechanics.optional("Single cylinder seek time", 0.0, 1e3)?),
            (stroke, mechanics.optional("Full strobe seek time", 0.0, 1e3)?),
        ];
        let seek = seek.map(|(far, millis)| (Cylinders(far as f64), Span::from_millis_f64(millis)));
        let rpm = mechanics.number_at("Rotation speed (in rpms)", 1000.0, 30_000.0)?;
        let mut model = Self {
            blocks: disk.number_at("Block count", 1, 1 << 40)?,
            surfaces: disk.number_at("Number of data surfaces", 1, 64)?,
            period: Span::from_secs_f64(60.0 / rpm),
            zones: Vec::new(),
            tracks: Vec::new(),
            seek: seek.to_vec().try_into()?,
        };
        let scheme = layout.number_at("Sparing scheme used", 0, 10)?;
        let range = layout.optional("Rangesize for sparing", 0, MOST_TRACKS)?.max(1);
        for zone in layout.field("Zones")?.items() {
            model.add_zone(zone, scheme, range)?;
        }
        let held = model.tracks.last().map_or(0, |track| track.first_block + track.blocks);
        let line = disk.field("Block count")?.line;
        ensure!(held >= model.blocks, "line {line}: the zones hold only {held} blocks");
        Ok((model, mechanics.find("Full seek curve").map(|name| name.text.clone())))
    }

    fn add_zone(&mut self, block: &Value, scheme: u8, range: u64) -> Result<()> {
        let first_cylinder = block.number_at("First cylinder number", 0, MOST_TRACKS)?;
        let cylinders = block.number_at("Last cylinder number", first_cylinder, MOST_TRACKS)?
            - first_cylinder
            + 1;
        let (sectors, tracks) =
            (block.number_at("Blocks per track", 1, 100_000)?, cylinders * self.surfaces);
        let before: u64 = self.zones.iter().map(|zone| zone.cylinders * self.surfaces).sum();
        ensure!(before + tracks <= MOST_TRACKS, "line {}: over {MOST_TRACKS} tracks", block.line);
        let turns = |name| block.optional(name, -1e9, 1e9).map(|skew: f64| skew / sectors as f64);
        let zone = Zone {
            first_cylinder,
            cylinders,
            sectors,
            offset: turns("Offset of first block")?,
            track_skew: turns("Skew for track switch")?,
            cylinder_skew: turns("Skew for cylinder switch")?,
        };
        let all = tracks * sectors;
        let empty = block.optional("Empty space at zone front", 0, all)?;
        let spares = block.optional("Number of spares", 0, all)?;
        let slips = block.find("slips").into_iter().flat_map(Value::items);
        let mut slips =
            slips.map(|slip| slip.number("a slip", 0, u64::MAX)).collect::<Result<Vec<_>>>()?;
        slips.sort_unstable();
        // Each group of tracks keeps some sectors spare, and its slips use those up.
        let (group, spares) = match scheme {
            0 | 7 => (tracks, 0),
            1 => (tracks, spares * sectors),
            3 => (1, spares),
            2 | 4..=6 => (self.surfaces, spares),
            8 => (self.surfaces * range, spares),
            _ => (tracks, spares),
        };
        let slipped = |track: u64| match scheme {
            1 => slips.binary_search(&track).map_or(0, |_| sectors),
            _ => {
                let before = |track: u64| slips.partition_point(|&slip| slip < track * sectors);
                (before(track + 1) - before(track)) as u64
            }
        };
        let mut next = self.tracks.last().map_or(0, |track| track.first_block + track.blocks);
        let mut left = 0;
        for track in 0..tracks {
            let mut first_sector = empty.saturating_sub(track * sectors).min(sectors);
            if track % group == 0 {
                left = (group.min(tracks - track) * sectors).saturating_sub(spares);
            }
            left = left.saturating_sub(first_sector);
            if track % group == 0 && matches!(scheme, 5 | 6) {
                first_sector = sectors.min(first_sector + spares);
            }
            let blocks = (sectors - first_sector).saturating_sub(slipped(track)).min(left);
            if blocks > 0 {
                let (cylinder, surface) = (track / self.surfaces, track % self.surfaces);
                let zone = self.zones.len();
                self.tracks.push(Place {
                    first_block: next,
                    blocks,
                    first_sector,
                    zone,
                    cylinder,
                    surface,
                });
            }
            (next, left) = (next + blocks, left - blocks);
        }
        self.zones.push(zone);
        Ok(())
    }

    /// `block` must be on the drive.
    pub fn place_of(&self, block: u64) -> &Place {
        &self.tracks[self.tracks.partition_point(|track| track.first_block <= block) - 1]
    }
}

fn read_seeks(mut lines: Lines, switch: (Cylinders, Span), stroke: Cylinders) -> Result<SeekCurve> {
    let header = lines.next()?.ok_or_else(|| anyhow!("it is empty"))?;
    let count = header.text.strip_prefix("Seek distances measured:");
    let count = count.and_then(|count| count.trim_matches([' ', '\t', ',']).parse().ok());
    let count =
        count.filter(|count: &usize| (1..=MOST_SEEKS).contains(count)).ok_or_else(|| {
            header.refuse(format!("expected `Seek distances measured:` and from 1 to {MOST_SEEKS}"))
        })?;
    let mut points = vec![switch];
    let mut seen = 0;
    while let Some(line) = lines.next()? {
        let fields = line.text.split([',', ' ', '\t']).filter(|field| !field.is_empty());
        let numbers: Result<Vec<f64>, _> = fields.map(str::parse).collect();
        let Ok(&[distance @ 0.0..1e8, millis @ 0.0..1e3]) = numbers.as_deref() else {
            bail!(line.refuse("expected cylinders and up to 1000 milliseconds"));
        };
        seen += 1;
        ensure!(seen <= count, line.refuse(format!("the header announces only {count} distances")));
        if distance > 0.0 {
            ensure!(
                distance > points[points.len() - 1].0.0,
                line.refuse("the distances must rise")
            );
            points.push((Cylinders(distance), Span::from_millis_f64(millis)));
        }
    }
    let number = header.number;
    ensure!(seen == count, "line {number}: it announces {count} distances, but has {seen}");
    if let [.., (near, near_time), (far, far_time)] = points[..]
        && far < stroke
    {
        let time = far_time + (far_time - near_time) * ((stroke.0 - far.0) / (far.0 - near.0));
        points.push((stroke, time.clamp(far_time, Span::secs(1))));
    }
    Ok(points.try_into()?)
}
