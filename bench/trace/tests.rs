use std::io::{Cursor, Write};

use proptest::prelude::*;

use super::*;

const MSR: &str = "128166372003061629,web,2,Read,8192,4096,1331\n\
                   128166372003076629,web,2,Write,1048576,512,2000\n";
const SPC: &str = "0,16,4096,r,0.250000\n0,2048,512,W,0.251500,extra\n";
const MQSIM: &str = "7000 3 16 8 1\n1507000 3 2048 1 0\n";
const CSV: &str = "time_us,op,lbn,bytes\n10,R,16,4096\n1510,W,2048,512\n";
const HALF_SECTORS: &str =
    "time_us,disk,op,sector256,bytes,start_us,done_us\n0,1,R,32,4096,1,2\n1500,1,W,4096,512,1,2\n";
const FIO_2: &str = "fio version 2 iolog\n/a b add\n/a b open\n/a b read 8192 4096\n\
                     /a b wait 1500 0\n/a b sync 0 0\n/a b write 1048576 512\n/a b close\n";
const FIO_3: &str = "fio version 3 iolog\n20 /a add\n90 /a open\n100 /a read 8192 4096\n\
                     200 /a trim 0 4096\n1600 /a write 1048576 512\n1700 /a close\n";
const BLKPARSE: &str = "Input file sda.blktrace.0 added
  8,0    1        1     0.000000000   697  A  RA 16 + 8 <- (8,1) 8
  8,0    1        2     0.000100000   697  Q  RA 16 + 8 [Web Content]
  8,0    1        3     0.000101000   697  G  RA 16 + 8 [Web Content]
  8,0    1        0     0.000102000     0  m   N cfq697 insert_request
  8,0    1        4     0.000103000   697  U   N [Web Content] 1
  8,0    1        5     0.000104000   697  D  RA 16 + 8 [Web Content]
  8,0    0        1     0.000900000     0  C  RA 16 + 8 [0]
  8,0    1        6     0.001000000   212  Q FWS [jbd2/sda1-8]
  8,0    1        7     0.001100000   213  Q  DS 4096 + 8388607 [fstrim]
  8,0    1        8     0.001200000   214  D   R 36 (12 00 00 00 24 00 ..) [smartctl]
  8,0    1        9     0.001600000   212  Q FWFS 2048 + 1 [jbd2/sda1-8]
CPU1 (sda):
 Reads Queued:           1,        4KiB\t Writes Queued:           3,        0KiB
 Read depth:             1        \t Write depth:             0
 IO unplugs:             1        \t Timer unplugs:           0

Total (sda):
Throughput (R/W): 4KiB/s / 0KiB/s
Events (sda): 11 entries
Skips: 0 forward (0 -   0.0%)
";
/// Each holds the two requests of `expected`.
const SAMPLES: [(Format, &str); 8] = [
    (Format::Msr, MSR),
    (Format::Spc, SPC),
    (Format::Mqsim, MQSIM),
    (Format::Csv, CSV),
    (Format::Csv, HALF_SECTORS),
    (Format::Fio, FIO_2),
    (Format::Fio, FIO_3),
    (Format::Blkparse, BLKPARSE),
];

fn request(micros: i64, writes: bool, offset: u64, len: u64) -> (Time, Access) {
    (Time(micros * 1000), Access { writes, offset: VolumeOffset(offset), len: Size(len) })
}

fn expected() -> Vec<(Time, Access)> {
    vec![request(0, false, 8192, 4096), request(1500, true, 1 << 20, 512)]
}

fn parsed(bytes: impl Into<Vec<u8>>) -> Result<Trace> {
    parse(Cursor::new(bytes.into()), &Options::default())
}

