//! Reads YARA rules from a file or a folder, however they were saved, and compiles them.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Result, anyhow, bail, ensure};
use boreal::{Compiler, Scanner};

use crate::host::stamp::digest;
use crate::text::{cause, shown, unicode};

const ENDINGS: [&str; 5] = ["yar", "yara", "yr", "rule", "rules"];
const FILE_LIMIT: u64 = 64 << 20;
const NAME_LIMIT: usize = 100_000;
/// Of folders, and of includes.
const DEPTH_LIMIT: usize = 16;

pub struct Rules {
    pub scanner: Scanner,
    /// Of all their text.
    pub digest: u64,
    pub included: Vec<PathBuf>,
}

/// What has been read so far.
#[derive(Default)]
struct Sources {
    /// The includes that are being compiled, each as it was written and as it was found.
    open: Vec<(PathBuf, PathBuf)>,
    included: Vec<PathBuf>,
    digests: Vec<[u8; 8]>,
}

/// The rule files that `top` stands for, in a fixed order.
pub fn files(top: &Path) -> Result<Vec<PathBuf>> {
    let failed = |path: &Path, error: io::Error| anyhow!("{}: {}", shown(path), cause(error));
    if !top.metadata().map_err(|error: io::Error| failed(top, error))?.is_dir() {
        return Ok(vec![top.to_owned()]);
    }
    let (mut folders, mut files, mut names) = (vec![(top.to_owned(), 0)], Vec::new(), 0);
    while let Some((folder, depth)) = folders.pop() {
        ensure!(depth <= DEPTH_LIMIT, "{} lies over {DEPTH_LIMIT} folders deep", shown(&folder));
        for entry in fs::read_dir(&folder).map_err(|error| failed(&folder, error))? {
            let entry = entry.map_err(|error| failed(&folder, error))?;
            let (path, is_hidden) = (entry.path(), entry.file_name().as_bytes().starts_with(b"."));
            names += 1;
            ensure!(names <= NAME_LIMIT, "{} holds over {NAME_LIMIT} names", shown(top));
            let ending = path.extension().unwrap_or_default();
            if !is_hidden && path.is_dir() {
                folders.push((path, depth + 1));
            } else if !is_hidden && ENDINGS.iter().any(|known| ending.eq_ignore_ascii_case(known)) {
                files.push(path);
            }
        }
    }
    ensure!(!files.is_empty(), "{} holds no file that ends in .yar or .yara", shown(top));
    files.sort();
    Ok(files)
}

/// A digest that changes when one of `files` does, made without reading them.
pub fn outline<'a>(files: impl IntoIterator<Item = &'a PathBuf>) -> u64 {
    digest(files.into_iter().map(|path| {
        let facts = |at: fs::Metadata| (at.ino(), at.len(), at.ctime(), at.ctime_nsec());
        format!("{path:?} {:?}", path.metadata().ok().map(facts))
    }))
}

/// Each file has a namespace of its own, unless the files only compile together.
pub fn compile(top: &Path) -> Result<Rules> {
    let files = files(top)?;
    let rules = match compile_files(&files, true) {
        Err(apart) if files.len() > 1 => compile_files(&files, false)
            .map_err(|together| if together.0 > apart.0 { together } else { apart }),
        apart => apart,
    };
    let rules = rules.map_err(|(_, error)| error)?;
    ensure!(rules.scanner.rules().next().is_some(), "{} holds no rule", shown(top));
    Ok(rules)
}

/// A failure comes with the number of the file at fault.
fn compile_files(files: &[PathBuf], apart: bool) -> Result<Rules, (usize, anyhow::Error)> {
    let (mut compiler, shared) = (Compiler::new(), Arc::new(Mutex::new(Sources::default())));
    let (sources, for_includes) = (|| shared.lock().expect("there is one thread"), shared.clone());
    compiler.set_include_callback(move |name, within, _| {
        let mut sources = for_includes.lock().expect("there is one thread");
        sources.include(name.as_ref(), within).map_err(io::Error::other)
    });
    for (index, path) in files.iter().enumerate() {
        sources().open = vec![(PathBuf::new(), path.clone())];
        let text = sources().read(path);
        let text = text.map_err(|error| (index, anyhow!("{}: {error}", shown(path))))?;
        let namespace = if apart { index } else { 0 }.to_string();
        if let Err(error) = compiler.add_rules_str_in_namespace(text, namespace) {
            let name = error.path.as_ref().map_or("mem".into(), |path| path.display().to_string());
            let (file, said) = (sources().return_to(error.path.as_deref()), error.to_string());
            let said = said.strip_prefix(&name).map_or(format!(": {said}"), String::from);
            let at = error.to_diagnostic().labels.first().map(|label| label.range.start);
            let text = sources().read(&file).unwrap_or_default();
            // Text from a web page or a word processor has characters that only look right.
            let found = at.and_then(|at| text.get(at..)?.chars().next());
            let odd =
                found.filter(|found| !found.is_ascii_graphic() && !found.is_ascii_whitespace());
            let hint =
                odd.map(|odd| format!(" at the character U+{:04X}; retype it", u32::from(odd)));
            let said = shown(said.replace(" error:", "")) + &hint.unwrap_or_default();
            return Err((index, anyhow!("{}{said}", shown(file))));
        }
    }
    let Sources { included, digests, .. } = std::mem::take(&mut *sources());
    Ok(Rules { scanner: compiler.finalize(), digest: digest(digests).max(1), included })
}

