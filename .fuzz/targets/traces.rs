//! A block trace in any format, which is then fitted to a disk.

#![no_main]

#[allow(dead_code)]
#[path = "../../bench/trace/mod.rs"]
mod trace;

use std::io::Write;

use libfuzzer_sys::fuzz_target;
use lullfs::units::{Size, Time};
use lullfs_fuzz::{scratch, seed, with_extremes};

const DISK: Size = Size::mib(64);
const SEEDS: [&str; 8] = [
    "128166372003061629,web,2,Read,8192,4096,1331\n128166372003076629,web,3,Write,99948576,512,2\n",
    "0,16,4096,r,0.250000\n1,2048,512,W,0.251500,extra\n",
    "7000 3 16 8 1\n1507000 3 2048000 1 0\n",
    "Week 12\nsep=;\nBytes;Time (ms);Offset;Op\n4096;0;8192;read\n\"512.0\";15E-1;1048576;WRITE",
    "time_us,disk,op,sector256,bytes\n0,1,R,32,4096\n1500,1,W,4096,512\n",
    "fio version 2 iolog\n/a add\n/a open\n/a read 8192 4096\n/a wait 1500 0\n/b write 0 512\n",
    "fio version 3 iolog\n20 /a add\n100 /a read 8192 4096\n200 /a trim 0 4096\n",
    "8,0 1 5 0.000104000 697 D RA 16 + 8 [a b]\n8,0 1 6 0.001 212 Q FWS 2048 + 1 [c]\nCPU1 (sda):\n",
];

fn seeds() -> Vec<Vec<u8>> {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(SEEDS[1].as_bytes()).unwrap();
    let wide = SEEDS[2].encode_utf16().flat_map(u16::to_be_bytes).collect();
    SEEDS.map(Vec::from).into_iter().chain([gzip.finish().unwrap(), wide]).collect()
}

fn run(input: &[u8]) {
    let path = scratch().join("trace");
    let is_gzip = input.starts_with(b"\x1f");
    std::fs::write(&path, if is_gzip { input.to_vec() } else { with_extremes(input) }).unwrap();
    let device = input.len().is_multiple_of(2).then(|| "all".into());
    match trace::read(&path, &trace::Options { format: None, device }) {
        Err(error) => assert!(!format!("{error:#}").chars().any(char::is_control), "{error:?}"),
        Ok(trace) => {
            let fitted = trace.fitted(DISK);
            assert!(fitted.reach() <= DISK && fitted.requests[0].0 == Time(0));
            assert!(fitted.requests.is_sorted_by_key(|(time, _)| *time));
        }
    }
}

fuzz_target!(init: seed("traces", seeds()), |input: &[u8]| run(input));
