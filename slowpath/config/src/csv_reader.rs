//! The CSV reader. It accepts files as people and spreadsheets save them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use csv_core::ReadRecordResult;
use sigrelay_wire::Digits;

use crate::mistake::{MOST_MISTAKES, suggest};
use crate::text::{self, Lines};
use crate::{Mistake, Mistakes};

/// A problem and its fix.
pub(crate) type Flaw<T = String> = (T, T);

/// How many rows down the header may be, below a heading or notes.
const HEADER_SEARCH: usize = 50;
/// A row of more lines than this has a quotation mark that is never closed.
const TALLEST_ROW: usize = 1000;

/// Whether a spreadsheet has reformatted these digits as a quantity, such as `9.99E+11`.
pub(crate) fn is_mangled(text: &str) -> bool {
    text.trim().trim_start_matches('+').contains(['.', ',', '+'])
}

fn mangled(text: &str) -> Flaw {
    (
        format!("{text:?} looks like a number that a spreadsheet has rounded or formatted"),
        "format the column as text, and enter the digits again".into(),
    )
}

/// Reads a digit prefix; `*` matches every number.
pub(crate) fn prefix(text: &str) -> Result<Digits, Flaw> {
    let bare = text.trim().trim_start_matches('+');
    let digits = if bare == "*" {
        Ok(Digits::default())
    } else {
        Digits::from_chars(bare.chars().filter(|c| !c.is_whitespace()))
    };
    match digits {
        Ok(digits) if !bare.is_empty() => Ok(digits),
        Ok(_) => Err(("the prefix is empty".into(), "write digits, or * for every number".into())),
        Err(_) if is_mangled(text) => Err(mangled(text)),
        Err(why) => Err((
            format!("{text:?} is not a prefix: {why}"),
            format!("write up to {} digits", Digits::MAX),
        )),
    }
}

/// One cell of a row. Its text is empty if the file has no such column.
#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    column: &'static str,
    pub(crate) text: &'a str,
    /// Where its row starts.
    pub(crate) line: usize,
}

impl Cell<'_> {
    pub(crate) fn prefix(self) -> Result<Digits, Flaw> {
        prefix(self.text)
    }

    fn optional<T>(
        self,
        value: Option<T>,
        fix: impl FnOnce() -> String,
    ) -> Result<Option<T>, Flaw> {
        if value.is_some() || self.text.is_empty() {
            return Ok(value);
        }
        Err((format!("{:?} is not a value of `{}`", self.text, self.column), fix()))
    }

    pub(crate) fn number(self, most: u8) -> Result<Option<u8>, Flaw> {
        // Some tools write whole numbers as decimals if their column has empty cells.
        let whole = self.text.strip_suffix(".0").unwrap_or(self.text);
        let number = whole.parse().ok().filter(|&number| number <= most);
        self.optional(number, || format!("write a number from 0 to {most}"))
    }

    /// Reads a number between `-most` and `most`. A decimal comma is accepted.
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

/// What separates the cells of a line, if it is the header.
fn separator_of(line: &str, needed: &[&str]) -> Option<u8> {
    b",;\t|".iter().copied().find(|&separator| {
        let cells = line.split(char::from(separator));
        needed.iter().all(|column| cells.clone().any(|cell| is_named(cell, column)))
    })
}

/// One row, which is collected line by line.
struct Row {
    reader: csv_core::Reader,
    separator: u8,
    /// The row as it is in the file.
    text: String,
    lines: usize,
    is_whole: bool,
    /// Its cells one after another, and where each ends.
    cells: (Vec<u8>, usize),
    ends: (Vec<usize>, usize),
}

impl Row {
    fn new(separator: u8) -> Self {
        let reader = csv_core::ReaderBuilder::new().delimiter(separator).build();
        Self {
            reader,
            separator,
            text: String::new(),
            lines: 0,
            is_whole: true,
            cells: (Vec::new(), 0),
            ends: (Vec::new(), 0),
        }
    }

