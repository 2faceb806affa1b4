//! The one reader of CSV files, as people and spreadsheets save them.

use std::path::Path;

use sigrelay_wire::Digits;

use crate::mistake::{MOST_MISTAKES, suggest};
use crate::{Mistake, Mistakes, text};

/// A problem and its mend.
pub(crate) type Flaw<T = String> = (T, T);

/// How far down the header may be, below a title or notes.
const HEADER_SEARCH: usize = 50;

/// Reads a digit prefix; `*` matches every number.
pub(crate) fn prefix(text: &str) -> Result<Digits, Flaw> {
    let bare = text.trim().trim_start_matches('+');
    let digits = if bare == "*" {
        Ok(Digits::default())
    } else {
        bare.replace(char::is_whitespace, "").parse()
    };
    match digits {
        Ok(digits) if !bare.is_empty() => Ok(digits),
        Ok(_) => Err(("the prefix is empty".into(), "write digits, or * for every number".into())),
        Err(_) if bare.contains(['.', ',', '+']) => Err((
            format!("{text:?} looks like a number that a spreadsheet has rounded or formatted"),
            "format the column as text, and enter the digits again".into(),
        )),
        Err(why) => Err((
            format!("{text:?} is not a prefix: {why}"),
            format!("write up to {} digits", Digits::MAX),
        )),
    }
}

/// Its text is empty if the file has no such column.
#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    column: &'static str,
    pub(crate) text: &'a str,
}

impl Cell<'_> {
    pub(crate) fn prefix(self) -> Result<Digits, Flaw> {
        prefix(self.text)
    }

    fn optional<T>(
        self,
        value: Option<T>,
        mend: impl FnOnce() -> String,
    ) -> Result<Option<T>, Flaw> {
        if value.is_some() || self.text.is_empty() {
            return Ok(value);
        }
        Err((format!("{:?} is not a value of `{}`", self.text, self.column), mend()))
    }

    pub(crate) fn number(self, most: u8) -> Result<Option<u8>, Flaw> {
        // A column with empty cells comes out of some tools as decimals.
        let whole = self.text.strip_suffix(".0").unwrap_or(self.text);
        let number = whole.parse().ok().filter(|&number| number <= most);
        self.optional(number, || format!("write a number from 0 to {most}"))
    }

    /// No further from zero than `most`. A decimal comma will do.
    pub(crate) fn decimal(self, most: f32) -> Result<Option<f32>, Flaw> {
        let number =
            self.text.replace(',', ".").parse().ok().filter(|number: &f32| number.abs() <= most);
        self.optional(number, || format!("write a number within {most} of zero"))
    }

    pub(crate) fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Result<Option<T>, Flaw> {
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(self.text));
        self.optional(found.map(|&(_, value)| value), || {
            suggest(self.text, choices.iter().map(|&(name, _)| name))
        })
    }
}

/// A cell without its spaces, or the marks that make a spreadsheet keep it as text.
fn clean(cell: &str) -> &str {
    cell.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '"' | '\'' | '=' | '\u{feff}' | '\u{200b}')
    })
}

fn is_named(cell: &str, column: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|c| c.is_alphanumeric()).map(|c| c.to_ascii_lowercase())
    }
    letters(cell).eq(letters(column))
}

/// Where the header's line starts, and what separates its cells.
fn find_header(text: &str, needed: &[&str]) -> Option<(usize, u8)> {
    let mut start = 0;
    text.split_inclusive('\n').take(HEADER_SEARCH).find_map(|line| {
        start += line.len();
        let has_all = |&separator: &u8| {
            needed
                .iter()
                .all(|column| line.split(char::from(separator)).any(|cell| is_named(cell, column)))
        };
        Some((start - line.len(), b",;\t|".iter().copied().find(has_all)?))
    })
}

