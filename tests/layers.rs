//! Holds the source to the layers of docs/architecture.md.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

/// Imports point down this list.
const LAYERS: [&str; 14] = [
    "cli", "client", "daemon", "service", "protocol", "host", "sim", "engine", "task", "volume",
    "sched", "drive", "text", "units",
];
/// From this layer down, nothing reads a clock or does I/O.
const FIRST_PURE: &str = "engine";
/// All that `client` may import.
const FOR_CLIENT: [&str; 5] = ["client", "protocol", "host", "text", "units"];
/// All that may import `sim`.
const FOR_SIM: [&str; 3] = ["sim/", "host/simulated.rs", "cli/demo/"];
/// The paths that lead to a clock, to I/O or to chance.
const IMPURE: &str = "std::fs std::net std::os::fd std::os::unix::net std::process std::thread \
    std::env std::time::Instant std::time::SystemTime std::time::UNIX_EPOCH std::io::stdin \
    std::io::stdout std::io::stderr io::stdin io::stdout io::stderr Instant SystemTime rustix libc \
    io_uring fuser tempfile tracing crossbeam_channel fastrand::Rng::new print! println! eprint! \
    eprintln! dbg!";
/// Error numbers are plain data.
const PURE: &str = "rustix::io::Errno";

/// A path from `src/`, and the file's text.
type Source = (String, String);

fn read_sources(top: &Path, folder: &Path, sources: &mut Vec<Source>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.strip_prefix(top).unwrap().to_str().unwrap().to_owned();
        if path.is_dir() {
            read_sources(top, &path, sources);
        } else if name.ends_with(".rs") {
            sources.push((name, fs::read_to_string(&path).unwrap()));
        }
    }
}

/// The words and signs of the code, with each string as one, and without comments or the tests at its end.
fn tokens(text: &str) -> Vec<&str> {
    let (mut rest, mut tokens) = (text.split("#[cfg(test)]\nmod tests {").next().unwrap(), vec![]);
    while let Some(first) = rest.chars().next() {
        let word =
            rest.find(|own: char| !own.is_alphanumeric() && own != '_').unwrap_or(rest.len());
        let len = match first {
            '/' if rest.starts_with("//") => rest.find('\n').unwrap_or(rest.len()),
            '\'' if rest.starts_with("'\"'") => 3,
            '"' => {
                let mut is_escaped = true;
                let end = rest.find(|own| {
                    let ends = own == '"' && !is_escaped;
                    is_escaped = own == '\\' && !is_escaped;
                    ends
                });
                end.expect("a string ends") + 1
            }
            ':' if rest.starts_with("::") => 2,
            _ if word > 0 => word + usize::from(rest[word..].starts_with("!(")),
            _ => first.len_utf8(),
        };
        tokens.extend((!first.is_whitespace()).then_some(&rest[..len]));
        rest = &rest[len..];
    }
    tokens.retain(|token| !token.starts_with("//"));
    tokens
}

/// Reads one path from `tokens`, and adds each path that its braces stand for.
fn expand<'a>(tokens: &mut &[&'a str], mut path: Vec<&'a str>, paths: &mut Vec<Vec<&'a str>>) {
    while let Some(&token) = tokens.split_off_first() {
        if token == "{" && !path.is_empty() {
            while tokens.first().is_some_and(|next| *next != "}") {
                match tokens[0] {
                    "," => *tokens = &tokens[1..],
                    "as" => *tokens = &tokens[2..],
                    _ => expand(tokens, path.clone(), paths),
                }
            }
            *tokens = tokens.get(1..).unwrap_or_default();
            return;
        }
        path.push(token);
        if tokens.first() != Some(&"::") || !token.starts_with(char::is_alphabetic) {
            break;
        }
        tokens.split_off_first();
    }
    paths.push(path);
}

/// Every path that a file names. Those within the crate begin with `crate`.
fn paths((name, text): &Source) -> Vec<Vec<&str>> {
    let module: Vec<_> = name.trim_end_matches(".rs").trim_end_matches("/mod").split('/').collect();
    let (tokens, mut paths) = (tokens(text), Vec::new());
    let mut rest = &tokens[..];
    while !rest.is_empty() {
        expand(&mut rest, Vec::new(), &mut paths);
    }
    for path in &mut paths {
        let ups = path.iter().take_while(|part| **part == "super").count();
        if ups > 0 || path.len() > 1 && path[0] == "self" {
            *path = [&["crate"], &module[..module.len() - ups], &path[ups.max(1)..]].concat();
        }
    }
    paths
}

