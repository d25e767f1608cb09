use std::fmt::Write as _;
use std::fs;
use std::io::Write as _;

use super::*;

const MODEL: &str = "dm_disk Example { # two zones
  Number of data surfaces = 2,
  Number of cylinders = 400,
  Block count = 143000,
  Mechanical Model = dm_mech_g1 {
    Full seek curve = example.seek,
    Head switch time = 0.5,
    Rotation speed (in rpms) = 7200
  },
  Layout Model = dm_layout_g1 {
    Sparing scheme used = 9,
    Zones = [
      dm_layout_g1_zone {
        First cylinder number = 0, Last cylinder number = 199, Blocks per track = 200,
        Skew for track switch = 30, Skew for cylinder switch = 50,
        Number of spares = 10, slips = [ ]
      },
      dm_layout_g1_zone {
        First cylinder number = 200, Last cylinder number = 399, Blocks per track = 160,
        Skew for track switch = 20, Skew for cylinder switch = 45,
        Number of spares = 10, slips = [ ]
      }
    ]
  }
}";
const SEEKS: &str = "Seek distances measured: 2\n1,\t1.0\n399,\t8.96\n";

/// Random reads of a drive that turns at 7,231 rpm. From `shifted` on, its sectors lie elsewhere.
fn recording(shifted: usize) -> String {
    let (mut random, mut text) = (fastrand::Rng::with_seed(1), String::new());
    let (period, mut now, mut arm) = (60e6 / 7231.0, 0.0, 0_u32);
    for index in 0..2000 {
        let (inner, track, sector) = (random.bool(), random.u32(0..390), random.u32(0..150));
        let (first, size, skews) = if inner { (79_990, 160, (20, 65)) } else { (0, 200, (30, 80)) };
        let end =
            f64::from(track % 2 * skews.0 + track / 2 * skews.1 + sector + 4) / f64::from(size);
        let end = end + if index >= shifted { f64::from(track) * 0.37 } else { 0.0 };
        let (cylinder, idle) = (track / 2 + 200 * u32::from(inner), 20e3 * random.f64());
        let seek = 980.0 + 20.0 * f64::from(cylinder.abs_diff(arm));
        let ready = now + idle + 400.0 + seek + 4.0 * period / f64::from(size);
        let done = ready + (end - ready / period).rem_euclid(1.0) * period;
        let block = first + track * size + sector;
        writeln!(text, "R Hit {block} 4 {:.1} {idle:.1}", done - now - idle).unwrap();
        (now, arm) = (done, cylinder);
    }
    text
}

fn predict(model: &str, seeks: &str, trace: &str) -> Result<(Fitted, Predicted)> {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    for (name, text) in
        [("example.model", model), ("example.seek", seeks), ("example.trace", trace)]
    {
        fs::write(path(name), text).unwrap();
    }
    measure(&Options { model: path("example.model"), trace: path("example.trace"), seek: None })
}

#[test]
fn a_drive_with_skews_of_its_own_in_each_zone_is_predicted() {
    let (fitted, predicted) = predict(MODEL, SEEKS, &recording(usize::MAX)).unwrap();
    assert!((fitted.rpm - 7231.0).abs() < 1.0, "{fitted:?}");
    assert!(predicted.within_200us > 0.95, "{predicted:?}");
}

#[test]
fn nothing_is_fitted_to_the_second_half() {
    let (_, predicted) = predict(MODEL, SEEKS, &recording(1000)).unwrap();
    assert!(predicted.within_500us < 0.25, "{predicted:?}");
}

#[test]
fn slips_and_spares_move_the_addresses_after_them() {
    let text = MODEL.replacen("slips = [ ]", "slips = [ 250, 5 ]", 1);
    let lines = Lines::open(std::io::Cursor::new(text)).unwrap();
    let (model, _) = Model::parse(&blocks::parse(lines).unwrap()).unwrap();
    let firsts = [0, 1, 2, 400].map(|track| model.tracks[track].first_block);
    assert_eq!(firsts, [0, 199, 398, 79_990]);
}

#[test]
fn bad_files_are_refused_with_their_names_and_lines() {
    let refusal = |model: &str, seeks: &str, trace: &str| {
        format!("{:#}", predict(model, seeks, trace).unwrap_err())
    };
    for (message, expected) in [
        (refusal(&MODEL.replace("= 160", "= 0"), SEEKS, ""), "example.model: line 19: `Blocks"),
        (refusal(&MODEL.replace("7200", "NaN"), SEEKS, ""), "example.model: line 8: "),
        (refusal(&MODEL.replace("143000", "999999"), SEEKS, ""), "line 4: the zones hold only"),
        (refusal(&MODEL.replace("layout_g1 ", "layout_g4 "), SEEKS, ""), "model: line 10: only"),
        (refusal(&MODEL[..MODEL.len() - 1], SEEKS, ""), "line 24: it ends with no `}` for line 1"),
        (refusal(&"[".repeat(99), SEEKS, ""), "line 1: blocks are nested"),
        (refusal(MODEL, &SEEKS.replace("399", "1"), ""), "example.seek: line 3: the distances"),
        (refusal(MODEL, &SEEKS.replace(": 2", ": 3"), ""), "example.seek: line 1: it announces"),
        (refusal(MODEL, SEEKS, "R Hit 0 4 1 1\nR Hit 0 4 -1 1"), "example.trace: line 2: times"),
        (refusal(MODEL, SEEKS, "\nR Hit 142999 4 1 1"), "example.trace: line 2: the model's"),
        (refusal(MODEL, SEEKS, ""), "example.trace: its first half has 0 random reads"),
    ] {
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn the_recorded_drives_are_predicted() {
    let drives = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data/drives");
    if !drives.exists() {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "CI may skip nothing");
        let _ = writeln!(std::io::stderr(), "skipped the recorded drives: no {}", shown(drives));
        return;
    }
    let [atlas, ibm] = ["atlas10k", "ibm18es"].map(|name| {
        let [model, trace] = ["model", "trace"].map(|kind| drives.join(format!("{name}.{kind}")));
        measure(&Options { model, trace, seek: None }).unwrap().1
    });
    assert!(atlas.within_200us >= 0.9 && ibm.within_500us >= 0.85, "{atlas:?} {ibm:?}");
}