fn refusal(bytes: impl Into<Vec<u8>>) -> String {
    parsed(bytes).expect_err("it is no good trace").to_string()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn made(requests: Vec<(Time, Access)>) -> Trace {
    Trace { requests, format: Format::Csv, device: String::new(), notes: Vec::new() }
}

#[test]
fn every_format_is_read_however_it_was_saved() {
    for (format, text) in SAMPLES {
        let marked = format!("\u{feff}{text}");
        let forms: [Vec<u8>; 10] = [
            text.into(),
            marked.clone().into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            text.replace('\n', "  \n\n# a comment\n").trim_end().into(),
            [b"# caf\xe9\n", text.trim_end().as_bytes()].concat(),
            gzip(text),
        ];
        for (index, form) in forms.into_iter().enumerate() {
            let trace = parsed(form).unwrap_or_else(|error| panic!("{format} {index}: {error}"));
            assert_eq!((trace.format, trace.requests), (format, expected()), "form {index}");
        }
    }
}

#[test]
fn tables_are_read_as_spreadsheets_save_them() {
    for text in [MSR, SPC, CSV] {
        let quoted: String =
            text.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\""))).collect();
        for form in [
            quoted,
            format!("sep=;\n{};;;\n", text.replace(',', ";").replace('.', ",")),
            text.replace(',', "\t"),
            text.replace(',', " , "),
            text.replace('\n', ",,\n"),
        ] {
            assert_eq!(parsed(form.clone()).expect(&form).requests, expected(), "{form}");
        }
    }
    for form in [
        MSR.replacen("web,2", "WEB,2.0", 1),
        format!("Week 12\nTimestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n{MSR}"),
        format!("ASU,LBA,Size,Opcode,Timestamp\n{SPC}ASU,LBA,Size,Opcode,Timestamp\n"),
        "Bytes,Time (ms),Offset,Op\n4096,0,8192,read\n512.0,15E-1,1048576,WRITE".to_owned(),
    ] {
        assert_eq!(parsed(form.clone()).expect(&form).requests, expected(), "{form}");
    }
}

#[test]
fn a_bad_line_is_reported_with_its_number() {
    for (format, text) in SAMPLES {
        let number = text.lines().count() + 3;
        let error =
            refusal(format!("{text}\n# fine\nwhat \x1b[2J is this\n").replace('\n', "\r\n"));
        assert!(error.starts_with(&format!("line {number}: ")), "{format}: {error}");
        assert!(error.ends_with("`what \\u{1b}[2J is this`"), "{format}: {error}");
    }
    for (text, start) in [
        (SPC.replace("16,", "x,"), "line 1: the address `x` is not a whole number"),
        (CSV.replace("1510", "#DIV/0!"), "line 3: the time `#DIV/0!` is not a number"),
        (SPC.replace("2048", "-2048"), "line 2: the address `-2048` is not a whole number"),
        (
            SPC.replace("2048", "99999999999999999"),
            "line 2: the address `99999999999999999` is too",
        ),
        (SPC.replace("512", "9999999999"), "line 2: the request is longer than the limit"),
        (SPC.replace("0.251500", "NaN"), "line 2: the time `NaN` is not a number"),
        (SPC.replace("0.251500", "40000000"), "line 2: the time is more than the limit"),
        (
            MSR.replace("128166372003076629", "1.28166E+17"),
            "line 2: the time `1.28166E+17` has lost",
        ),
        (CSV.replace("4096", "4,096"), "line 2: a line of this csv trace has at most 4 fields"),
        (
            CSV.replace("time_us", "time"),
            "line 1: the header needs exactly one column named time_s",
        ),
        (FIO_3.replace("n 3", "n 4"), "line 1: only versions 2 and 3"),
        (BLKPARSE.replace("2048 + 1 [jbd2/sda1-8]", "20"), "line 12: the event lacks"),
        (format!("{SPC}{}", "7".repeat(9000)), "line 3: the line is longer than the limit"),
        (format!("{SPC}\0"), "line 3: there is a zero byte"),
        ("time_us,op,lbn,bytes\n".to_owned(), "there is no read or write"),
        (String::new(), "there is no read or write"),
    ] {
        let error = refusal(text);
        assert!(error.starts_with(start), "{error}");
    }
    assert!(refusal(&gzip(MSR)[..40]).contains("cut short"));
    assert!(refusal(b"\x07tae\x01\0\0\0").contains("through blkparse"));
}

#[test]
fn blkparse_counts_the_earliest_stage_that_the_trace_has() {
    let event = |time, action, sector| format!("8,0 0 1 {time} 9 {action} R {sector} + 8 [dd]\n");
    let issues = [event(1, "C", 0), event(2, "D", 8), event(3, "C", 8), event(4, "D", 16)].concat();
    let both = [request(0, false, 4096, 4096), request(2_000_000, false, 8192, 4096)];
    assert_eq!(parsed(issues.clone()).unwrap().requests, both);
    let queued = issues + &event(5, "Q", 24) + &event(6, "D", 24);
    assert_eq!(parsed(queued).unwrap().requests, [request(0, false, 12_288, 4096)]);
}

#[test]
fn a_second_run_in_a_fio_log_follows_the_first() {
    let times: Vec<_> = parsed(FIO_3.repeat(2)).unwrap().requests.iter().map(|r| r.0.0).collect();
    assert_eq!(times, [0, 1_500_000, 1_700_000, 3_200_000]);
}