fn faults(sources: &[Source]) -> BTreeSet<String> {
    let rank = |layer: &str| LAYERS.iter().position(|own| *own == layer);
    let is_folder =
        |path: &str| sources.iter().any(|(name, _)| name.starts_with(&format!("{path}/")));
    let (mut faults, mut uses) = (BTreeSet::new(), BTreeSet::new());
    for source @ (name, _) in sources {
        let own: Vec<_> = name.trim_end_matches(".rs").split('/').collect();
        if ["lib", "main"].contains(&own[0]) || name.ends_with("/tests.rs") {
            continue;
        } else if rank(own[0]).is_none() {
            faults.insert(format!("{} is no layer", own[0]));
            continue;
        }
        for path in paths(source) {
            let whole = path.join("::");
            let is_under = |top: &str| whole == top || whole.starts_with(&format!("{top}::"));
            if rank(own[0]) >= rank(FIRST_PURE)
                && IMPURE.split(' ').any(is_under)
                && !is_under(PURE)
            {
                faults.insert(format!("{name} uses {whole}"));
            }
            let ["crate", target @ ..] = &path[..] else { continue };
            let Some(&layer) = target.first() else { continue };
            if rank(layer) < rank(own[0])
                || own[0] == "client" && !FOR_CLIENT.contains(&layer)
                || layer == "sim" && !FOR_SIM.iter().any(|folder| name.starts_with(folder))
            {
                faults.insert(format!("{name} imports {layer}"));
            }
            // Where the two paths part, one folder uses its sibling.
            if let Some(at @ 1..) = own.iter().zip(target).position(|(own, other)| own != other) {
                let pair = [own[..=at].join("/"), target[..=at].join("/")];
                uses.extend(pair.iter().all(|path| is_folder(path)).then_some(pair));
            }
        }
    }
    // Only the uses that lie on a cycle, or between two, outlast this.
    loop {
        let before = uses.clone();
        uses.retain(|[from, to]| {
            before.iter().any(|[next, _]| next == to) && before.iter().any(|[_, last]| last == from)
        });
        if uses == before {
            faults.extend(uses.iter().map(|[from, to]| format!("{from} uses {to} in a cycle")));
            return faults;
        }
    }
}

#[test]
fn the_source_keeps_to_its_layers() {
    let (top, mut sources) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Vec::new());
    read_sources(&top, &top, &mut sources);
    assert!(sources.len() > 100);
    let faults = faults(&sources);
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn each_kind_of_fault_is_found() {
    let sources = [
        ("sched/up.rs", "use crate::{units::{A, B}, task::Task};"),
        ("sched/deep/up.rs", "fn f() { super::super::super::volume::f() }"),
        ("client/mod.rs", "use crate::protocol::A; use crate::engine::B;"),
        ("daemon/mod.rs", "use crate::sim::Disk; use std::fs;"),
        ("volume/clock.rs", "use std::{time::{Duration, Instant as Now}, fs as files};"),
        ("task/io.rs", "use rustix::io::Errno; fn f() { println!(\"\\\"\"); rustix::fs::sync() }"),
        ("service/a/mod.rs", "use super::b::B;"),
        ("service/b/mod.rs", "use crate::service::a::A; use super::c::C;"),
        ("service/c/mod.rs", "use super::Service;"),
        ("extra/mod.rs", ""),
        (
            "drive/fine.rs",
            "// std::fs\nconst A: &str = \"crate::cli\";\n#[cfg(test)]\nmod tests { use crate::sim; }",
        ),
    ];
    let expected = [
        "client/mod.rs imports engine",
        "daemon/mod.rs imports sim",
        "extra is no layer",
        "sched/deep/up.rs imports volume",
        "sched/up.rs imports task",
        "service/a uses service/b in a cycle",
        "service/b uses service/a in a cycle",
        "task/io.rs uses println!",
        "task/io.rs uses rustix::fs::sync",
        "volume/clock.rs uses std::fs",
        "volume/clock.rs uses std::time::Instant",
    ];
    let found = faults(&sources.map(|(name, text)| (name.into(), text.into())));
    assert_eq!(Vec::from_iter(found), expected);
}
