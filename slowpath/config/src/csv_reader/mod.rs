//! The CSV reader. It accepts files as people and spreadsheets save them.

mod cell;
mod header;
mod rewrite;
mod row;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use sigrelay_wire::Digits;

pub(crate) use cell::{Cell, is_mangled, prefix};
use header::Header;
pub(crate) use header::name as column_name;
pub(crate) use rewrite::rewrite;
pub use rewrite::{Cells, RowChanges};
use row::Row;

use crate::mistake::MOST_MISTAKES;
use crate::text::{self, Lines};
use crate::{Mistake, Mistakes};

/// A problem and its fix.
pub(crate) type Flaw<T = String> = (T, T);

/// How many rows down the header may be, below a heading or notes.
const HEADER_SEARCH: usize = 50;
/// How much of a line above the header is looked at.
const LONGEST_TITLE: usize = 1 << 16;
/// A row of more lines than this has a quotation mark that is never closed.
const TALLEST_ROW: usize = 1000;

/// The column that makes a row a range.
pub(crate) const RANGE_END: &str = "range_end|end|last|range_to";

/// What is doubtful in a table that has been read, as sentences that follow its name.
pub type Doubts = Vec<String>;

/// Refuses the files that people take for CSV, by their first octets.
fn check_format(path: &Path, start: &[u8]) -> Result<(), Mistake> {
    let (what, fix) = match start {
        b"PK\x03\x04" => {
            ("a workbook (.xlsx or .ods) or a ZIP archive", "save the sheet as CSV, or unpack it")
        }
        b"\xd0\xcf\x11\xe0" => ("an Excel workbook (.xls)", "save the sheet as CSV"),
        [0x1f, 0x8b, ..] => ("compressed with gzip", "unpack it"),
        _ => return Ok(()),
    };
    Err(Mistake::of_file(path, format!("this is {what}, and not CSV"), fix))
}

/// Returns the header's row, and the lines above it.
fn find_header(
    path: &Path,
    lines: &mut Lines<'_>,
    columns: &[&str],
    needed: usize,
) -> Result<(Row, Vec<String>), Mistake> {
    let mut above = Vec::<String>::new();
    while above.len() < HEADER_SEARCH
        && let Some(line) = lines.next().map_err(|cause| text::unreadable(path, &cause))?
    {
        if let Some(mut row) = header::separator_of(&line, &columns[..needed]).map(Row::new) {
            row.take(&line);
            return Ok((row, above));
        }
        above.push(line[..line.floor_char_boundary(LONGEST_TITLE)].to_owned());
    }
    let near = above.iter().zip(1..).find_map(|(text, line)| {
        let (problem, fix) = header::near_miss(text, columns, needed)?;
        Some(Mistake::on_line(path, line, problem, fix).showing(text))
    });
    Err(near.unwrap_or_else(|| {
        let names = Vec::from_iter(columns[..needed].iter().map(|column| header::name(column)));
        let fix = format!(
            "start the file with a line such as {}; sorting may have moved it",
            names.join(",")
        );
        Mistake::on_line(path, 1, "no header names the columns", fix)
    }))
}

/// Gives `row` the cells of each row, in the order of `columns`. The first `needed` must exist. A
/// column may have several names, with `|` between them.
///
/// `row` is also tried on what lies above the header, so it must change nothing when it fails.
pub(crate) fn read<const N: usize>(
    path: &Path,
    columns: [&'static str; N],
    needed: usize,
    row: impl FnMut([Cell<'_>; N]) -> Result<(), Flaw>,
) -> Result<Doubts, Mistakes> {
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
    mut file: impl Read,
    columns: [&'static str; N],
    needed: usize,
    mut take: impl FnMut([Cell<'_>; N]) -> Result<(), Flaw>,
) -> Result<Doubts, Mistakes> {
    let (unreadable, mut start) = (|cause: io::Error| text::unreadable(path, &cause), Vec::new());
    file.by_ref().take(4).read_to_end(&mut start).map_err(unreadable)?;
    check_format(path, &start)?;
    let mut lines = Lines::new(start.chain(file)).map_err(unreadable)?;
    let (mut row, above) = find_header(path, &mut lines, &columns, needed)?;
    let mistake = |line, row: &Row, (problem, fix): Flaw| {
        Mistake::on_line(path, line, problem, fix).showing(&row.text)
    };

    let line = complete(path, &mut row, &mut lines)?;
    let mut header = Header::new(&row, columns).map_err(|flaw| mistake(line, &row, flaw))?;
    let mut doubts = Doubts::new();
    for (text, place) in above.iter().zip(1..) {
        let separators = header::SEPARATORS
            .into_iter()
            .filter(|&one| one == row.separator || text.contains(char::from(one)));
        for mut title in separators.map(Row::new) {
            title.take(text);
            if header.is_data(&title, needed, |cells| take(cells).is_ok()) {
                let problem =
                    format!("this row reads as data, and lies above the header on line {line}");
                let fix = "move the header above it; or if it is a title, begin it with #";
                return Err(mistake(place, &title, (problem, fix.into())).into());
            }
        }
        if text.trim_start().starts_with(|c: char| c.is_ascii_digit()) {
            doubts.push(format!("line {place} is above the header, and is skipped as a title"));
        }
    }

    let (mut mistakes, mut has_rows) = (Vec::new(), false);
    while mistakes.len() < MOST_MISTAKES
        && let Some(text) = lines.next().map_err(unreadable)?
    {
        row.take(&text);
        let Ok(line) = complete(path, &mut row, &mut lines).map_err(|one| mistakes.push(one))
        else {
            break;
        };
        let taken = header.pick(&row, line).and_then(|cells| {
            has_rows |= cells.is_some();
            cells.map_or(Ok(()), &mut take)
        });
        mistakes.extend(taken.err().map(|flaw| mistake(line, &row, flaw)));
    }
    if !mistakes.is_empty() {
        return Err(Mistakes(mistakes));
    }
    doubts.extend(header.ignored().map(|column| format!("column {column} is ignored")));
    doubts.extend((!has_rows).then(|| "the table has no rows".into()));
    Ok(doubts)
}

/// Adds lines to a row until it is whole. Returns the line that it begins on.
fn complete(path: &Path, row: &mut Row, lines: &mut Lines<'_>) -> Result<usize, Mistake> {
    while !row.is_whole
        && row.lines < TALLEST_ROW
        && let Some(line) = lines.next().map_err(|cause| text::unreadable(path, &cause))?
    {
        row.take(&line);
    }
    let line = lines.count + 1 - row.lines;
    if row.has_open_quote() {
        let open = Mistake::on_line(
            path,
            line,
            "a quotation mark is never closed",
            "close it, or remove it",
        );
        return Err(open.showing(&row.text));
    }
    Ok(line)
}

/// The `prefix` column of a CSV file.
pub fn read_prefixes(path: &Path) -> Result<Vec<Digits>, Mistakes> {
    let mut prefixes = Vec::new();
    read(path, ["prefix"], 1, |[cell]| cell.prefix().map(|prefix| prefixes.push(prefix)))?;
    Ok(prefixes)
}
