use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use lullfs::host::mount_table::Mount;
use rustix::process::Uid;
use serde_json::{Value, json};

use crate::harness::{NOBODY, PATIENCE, Site, random_bytes, site};

const OPEN: &str = "{\"version\":1,\"command\":\"stream\",\"watch_writes\":true}\n";

fn export(site: &Site) {
    fs::write(site.path("disk"), random_bytes(1, 1 << 20)).unwrap();
    site.run("lullfs export disk m -o state=state,scrub=off").ok();
}

fn send(site: &Site, user: u32, text: &str) -> BufReader<UnixStream> {
    let address = Mount::holding(&site.path("m")).unwrap().0.tag().unwrap().address().unwrap();
    let connect = move || {
        rustix::thread::set_thread_uid(Uid::from_raw(user)).unwrap();
        UnixStream::connect_addr(&address).unwrap()
    };
    let mut socket = std::thread::spawn(connect).join().unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let _ = socket.write_all(text.as_bytes());
    BufReader::new(socket)
}

fn line(reader: &mut BufReader<UnixStream>) -> Value {
    let mut text = String::new();
    let _ = reader.read_line(&mut text);
    serde_json::from_str(&text).unwrap_or_default()
}

#[test]
fn the_documented_exchange_works_word_for_word() {
    let site = site!();
    export(&site);
    let order =
        r#"{"order":"read","tag":7,"unit":4096,"extents":[{"at":0,"volume":8192,"length":5000}]}"#;
    let mut reader = send(&site, 0, &format!("{OPEN}{order}\n"));
    reader.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(
        line(&mut reader),
        json!({"version": 1, "ok": {"size_bytes": 1 << 20, "features": []}})
    );
    assert_eq!(
        line(&mut reader),
        json!({"event": "data", "tag": 7, "offset": 0, "length": 5000, "via": "idle"})
    );
    let mut data = vec![0; 5000];
    reader.read_exact(&mut data).unwrap();
    assert!(data == random_bytes(1, 1 << 20)[8192..][..5000]);
    assert_eq!(line(&mut reader), json!({"event": "ended", "tag": 7}));
    site.run("dd if=/dev/zero of=m/disk bs=1 seek=5000 count=1 conv=notrunc").ok();
    assert_eq!(
        line(&mut reader),
        json!({"event": "written", "ranges": [{"start": 4096, "end": 8192}]})
    );
}

#[test]
fn a_bad_order_ends_its_own_stream_with_the_reason() {
    let site = site!();
    export(&site);
    for (order, words) in [
        ("nonsense".to_owned(), "malformed"),
        (r#"{"order":"write"}"#.to_owned(), "malformed"),
        (r#"{"order":"read","tag":1,"unit":1,"extents":[]}"#.to_owned(), "512 bytes to 4 MiB"),
        (" ".repeat(3 << 20), "longer than 1048576 bytes"),
    ] {
        let mut reader = send(&site, 0, &format!("{OPEN}{order}\n"));
        assert!(line(&mut reader)["ok"].is_object());
        let error = line(&mut reader);
        assert!(
            error["event"] == "error" && error["message"].as_str().unwrap().contains(words),
            "{error}"
        );
        assert_eq!(line(&mut reader), Value::Null);
    }
    site.run("lullfs status m").ok();
}

#[test]
fn another_user_gets_no_blocks() {
    let site = site!();
    export(&site);
    let order =
        r#"{"order":"read","tag":7,"unit":4096,"extents":[{"at":0,"volume":0,"length":4096}]}"#;
    let mut reader = send(&site, NOBODY, &format!("{OPEN}{order}\n"));
    assert_eq!(line(&mut reader)["error"]["kind"], "denied");
    assert_eq!(reader.read(&mut [0]).unwrap_or(0), 0);
}
