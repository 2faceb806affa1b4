//! One row of a CSV file, which may span lines.

use csv_core::ReadRecordResult;

/// A cell without its spaces, or the marks that make a spreadsheet keep it as text.
fn clean(cell: &str) -> &str {
    cell.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '"' | '\'' | '=' | '\u{feff}' | '\u{200b}')
    })
}

/// One row, which is collected line by line.
pub(super) struct Row {
    reader: csv_core::Reader,
    pub(super) separator: u8,
    /// The row as it is in the file.
    pub(super) text: String,
    pub(super) lines: usize,
    pub(super) is_whole: bool,
    /// Its cells one after another, and where each ends.
    cells: (Vec<u8>, usize),
    ends: (Vec<usize>, usize),
}

impl Row {
    pub(super) fn new(separator: u8) -> Self {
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
    pub(super) fn take(&mut self, line: &str) {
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
    pub(super) fn has_open_quote(&self) -> bool {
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

    pub(super) fn cells(&self) -> impl Iterator<Item = &str> + Clone {
        let all = str::from_utf8(&self.cells.0[..self.cells.1]).unwrap_or_default();
        let ends = self.ends.0[..self.ends.1].iter();
        ends.scan(0, move |start, &end| all.get(std::mem::replace(start, end)..end)).map(clean)
    }
}
