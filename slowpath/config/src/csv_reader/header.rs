//! The header of a CSV file, and how it picks the cells of the other rows.

use super::Flaw;
use super::cell::{Cell, mangled};
use super::row::Row;

pub(super) const SEPARATORS: [u8; 4] = *b",;\t|";

/// The name that messages use, of a column that may have several.
pub(crate) fn name(column: &str) -> &str {
    column.split('|').next().unwrap_or_default()
}

fn is_named(cell: &str, column: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|c| c.is_alphanumeric()).map(|c| c.to_ascii_lowercase())
    }
    column.split('|').any(|name| letters(cell).eq(letters(name)))
}

/// What separates the cells of a line, if it is the header.
pub(super) fn separator_of(line: &str, needed: &[&str]) -> Option<u8> {
    SEPARATORS.into_iter().find(|&separator| {
        let cells = line.split(char::from(separator));
        needed.iter().all(|column| cells.clone().any(|cell| is_named(cell, column)))
    })
}

/// Refuses an unknown column that looks like a misspelling of a known one.
fn check_spelling(cell: &str, columns: &[&str]) -> Result<(), Flaw> {
    let resembles = |column: &&str| {
        // A user's own `set_id` is two letters from `set_tt`, and `active` from `action`.
        let slips = if column.len() < 7 || column.starts_with("set_") { 1 } else { 2 };
        let ends_range = |word| {
            [[columns[0], word], [word, columns[0]]]
                .iter()
                .any(|name| is_named(cell, &name.concat()))
        };
        column.len() > 3 && strsim::osa_distance(&cell.to_lowercase(), column) <= slips
            || *column == "range_end" && ["end", "last", "to"].into_iter().any(ends_range)
    };
    match columns.iter().map(|column| name(column)).find(resembles) {
        Some(column) => {
            Err((format!("no column is called {cell:?}"), format!("did you mean {column:?}?")))
        }
        None => Ok(()),
    }
}

/// Whether a column's other name is the user's own here: beside its first name, or `end` beside `start`.
fn yields(cell: &str, column: &str, header: &Row) -> bool {
    let has = |names: &str| header.cells().any(|other| is_named(other, names));
    !is_named(cell, name(column))
        && (has(name(column)) || is_named(cell, "end|last") && has("start|first|begin"))
}

/// What keeps a line from being the header, if it nearly is.
pub(super) fn near_miss(line: &str, columns: &[&str], needed: usize) -> Option<Flaw> {
    let separator =
        SEPARATORS.into_iter().rev().max_by_key(|&one| line.matches(char::from(one)).count())?;
    let mut row = Row::new(separator);
    row.take(line);
    let is_known = |cell: &&str| columns.iter().any(|column| is_named(cell, column));
    let mut unknown = row.cells().filter(|cell| !is_known(cell));
    let missing =
        columns[..needed].iter().find(|column| !row.cells().any(|cell| is_named(cell, column)))?;
    unknown.find_map(|cell| check_spelling(cell, &columns[..needed]).err()).or_else(|| {
        let missing = name(missing);
        row.cells().any(|cell| is_known(&cell)).then(|| {
            (
                format!("the header has no column {missing:?}"),
                format!("add it, or rename the column that holds it to {missing}"),
            )
        })
    })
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

pub(super) struct Header<const N: usize> {
    columns: [&'static str; N],
    /// For each cell of a row, its index in `columns`.
    meanings: Vec<Option<usize>>,
    /// The columns that are not read, by their places. One with no name is here once it has had a value.
    ignored: std::collections::BTreeMap<usize, String>,
}

impl<const N: usize> Header<N> {
    pub(super) fn new(row: &Row, columns: [&'static str; N]) -> Result<Self, Flaw> {
        let mut header = Self { columns, meanings: Vec::new(), ignored: Default::default() };
        for (place, cell) in row.cells().enumerate() {
            let known = columns.iter().position(|column| is_named(cell, column));
            let meaning = known.filter(|&at| !yields(cell, columns[at], row));
            match meaning {
                Some(at) if header.meanings.contains(&meaning) => {
                    return Err((
                        format!("there are two columns called {:?}", name(columns[at])),
                        "remove one".into(),
                    ));
                }
                None if !cell.is_empty() => {
                    known.map_or_else(|| check_spelling(cell, &columns), |_| Ok(()))?;
                    header.ignored.insert(place, format!("{cell:?}"));
                }
                _ => {}
            }
            header.meanings.push(meaning);
        }
        Ok(header)
    }

    /// The column of each cell of a row. One that is ignored has no name here.
    pub(super) fn names(&self) -> Vec<&'static str> {
        self.meanings.iter().map(|at| at.map_or("", |at| name(self.columns[at]))).collect()
    }

    /// The place of each column that is read, with its index in `columns`.
    fn known(&self) -> impl Iterator<Item = (usize, usize)> {
        self.meanings.iter().enumerate().filter_map(|(place, at)| Some((place, (*at)?)))
    }

    pub(super) fn ignored(&self) -> impl Iterator<Item = &str> {
        self.ignored.values().map(String::as_str)
    }

    /// A row's cells, unless it is blank, a comment, or the header again.
    pub(super) fn pick<'r>(
        &mut self,
        row: &'r Row,
        line: usize,
    ) -> Result<Option<[Cell<'r>; N]>, Flaw> {
        let (mut cells, mut used) = (self.columns.map(|column| Cell { column, text: "", line }), 0);
        for (place, text) in row.cells().enumerate().filter(|(_, text)| !text.is_empty()) {
            match self.meanings.get(place) {
                Some(meaning) if place == 0 && text.starts_with('#') => {
                    return check_comment(row, text, meaning.is_some()).map(|()| None);
                }
                Some(&Some(at)) => cells[at].text = text,
                Some(None) => {
                    _ = self
                        .ignored
                        .entry(place)
                        .or_insert_with(|| format!("{}, which has no name,", place + 1))
                }
                None => {}
            }
            used = place + 1;
        }
        match used {
            0 => Ok(None),
            _ if is_named(cells[0].text, self.columns[0]) => {
                match Self::new(row, self.columns)?.known().eq(self.known()) {
                    true => Ok(None),
                    false => Err((
                        "this header differs from the first".into(),
                        "give both parts the same columns, in the same order".into(),
                    )),
                }
            }
            _ if used <= self.meanings.len() => Ok(Some(cells)),
            _ if row.cells().any(|cell| cell.contains("E+")) => Err(mangled(row.text.trim())),
            _ => Err((
                "this row has more cells than the header".into(),
                "put quotes around a cell that holds the separator".into(),
            )),
        }
    }

    /// Whether a row above the header is data, and not a title. `is_taken` tries it as a row of the table.
    pub(super) fn is_data(
        &self,
        row: &Row,
        needed: usize,
        is_taken: impl FnOnce([Cell<'_>; N]) -> bool,
    ) -> bool {
        let mut cells = self.columns.map(|column| Cell { column, text: "", line: 0 });
        for (text, &at) in
            row.cells().zip(&self.meanings).filter_map(|(text, at)| Some((text, at.as_ref()?)))
        {
            cells[at].text = text;
        }
        let count =
            |test: fn(&Cell<'_>) -> bool| cells[..needed].iter().filter(|cell| test(cell)).count();
        !row.cells().next().is_some_and(|first| first.starts_with('#'))
            && (cells[0].has_digits_only()
                || count(|cell| cell.has_digits_only()) > 1
                || count(|cell| !cell.text.is_empty()) >= needed.min(2) && is_taken(cells))
    }
}