/// The place of each column in the header. Other columns are the user's own, unless one looks like
/// a slip of the pen.
fn find_columns<const N: usize>(
    header: &csv::StringRecord,
    columns: [&str; N],
) -> Result<[Option<usize>; N], Flaw> {
    let mut places = [None; N];
    for (place, cell) in header.iter().map(clean).enumerate() {
        let resembles = |column: &&&str| {
            // A user's own `set_id` is two letters from `set_tt`.
            let slips = if column.starts_with("set_") { 1 } else { 2 };
            column.len() > 3 && strsim::osa_distance(&cell.to_lowercase(), column) <= slips
        };
        match columns.iter().position(|column| is_named(cell, column)) {
            Some(at) if places[at].replace(place).is_some() => {
                return Err((
                    format!("there are two columns called {cell:?}"),
                    "remove one".into(),
                ));
            }
            None if let Some(column) = columns.iter().find(resembles) => {
                return Err((
                    format!("no column is called {cell:?}"),
                    format!("did you mean {column:?}?"),
                ));
            }
            _ => {}
        }
    }
    Ok(places)
}

/// Gives `row` the cells of each row, in the order of `columns`. The first `needed` must exist.
pub(crate) fn read<const N: usize>(
    path: &Path,
    columns: [&'static str; N],
    needed: usize,
    mut row: impl FnMut([Cell<'_>; N]) -> Result<(), Flaw>,
) -> Result<(), Mistakes> {
    let text = text::read(path)?;
    let mistake = |at: usize, (problem, mend): Flaw| {
        let at =
            at + text.get(at..).map_or(0, |rest| rest.len() - rest.trim_start_matches('\n').len());
        Mistake::of_file(path, problem, mend).at(&text, at..text.len())
    };
    let Some((start, separator)) = find_header(&text, &columns[..needed]) else {
        let mend = format!("start the file with a line such as {}", columns[..needed].join(","));
        return Err(mistake(0, ("no header names the columns".into(), mend)).into());
    };
    let mut builder = csv::ReaderBuilder::new();
    let mut reader = builder
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(&text.as_bytes()[start..]);
    let (mut record, mut layout, mut mistakes) = (csv::StringRecord::new(), None, Vec::new());
    // The input is valid text in memory, and rows may have any length, so reading cannot fail.
    while mistakes.len() < MOST_MISTAKES && reader.read_record(&mut record).unwrap_or(false) {
        let at = start + record.position().map_or(0, |position| position.byte() as usize);
        let Some((places, width)) = layout else {
            layout = Some((
                find_columns(&record, columns).map_err(|flaw| mistake(at, flaw))?,
                record.len(),
            ));
            continue;
        };
        let cell = |at: usize| Cell {
            column: columns[at],
            text: places[at].and_then(|at| record.get(at)).map_or("", clean),
        };
        let cells: [Cell<'_>; N] = std::array::from_fn(cell);
        let is_blank = |cell: &str| clean(cell).is_empty();
        // A quote that is never closed takes in every line after it.
        let unclosed = || {
            let raw = text.get(at..start + reader.position().byte() as usize).unwrap_or_default();
            record.as_slice().contains('\n') && raw.matches('"').count() % 2 == 1
        };
        let result = if unclosed() {
            Err(("a quotation mark is never closed".into(), "close it, or remove it".into()))
        } else if record.iter().all(is_blank)
            || clean(&record[0]).starts_with('#')
            || is_named(cells[0].text, columns[0])
        {
            Ok(())
        } else if record.iter().skip(width).all(is_blank) {
            row(cells)
        } else {
            Err((
                "this row has more cells than the header".into(),
                "put quotes around a cell that holds the separator".into(),
            ))
        };
        mistakes.extend(result.err().map(|flaw| mistake(at, flaw)));
    }
    if mistakes.is_empty() { Ok(()) } else { Err(Mistakes(mistakes)) }
}

/// The `prefix` column of a CSV file.
pub fn read_prefixes(path: &Path) -> Result<Vec<Digits>, Mistakes> {
    let mut prefixes = Vec::new();
    read(path, ["prefix"], 1, |[cell]| cell.prefix().map(|prefix| prefixes.push(prefix)))?;
    Ok(prefixes)
}
