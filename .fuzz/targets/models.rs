//! A DiskSim model, its seek curve and a recording, to which the predictor is then fitted.

#![no_main]
#![allow(dead_code)]

#[path = "../../bench/predict/mod.rs"]
mod predict;
#[path = "../../bench/report.rs"]
mod report;
#[path = "../../bench/trace/mod.rs"]
mod trace;

use clap::Parser;
use libfuzzer_sys::fuzz_target;
use lullfs_fuzz::{join, scratch, seed, split, with_extremes};

const MODEL: &str = "dm_disk Example { Number of data surfaces = 2, Number of cylinders = 40,
Block count = 14000, Mechanical Model = dm_mech_g1 { Head switch time = 0.5,
Single cylinder seek time = 1, Full strobe seek time = 9, Rotation speed (in rpms) = 7200 },
Layout Model = dm_layout_g1 { Sparing scheme used = 8, Rangesize for sparing = 9, Zones = [
z { First cylinder number = 0, Last cylinder number = 19, Blocks per track = 200,
Skew for track switch = 30, Skew for cylinder switch = 50, Offset of first block = 1,
Empty space at zone front = 3, Number of spares = 10, slips = [ 5, 250 ] },
z { First cylinder number = 20, Last cylinder number = 39, Blocks per track = 160 } ] } }";
const SEEKS: &str = "Seek distances measured: 2\n1, 1.0\n30, 8.96\n";
const RECORDING: &str = "R Hit 13000 4 9000.5 100\nR Hit 10 8 7000 0\nW Hit 40 1 5000 2000\n";

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    options: predict::Options,
}

fn run(input: &[u8]) -> anyhow::Result<()> {
    let [model, seeks, recording, repeats] = split(input).map(with_extremes);
    // A fit takes a hundred random reads, and far longer than the parsing.
    let recording = recording.repeat(if repeats == b"fit" { 56 } else { 1 });
    let paths = ["model", "seeks", "recording"].map(|name| scratch().join(name));
    for (path, bytes) in paths.iter().zip([model, seeks, recording]) {
        std::fs::write(path, bytes).unwrap();
    }
    let [model, seeks, recording] = paths.each_ref().map(|path| path.to_str().unwrap());
    predict::run(&Arguments::parse_from(["", model, recording, "--seek", seeks]).options).map(drop)
}

fn seeds() -> [Vec<u8>; 2] {
    let seeds = ["", "fit"].map(|last| join(&[MODEL, SEEKS, RECORDING, last].map(str::as_bytes)));
    run(&seeds[1]).unwrap();
    seeds
}

fuzz_target!(init: seed("models", seeds()), |input: &[u8]| {
    let _ = run(input);
});