    /// Adds a line. If the row was already complete, the line begins a new row.
    fn take(&mut self, line: &str) {
        if self.is_whole {
            self.text.clear();
            (self.lines, self.cells.1, self.ends.1) = (0, 0, 0);
        }
        let (start, (cells, filled), (ends, count)) =
            (self.text.len(), &mut self.cells, &mut self.ends);
        self.text.extend([line, "\n"]);
        cells.resize(cells.len().max(self.text.len()), 0);
        ends.resize(ends.len().max(self.text.len()), 0);
        let (result, _, written, ended) = self.reader.read_record(
            &self.text.as_bytes()[start..],
            &mut cells[*filled..],
            &mut ends[*count..],
        );
        (*filled, *count, self.lines) = (*filled + written, *count + ended, self.lines + 1);
        self.is_whole = result == ReadRecordResult::Record || self.text == "\n";
    }

    /// Whether a quote was left open, which would swallow the following lines up to the next quote.
    fn has_open_quote(&self) -> bool {
        // What follows a closing quote is the end of its cell, or a doubled quote.
        let ends_cell = |rest: &str| {
            rest.is_empty()
                || rest.trim_start_matches(' ').starts_with(['\n', self.separator.into()])
        };
        let parts = self.text.split('"');
        !self.is_whole
            || self.lines > 1
                && (parts.clone().count().is_multiple_of(2)
                    || !parts.step_by(2).skip(1).all(ends_cell))
    }

    fn cells(&self) -> impl Iterator<Item = &str> + Clone {
        let all = str::from_utf8(&self.cells.0[..self.cells.1]).unwrap_or_default();
        let ends = self.ends.0[..self.ends.1].iter();
        ends.scan(0, move |start, &end| all.get(std::mem::replace(start, end)..end)).map(clean)
    }
}