#[test]
fn the_busiest_device_is_taken_unless_another_is_named_and_its_requests_are_sorted() {
    let text = "0,0,512,r,1\n1,8,512,r,3\n1,16,512,r,2\n";
    let of = |device: &str| {
        parse(Cursor::new(text), &Options { device: Some(device.to_owned()), format: None })
    };
    let busiest = [request(0, false, 8192, 512), request(1_000_000, false, 4096, 512)];
    assert_eq!(parsed(text).unwrap().requests, busiest);
    assert_eq!(of("0").unwrap().requests, [request(0, false, 0, 512)]);
    assert_eq!(of("all").unwrap().requests[1], request(1_000_000, false, (1 << 20) + 8192, 512));
    assert!(of("7").unwrap_err().to_string().contains("device 1 with 2 requests"));
}

#[test]
fn fitting_keeps_runs_and_order_and_splits_long_requests() {
    let far = 100 << 30;
    let trace = made(vec![
        request(0, false, 256, 100),
        request(1, false, far, 3 << 19),
        request(2, true, far + (3 << 19), 4096),
    ]);
    // Three of the disk's 64 MiB are in use, and all the rest lies between the two stretches.
    let fitted = [
        request(0, false, 0, 512),
        request(1, false, 62 << 20, 1 << 20),
        request(1, false, 63 << 20, 1 << 19),
        request(2, true, 127 << 19, 4096),
    ];
    assert_eq!(trace.fitted(Size::mib(64)).requests, fitted);
    assert_eq!(trace.fitted(Size::gib(101)).requests[1].1.offset.0, far);
}

proptest! {
    #[test]
    fn fitted_requests_lie_on_the_disk_and_lose_no_bytes(
        extents in prop::collection::vec((0..1u64 << 36, 1..3u64 << 20), 1..40),
        blocks in 16..100_000u64,
    ) {
        let requests = extents.iter().map(|(offset, len)| request(0, false, *offset, *len));
        let fitted = made(requests.collect()).fitted(Size(blocks * 4096)).requests;
        for (_, Access { offset, len, .. }) in &fitted {
            prop_assert!((offset.0 | len.0) % 512 == 0 && (1..=1 << 20).contains(&len.0));
            prop_assert!(offset.0 + len.0 <= blocks * 4096);
        }
        let wanted: u64 = extents.iter().map(|(_, len)| len.next_multiple_of(512)).sum();
        prop_assert_eq!(fitted.iter().map(|(_, access)| access.len.0).sum::<u64>(), wanted);
    }

    #[test]
    fn a_damaged_trace_is_read_or_refused_without_a_panic(
        sample in 0..SAMPLES.len(),
        edits in prop::collection::vec((any::<prop::sample::Index>(), "[0-9eE ,.\"\né-]{0,20}"), 1..4),
    ) {
        let mut bytes = SAMPLES[sample].1.as_bytes().to_vec();
        for (place, text) in edits {
            let at = place.index(bytes.len());
            bytes.splice(at..=at, text.bytes());
        }
        match parsed(bytes) {
            Ok(trace) => prop_assert!(trace.requests.is_sorted_by_key(|(time, _)| *time)),
            Err(error) => prop_assert!(error.to_string().contains("line ")
                || error.to_string().contains("no read or write"), "{error}"),
        }
    }
}

#[test]
fn published_traces_have_their_documented_counts_and_lengths() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data/traces");
    if !folder.is_dir() {
        assert!(std::env::var_os("CI").is_none_or(|ci| ci != "true"), "{folder:?} is missing");
        let _ = writeln!(std::io::stderr(), "skipped: {folder:?} is missing");
        return;
    }
    let all = Options { device: Some("all".to_owned()), format: None };
    for (name, requests, read_share, seconds) in [
        ("wsrch-small.trace", 24_783, 1.0, 60.1),
        ("cloudphysics-vm.csv", 73_365, 0.369, 5625.0),
        ("hplajw-1week.csv", 44_519, 0.293, 6.98 * 86_400.0),
        ("msr-rsrch_1.csv", 13_780, 0.003, 6.67 * 86_400.0),
    ] {
        let trace = read(&folder.join(name), &all).unwrap();
        let reads = trace.requests.iter().filter(|(_, access)| !access.writes).count();
        assert_eq!(trace.requests.len(), requests, "{name}");
        assert!((reads as f64 / requests as f64 - read_share).abs() < 0.001, "{name}");
        assert!((trace.duration().as_secs_f64() / seconds - 1.0).abs() < 0.001, "{name}");
    }
}