impl Sources {
    /// Goes back to the file that was included as `name`, or to the first, and returns its path.
    fn return_to(&mut self, name: Option<&Path>) -> PathBuf {
        let place = self.open.iter().rposition(|(written, _)| Some(&**written) == name);
        self.open.truncate(place.unwrap_or(0) + 1);
        self.open.last().map(|(_, found)| found.clone()).unwrap_or_default()
    }

    fn include(&mut self, name: &Path, within: Option<&Path>) -> Result<String> {
        let path = self.return_to(within).with_file_name("").join(name);
        ensure!(self.open.len() <= DEPTH_LIMIT, "includes nest over {DEPTH_LIMIT} deep, or loop");
        ensure!(self.included.len() < NAME_LIMIT, "there are over {NAME_LIMIT} includes");
        let text = self.read(&path)?;
        self.open.push((name.to_owned(), path.clone()));
        self.included.push(path);
        Ok(text)
    }

    fn read(&mut self, path: &Path) -> Result<String> {
        let failed = |error: io::Error| anyhow!(cause(error));
        let found = path.metadata().map_err(failed)?;
        ensure!(found.is_file(), "it is not a regular file");
        ensure!(found.len() <= FILE_LIMIT, "it is over {} MiB; split it", FILE_LIMIT >> 20);
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(FILE_LIMIT).read_to_end(&mut bytes))
            .map_err(failed)?;
        let text = decode(&bytes)?;
        self.digests.push(digest([&text]).to_le_bytes());
        Ok(text)
    }
}

/// Bytes that are not UTF-8 become escapes. In a pattern they then match themselves, as in YARA.
fn decode(bytes: &[u8]) -> Result<String> {
    let wide = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| anyhow!("it is not text; save it as UTF-8"))
    };
    let text = match bytes {
        [b'Y', b'A', b'R', b'A', ..] => bail!("it holds compiled rules; give their source instead"),
        [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] => bail!("it is an archive; unpack it first"),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("it is UTF-32; save it as UTF-8"),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => wide(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => wide(bytes, u16::from_be_bytes)?,
        _ => unicode(std::ffi::OsStr::from_bytes(bytes)),
    };
    // Files that were joined have a mark at the start of each.
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n");
    // The parser takes a comment for one only if its line is ended.
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches(['\0', '\x1a']).to_owned() + "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    const RULE: &str = "// caf\u{e9}\nrule A { strings: $a = \"needle\" condition: $a }\n";

    fn compiled(files: &[(&str, &[u8])], top: &str) -> Result<Rules, String> {
        let folder = tempfile::tempdir().unwrap();
        for (name, bytes) in files {
            fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
            fs::write(folder.path().join(name), bytes).unwrap();
        }
        let prefix = format!("{}/", folder.path().display());
        compile(&folder.path().join(top)).map_err(|error| error.to_string().replace(&prefix, ""))
    }

    fn matches(rules: &Rules, data: &[u8]) -> Vec<String> {
        rules.scanner.scan_mem(data).unwrap().rules.iter().map(|rule| rule.name.into()).collect()
    }

    #[test]
    fn a_rule_means_the_same_however_it_was_saved() {
        let wide =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        let forms: [Vec<u8>; 7] = [
            format!("\u{feff}{RULE}").into(),
            RULE.replace('\n', "\r\n").into(),
            RULE.replace('\n', "\r").into(),
            format!("{RULE}\x1a").into(),
            RULE.chars().map(|latin| latin as u8).collect(),
            wide(&format!("\u{feff}{RULE}"), u16::to_le_bytes),
            wide(RULE, u16::to_be_bytes),
        ];
        for form in forms {
            assert_eq!(matches(&compiled(&[("a", &form)], "a").unwrap(), b"a needle"), ["A"]);
        }
    }

    #[test]
    fn includes_are_found_beside_the_file_that_names_them_and_blamed_by_line() {
        let index: (_, &[u8]) = ("index.yar", b"include \"sub/a\"\ninclude \"c\"");
        let (a, c): ((_, &[u8]), (_, &[u8])) =
            (("sub/a", b"include \"b\""), ("c", b"rule C { condition: A }"));
        let rules = compiled(&[index, a, ("sub/b", RULE.as_bytes()), c], "").unwrap();
        assert_eq!(matches(&rules, b"needle"), ["A", "C"]);
        let error = compiled(&[index, a, ("sub/b", b"\n\nrule {"), c], "").err().unwrap();
        assert!(error.starts_with("sub/b:3:"), "{error}");
        let error = compiled(&[index, a, ("sub/b", b"include \"a\""), c], "").err().unwrap();
        assert!(error.contains("loop"), "{error}");
        let error = compiled(&[("a", "rule A {\n\u{a0}condition: true }".as_bytes())], "a").err();
        assert_eq!(error.unwrap(), "a:2:1: syntax error at the character U+00A0; retype it");
    }

    #[test]
    fn files_in_a_folder_may_repeat_a_name_or_lean_on_each_other() {
        let first = ("r/1.yar", RULE.as_bytes());
        assert!(compiled(&[first, ("r/2.YARA", RULE.as_bytes()), ("r/README", b"{")], "r").is_ok());
        let rules = compiled(&[first, ("r/2.yar", b"rule B { condition: A }")], "r").unwrap();
        assert_eq!(matches(&rules, b"needle"), ["A", "B"]);
        assert!(compiled(&[("a", b"// nothing")], "a").err().unwrap().contains("no rule"));
    }
}
