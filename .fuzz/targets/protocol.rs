//! Requests, responses, a stream's events, and its orders, which an engine then carries out.
//! The first byte says which.

#![no_main]

use libfuzzer_sys::fuzz_target;
use lullfs::client::{Status, Verdict};
use lullfs::host::lines;
use lullfs::protocol::stream::{LINE_LIMIT, StreamRequest, read_delivery, write_delivery};
use lullfs::protocol::{Request, Response, decode, send};
use lullfs::protocol::{integrity::IntegrityRequest, mirror::MirrorRequest, scan::ScanRequest};
use lullfs::service::options::{Changes, Options};
use lullfs::sim::Media;
use lullfs::task::stream::Order;
use lullfs::units::{Size, Span};
use lullfs_fuzz::{NOW, rig, seed, with_extremes};

const SIZE: Size = Size::kib(256);

fn encode(message: impl serde::Serialize) -> Vec<u8> {
    let mut line = Vec::new();
    send(&mut line, message).unwrap();
    line
}

fn request(input: &[u8]) {
    let _ = (decode::<StreamRequest>(input), decode::<ScanRequest>(input));
    let _ = (decode::<MirrorRequest>(input), decode::<IntegrityRequest>(input));
    let Ok(request) = decode::<Request>(input) else { return };
    let line = encode(&request);
    assert_eq!(encode(decode::<Request>(&line).unwrap()), line);
    if let Request::Set { options } = request {
        let _ = Changes::parse(&options).and_then(|changes| changes.applied_to(Options::default()));
    }
}

fn response(input: &[u8]) {
    let _ = (decode::<Response<Status>>(input), decode::<Response<Verdict>>(input));
}

fn events(mut input: &[u8]) {
    while let Ok(Ok(delivery)) = read_delivery(&mut input) {
        write_delivery(&mut std::io::sink(), &delivery).unwrap();
    }
}

fn orders(mut input: &[u8]) {
    let mut rig = rig(SIZE, Media::Blank, None, Default::default());
    let stream = rig.engine.streams().open(rig.now, true);
    while let Some(line) =
        lines::read_text(&mut input, LINE_LIMIT).ok().filter(|line| !line.is_empty())
    {
        // An empty line lets some time go by.
        if line == b"\n" {
            rig.rest(Span::millis(150));
        } else if serde_json::from_slice::<Order>(&line)
            .map_or(true, |order| rig.engine.streams().order(rig.now, stream, order).is_err())
        {
            break;
        }
        for delivery in rig.engine.streams().take_deliveries(stream) {
            let mut bytes = Vec::new();
            write_delivery(&mut bytes, &delivery).unwrap();
            assert!(read_delivery(&mut &bytes[..]).unwrap() == Ok(delivery));
        }
    }
    rig.engine.streams().report(stream);
    rig.engine.streams().close(stream);
}

const KINDS: [fn(&[u8]); 4] = [request, response, events, orders];
const REQUESTS: [&str; 7] = [
    r#""command":"status""#,
    r#""command":"set","options":["depth=2","slowdown=5%,scrub=3d"]"#,
    r#""command":"control","task":"scrub","action":"pause""#,
    r#""command":"stream","watch_writes":true"#,
    r#""command":"mirror","action":"start","target":[47,255],"force":true"#,
    r#""command":"scan","action":"restored","id":"00""#,
    r#""command":"integrity","action":"repair""#,
];
const EVENTS: &str = r#"{"event":"data","tag":7,"offset":0,"length":2,"via":"idle"}
ab{"event":"zeros","tag":7,"offset":0,"length":5,"via":"gap"}
{"event":"written","ranges":[{"start":1,"end":2}]}
{"event":"mark","mark":1}
{"event":"error","message":"no"}
"#;
const ORDERS: [&str; 2] = [
    r#"{"order":"read","tag":7,"unit":4096,"extents":[{"at":0,"volume":8192,"length":50000},{"at":70000,"volume":100,"length":9000}],"length":90000}
{"order":"abort","tag":7,"range":{"start":10,"end":5000}}
{"order":"promote","tag":7,"range":{"start":9000,"end":20000}}

{"order":"mark","mark":1}


"#,
    r#"{"order":"pause"}
{"order":"read","tag":1,"unit":700,"extents":[{"at":5,"volume":3,"length":90000}],"sample":0.5}
{"order":"read","tag":2,"unit":99999,"extents":[{"at":0,"volume":0,"length":200000}]}
{"order":"deadline","seconds":1}
{"order":"resume"}


{"order":"abort","tag":2}

"#,
];

fn seeds() -> Vec<Vec<u8>> {
    let mut status = Status::default();
    status.engine = rig(SIZE, Media::Blank, None, Default::default()).engine.status(NOW);
    let requests = REQUESTS.map(|body| (0, format!(r#"{{"version":1,{body}}}"#).into_bytes()));
    let refusal = r#"{"version":1,"error":{"kind":"usage","message":"no"}}"#;
    let others = [(1, encode(Response::Ok(status))), (1, refusal.into()), (2, EVENTS.into())];
    let all = requests.into_iter().chain(others).chain(ORDERS.map(|text| (3, text.into())));
    all.map(|(kind, input)| [vec![kind], input].concat()).collect()
}

fuzz_target!(init: seed("protocol", seeds()), |input: &[u8]| {
    if let Some((kind, input)) = input.split_first() {
        KINDS[usize::from(*kind) % KINDS.len()](&with_extremes(input));
    }
});