/// Finds the index of each column in the header. Unknown columns are ignored, unless one looks like
/// a misspelling of a known one.
fn find_columns<const N: usize>(
    header: &Row,
    columns: [&str; N],
) -> Result<[Option<usize>; N], Flaw> {
    let mut places = [None; N];
    for (place, cell) in header.cells().enumerate() {
        let resembles = |column: &&&str| {
            // A user's own `set_id` is two letters from `set_tt`, and `active` from `action`.
            let slips = if column.len() < 7 || column.starts_with("set_") { 1 } else { 2 };
            let ends_range = |word| {
                [[columns[0], word], [word, columns[0]]]
                    .iter()
                    .any(|name| is_named(cell, &name.concat()))
            };
            column.len() > 3 && strsim::osa_distance(&cell.to_lowercase(), column) <= slips
                || **column == "range_end" && ["end", "last", "to"].into_iter().any(ends_range)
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

/// A row whose first cell begins with `#` is a comment, unless the cell may be a spreadsheet's
/// error value or a serial number.
fn check_comment(row: &Row, first: &str, is_known: bool) -> Result<(), Flaw> {
    const ERRORS: [&str; 7] = ["#N/A", "#VALUE!", "#REF!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"];
    let is_failure =
        ERRORS.contains(&first) || first.len() > 2 && first.trim_matches('#').is_empty();
    match row.cells().skip(1).any(|cell| !cell.is_empty()) {
        true if is_failure => Err((
            format!("{first:?} is what a spreadsheet shows for a value that it has lost"),
            "enter the value again".into(),
        )),
        true if !is_known && first[1..].starts_with(|c: char| c.is_ascii_digit()) => Err((
            format!("{first:?} makes this row a comment"),
            "remove the #, or if that is meant, put a space after it".into(),
        )),
        _ => Ok(()),
    }
}

/// A row's cells, unless it is blank, a comment, or the header again.
fn pick<'r, const N: usize>(
    row: &'r Row,
    line: usize,
    columns: [&'static str; N],
    (places, width): ([Option<usize>; N], usize),
) -> Result<Option<[Cell<'r>; N]>, Flaw> {
    let (mut cells, mut used) = (columns.map(|column| Cell { column, text: "", line }), 0);
    for (place, text) in row.cells().enumerate().filter(|(_, text)| !text.is_empty()) {
        if place == 0 && text.starts_with('#') {
            return check_comment(row, text, places.contains(&Some(0))).map(|()| None);
        }
        if let Some(at) = places.iter().position(|&its| its == Some(place)) {
            cells[at].text = text;
        }
        used = place + 1;
    }
    match used {
        _ if used == 0 || is_named(cells[0].text, columns[0]) => Ok(None),
        _ if used <= width => Ok(Some(cells)),
        _ if row.cells().any(|cell| cell.contains("E+")) => Err(mangled(row.text.trim())),
        _ => Err((
            "this row has more cells than the header".into(),
            "put quotes around a cell that holds the separator".into(),
        )),
    }
}

/// Gives `row` the cells of each row, in the order of `columns`. The first `needed` must exist.
pub(crate) fn read<const N: usize>(
    path: &Path,
    columns: [&'static str; N],
    needed: usize,
    row: impl FnMut([Cell<'_>; N]) -> Result<(), Flaw>,
) -> Result<(), Mistakes> {
    read_from(
        path,
        File::open(path).map_err(|cause| text::unreadable(path, &cause))?,
        columns,
        needed,
        row,
    )
}

/// Like [`read`], from a file that is already open.
pub(crate) fn read_from<const N: usize>(
    path: &Path,
    file: impl Read,
    columns: [&'static str; N],
    needed: usize,
    mut take: impl FnMut([Cell<'_>; N]) -> Result<(), Flaw>,
) -> Result<(), Mistakes> {
    let unreadable = |cause: io::Error| text::unreadable(path, &cause);
    let (mut lines, mut mistakes) = (Lines::new(file).map_err(unreadable)?, Vec::new());
    let mut row = loop {
        let is_too_far = lines.count == HEADER_SEARCH;
        let Some(line) = lines.next().map_err(unreadable)?.filter(|_| !is_too_far) else {
            let fix = format!("start the file with a line such as {}", columns[..needed].join(","));
            return Err(Mistake::on_line(path, 1, "no header names the columns", fix).into());
        };
        if let Some(mut row) = separator_of(&line, &columns[..needed]).map(Row::new) {
            row.take(&line);
            break row;
        }
    };
    let mut layout = None;
    while mistakes.len() < MOST_MISTAKES {
        while !row.is_whole
            && row.lines < TALLEST_ROW
            && let Some(line) = lines.next().map_err(unreadable)?
        {
            row.take(&line);
        }
        let line = lines.count + 1 - row.lines;
        let mistake =
            |(problem, fix): Flaw| Mistake::on_line(path, line, problem, fix).showing(&row.text);
        if row.has_open_quote() {
            mistakes.push(mistake((
                "a quotation mark is never closed".into(),
                "close it, or remove it".into(),
            )));
            break;
        }
        match layout {
            None => {
                layout = Some((find_columns(&row, columns).map_err(mistake)?, row.cells().count()))
            }
            Some(layout) => mistakes.extend(
                pick(&row, line, columns, layout)
                    .and_then(|cells| cells.map_or(Ok(()), &mut take))
                    .err()
                    .map(mistake),
            ),
        }
        let Some(line) = lines.next().map_err(unreadable)? else { break };
        row.take(&line);
    }
    if mistakes.is_empty() { Ok(()) } else { Err(Mistakes(mistakes)) }
}

/// The `prefix` column of a CSV file.
pub fn read_prefixes(path: &Path) -> Result<Vec<Digits>, Mistakes> {
    let mut prefixes = Vec::new();
    read(path, ["prefix"], 1, |[cell]| cell.prefix().map(|prefix| prefixes.push(prefix)))?;
    Ok(prefixes)
}
