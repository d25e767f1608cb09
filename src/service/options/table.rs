//! The table of lullfs's own options, and the help and the manual that are made from it.

use std::ffi::OsStr;
use std::sync::LazyLock;

use super::{Options, Usage, general, refusal, split_option};

pub(super) static TABLE: LazyLock<Vec<Row>> =
    LazyLock::new(|| general::rows().chain(crate::service::rows()).collect());

/// What follows an option's `=`, if it has one.
pub type Value<'a> = Option<&'a OsStr>;
/// A parsed value, and the place where it goes.
pub(super) type Change = Box<dyn Fn(&mut Options)>;
type Parser = Box<dyn Fn(Value) -> Result<Change, String> + Send + Sync>;

pub struct Row {
    /// The name, with its default or its choices.
    form: &'static str,
    help: &'static str,
    note: &'static str,
    parser: Parser,
    pub(super) needs_value: bool,
    pub(super) is_path: bool,
    /// None if it is fixed when mounting.
    pub(super) show: Option<fn(&Options) -> String>,
}

impl Row {
    /// An option that is fixed when mounting. An error of `parse` says what to write instead.
    pub fn new<Parsed: Clone + 'static>(
        (form, help): (&'static str, &'static str),
        parse: impl Fn(Value) -> Result<Parsed, String> + Send + Sync + 'static,
        put: fn(&mut Options, Parsed),
    ) -> Self {
        let parser: Parser = Box::new(move |value| {
            let parsed = parse(value)?;
            Ok(Box::new(move |options| put(options, parsed.clone())))
        });
        Self { form, help, note: "", parser, needs_value: false, is_path: false, show: None }
    }

    /// The same for a value that is text.
    pub fn text<Parsed: Clone + 'static>(
        words: (&'static str, &'static str),
        parse: fn(&str) -> Result<Parsed, String>,
        put: fn(&mut Options, Parsed),
    ) -> Self {
        Self::new(words, move |value| parse(&value.unwrap_or_default().to_string_lossy()), put)
    }

    /// Lets `set` change it, and has the status list it as `show` writes it.
    pub fn changeable(self, show: fn(&Options) -> String) -> Self {
        Self { show: Some(show), ..self }
    }

    /// Has `set` make its value absolute, unless that is `on` or `off`.
    pub fn path(self) -> Self {
        Self { is_path: true, ..self }
    }

    /// Adds a sentence to its entry in the manual.
    pub fn note(self, note: &'static str) -> Self {
        Self { note, ..self }
    }

    pub fn name(&self) -> &'static str {
        self.form.split(['=', '[']).next().unwrap_or_default()
    }

    pub(super) fn of(option: &OsStr) -> Option<&'static Self> {
        TABLE.iter().find(|row| split_option(option).0 == row.name())
    }

    pub(super) fn parse(&self, option: &OsStr) -> Result<Change, Usage> {
        let (name, value) = (self.name(), split_option(option).1);
        if self.needs_value && value.is_none_or(OsStr::is_empty) {
            return Err(Usage(format!("the option {name} needs a value; write {name}=VALUE")));
        }
        (self.parser)(value).map_err(|reason| refusal(option, &reason))
    }
}

/// For `--help`.
pub fn help() -> String {
    let rows = TABLE.iter().map(|row| format!("  {:18} {}\n", row.form, row.help));
    format!(
        "Options for -o (`lullfs set` changes the first seven, and those of the scan):\n{}\
         Every other option of a mount goes to its file system.",
        String::from_iter(rows)
    )
}

/// The entries under OPTIONS in mount.lullfs(8).
pub fn manual() -> String {
    let entry = |row: &Row| {
        let live = row.show.map_or("", |_| "`lullfs set` changes it.");
        let words = [&format!("{}.", row.help), row.note, live];
        let lines = words.iter().filter(|line| !line.is_empty()).map(|line| format!("{line}\n"));
        format!(".TP\n.B {}\n{}", row.form, String::from_iter(lines))
    };
    // Commands stand between backquotes, and are set in bold.
    let text = String::from_iter(TABLE.iter().map(entry)).replace('-', "\\-");
    text.split('`')
        .zip(["", "\\fB"].into_iter().chain(["\\fP", "\\fB"].into_iter().cycle()))
        .flat_map(|(part, font)| [font, part])
        .collect()
}
