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

/// Makes rows. Each is its form, its help, and its field of `Options` with the function that parses
/// it. One that `set` may change ends with its present value, as text.
macro_rules! table {
    ($options:ident: $($form:literal, $help:literal, $($field:ident).+ = $parse:expr $(, $show:expr)?;)*) => {
        vec![$(
            Row::new(($form, $help), $parse, |options, value| options.$($field).+ = value)
                $(.changeable(|$options| $show))?
        ),*]
    };
}
pub(crate) use table;

/// The parser of a value that is text.
pub fn text<Parsed>(
    parse: fn(&str) -> Result<Parsed, String>,
) -> impl Fn(Value) -> Result<Parsed, String> {
    move |value| parse(&value.unwrap_or_default().to_string_lossy())
}

pub struct Row {
    /// The name, with its default or its choices.
    form: &'static str,
    help: &'static str,
    parser: Parser,
    pub(super) needs_value: bool,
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
        Self { form, help, parser, needs_value: false, show: None }
    }

    /// Lets `set` change it, and has the status list it as `show` writes it.
    pub fn changeable(self, show: fn(&Options) -> String) -> Self {
        Self { show: Some(show), ..self }
    }

    /// Whether `set` must make its value absolute. The help writes such a value in these words.
    pub(super) fn takes_path(&self) -> bool {
        self.show.is_some() && ["=PATH", "=SOCKET"].iter().any(|word| self.form.contains(word))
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
        "Options for -o (`lullfs set` changes the first seven, learn, max_temperature and those of the scan):\n{}\
         Every other option of a mount goes to its file system.",
        String::from_iter(rows)
    )
}

/// The entries under OPTIONS in mount.lullfs(8).
pub fn manual() -> String {
    let entry = |row: &Row| {
        let changeable = row.show.map_or("", |_| "`lullfs set` changes it.\n");
        format!(".TP\n.B {}\n{}.\n{changeable}", row.form, row.help)
    };
    // Commands stand between backquotes, and are set in bold.
    let text = String::from_iter(TABLE.iter().map(entry)).replace('-', "\\-");
    let fonts = ["\\fB", "\\fP"].into_iter().cycle().take(text.matches('`').count());
    fonts.fold(text, |text, font| text.replacen('`', font, 1))
}
