//! The CSV tables of a configuration as they are written, to be listed and changed row by row.

use std::path::Path;

use sigrelay_wire::Digits;

use crate::csv_reader::{self, RowChanges};
use crate::{Mistakes, screening, translation};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sheet {
    Translations,
    List,
    Partners,
}

/// A row's cells, each after the name of its column.
pub type SheetRow<'r> = [(&'static str, &'r str)];

/// A prefix, however it is written.
pub fn parse_prefix(text: &str) -> Option<Digits> {
    csv_reader::prefix(text).ok()
}

fn rows<const N: usize>(
    path: &Path,
    (columns, needed): ([&'static str; N], usize),
    mut take: impl FnMut(usize, &SheetRow<'_>),
) -> Result<(), Mistakes> {
    let names = columns.map(csv_reader::column_name);
    let read = csv_reader::read(path, columns, needed, |cells| match cells[0].line {
        // A title, since the table has been checked.
        0 => Err(Default::default()),
        line => {
            take(line, &std::array::from_fn::<_, N, _>(|at| (names[at], cells[at].text)));
            Ok(())
        }
    });
    read.map(drop)
}

impl Sheet {
    /// Gives `take` each row of a table that has been checked, with its line.
    pub fn read(self, path: &Path, take: impl FnMut(usize, &SheetRow<'_>)) -> Result<(), Mistakes> {
        match self {
            Self::Translations => rows(path, translation::SHEET, take),
            Self::List => rows(path, screening::LIST, take),
            Self::Partners => rows(path, screening::PARTNERS, take),
        }
    }

    /// Returns the table's new text, and does not write it.
    pub fn rewrite(self, path: &Path, changes: &RowChanges) -> Result<String, Mistakes> {
        use {screening::LIST, screening::PARTNERS, translation::SHEET};
        Ok(match self {
            Self::Translations => csv_reader::rewrite(path, SHEET.0, SHEET.1, changes),
            Self::List => csv_reader::rewrite(path, LIST.0, LIST.1, changes),
            Self::Partners => csv_reader::rewrite(path, PARTNERS.0, PARTNERS.1, changes),
        }?)
    }
}
