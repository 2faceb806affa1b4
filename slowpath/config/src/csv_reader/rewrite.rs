//! Changes some rows of a CSV file, and leaves the others as they are written.

use std::collections::BTreeMap;
use std::path::Path;

use super::header::Header;
use super::row::Row;
use super::{complete, find_header};
use crate::Mistake;
use crate::text::{self, Lines};

/// Some cells of a row, each after the name of its column.
pub type Cells = Vec<(&'static str, String)>;

#[derive(Default)]
pub struct RowChanges {
    /// By the line that the row begins on. `None` removes it.
    pub changed: BTreeMap<usize, Option<Cells>>,
    pub added: Vec<Cells>,
}

fn line_of(separator: u8, cells: &[String]) -> String {
    let separator = char::from(separator);
    let quoted = |cell: &String| match cell.contains([separator, '"', '\n', '\r']) {
        true => format!("\"{}\"", cell.replace('"', "\"\"")),
        false => cell.clone(),
    };
    Vec::from_iter(cells.iter().map(quoted)).join(&separator.to_string()) + "\n"
}

/// Returns the new text, in UTF-8. It keeps the separator and CRLF, and gains the columns that it lacks.
pub(crate) fn rewrite<const N: usize>(
    path: &Path,
    columns: [&'static str; N],
    needed: usize,
    changes: &RowChanges,
) -> Result<String, Mistake> {
    let unreadable = |cause| text::unreadable(path, &cause);
    let old = std::fs::read(path).map_err(unreadable)?;
    let mut lines = Lines::new(&old[..]).map_err(unreadable)?;
    let (mut row, above) = find_header(path, &mut lines, &columns, needed)?;
    let line = complete(path, &mut row, &mut lines)?;
    let header = Header::new(&row, columns)
        .map_err(|(problem, fix)| Mistake::on_line(path, line, problem, fix))?;

    // A spreadsheet takes a file with no byte-order mark for 8-bit text.
    let is_plain = str::from_utf8(&old).is_ok_and(|text| !text.starts_with('\u{feff}'));
    let mut new = String::from(if is_plain { "" } else { "\u{feff}" });
    new.extend(above.iter().flat_map(|line| [line, "\n"]));
    let (mut names, separator) = (header.names(), row.separator);
    new += row.text.trim_end_matches('\n');
    for &(column, _) in changes.changed.values().flatten().chain(&changes.added).flatten() {
        if !names.contains(&column) {
            names.push(column);
            new += &format!("{}{column}", char::from(separator));
        }
    }
    new.push('\n');

    let filled = |old: Option<&Row>, given: &Cells| {
        let mut cells = Vec::from_iter(old.into_iter().flat_map(Row::cells).map(String::from));
        cells.resize(names.len(), String::new());
        for (cell, name) in cells.iter_mut().zip(&names) {
            given.iter().filter(|one| one.0 == *name).for_each(|one| cell.clone_from(&one.1));
        }
        line_of(separator, &cells)
    };
    while let Some(text) = lines.next().map_err(unreadable)? {
        row.take(&text);
        match changes.changed.get(&complete(path, &mut row, &mut lines)?) {
            None => new += &row.text,
            Some(cells) => new.extend(cells.iter().map(|cells| filled(Some(&row), cells))),
        }
    }
    new.extend(changes.added.iter().map(|cells| filled(None, cells)));
    Ok(if old.contains(&b'\r') { new.replace('\n', "\r\n") } else { new })
}
