//! Ported numbers as people write them: in a CSV file, or in a command.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use sigrelay_tables::portability::{Change, Lengths};
use sigrelay_tables::screen::Numbering;
use sigrelay_wire::Digits;

use crate::csv_reader::{self, Cell, Doubts, Flaw};
use crate::{Mistakes, text};

const COLUMNS: [&str; 4] = ["number", "routing_number", csv_reader::RANGE_END, "action"];
const ACTIONS: [(&str, bool); 5] =
    [("set", true), ("add", true), ("change", true), ("remove", false), ("delete", false)];

/// The digit F would end a number early.
pub(super) fn routing_number(text: &str) -> Result<Digits, Flaw> {
    match csv_reader::prefix(text) {
        Ok(digits)
            if (1..=15).contains(&digits.len()) && digits.iter().all(|digit| digit != 15) =>
        {
            Ok(digits)
        }
        Err(flaw) if csv_reader::is_mangled(text) => Err(flaw),
        _ => Err((
            format!("{text:?} is not a routing number"),
            "write 1 to 15 digits, of which some may be A to E".into(),
        )),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NumberReader {
    pub(super) numbering: Numbering,
    pub(super) lengths: Lengths,
    /// Whether a number with no plus sign and no prefix lacks its country code.
    pub(super) bare_is_national: bool,
}

impl NumberReader {
    /// Reads a number, and returns it in international form. The error is a problem and its fix.
    pub fn number(&self, text: &str) -> Result<u64, Flaw> {
        let Numbering { country_code: code, national_prefix, international_prefix } =
            self.numbering;
        let wrong =
            || (format!("{text:?} is not a number"), "write up to 15 decimal digits".to_owned());
        let given = csv_reader::prefix(text)
            .map_err(|flaw| if csv_reader::is_mangled(text) { flaw } else { wrong() })?;
        let after = |prefix: Digits| {
            (!prefix.is_empty() && given.starts_with(prefix)).then(|| given.after(prefix.len()))
        };
        let digits = match (after(international_prefix), after(national_prefix)) {
            _ if text.trim_start().starts_with('+') => given,
            (Some(abroad), _) => abroad,
            (None, Some(national)) => code.then(national),
            _ if given.starts_with(code)
                && self.lengths.has(given.len() - code.len())
                && !self.lengths.has(given.len()) =>
            {
                given
            }
            _ if self.bare_is_national
                && given.starts_with(code)
                && !self.lengths.has(given.len()) =>
            {
                let fix =
                    "write it with + or the national prefix, or add `lengths` to [portability]";
                return Err((
                    format!("{text:?} may or may not begin with the country code"),
                    fix.into(),
                ));
            }
            // No country code begins with zero, and some countries' numbers do.
            _ if self.bare_is_national || given.iter().next() == Some(0) => code.then(given),
            _ => given,
        };
        let value = digits.value().filter(|_| digits.len() > code.len()).ok_or_else(wrong)?;
        if digits.starts_with(code) && !self.lengths.allows(digits.len() - code.len()) {
            return Err((
                format!("{text:?} is not of a length that `lengths` lists"),
                "check its digits".into(),
            ));
        }
        digits.starts_with(code).then_some(value).ok_or_else(|| {
            (
                format!("{text:?} is not a number of country {code}"),
                "write its country code or its national prefix, or set bare_numbers = \"national\""
                    .into(),
            )
        })
    }

    /// `last` is empty, or ends a range. With no `to`, the entry is removed.
    pub fn change(&self, first: &str, last: &str, to: Option<&str>) -> Result<Change, Flaw> {
        let start = self.number(first)?;
        let end = if last.is_empty() { start } else { self.number(last)? };
        if start != end && (start > end || start.ilog10() != end.ilog10()) {
            let fix = "write the first and the last, with the same count of digits";
            return Err((format!("{start} to {end} is not a range"), fix.into()));
        }
        let to = to.map(|text| {
            if text.eq_ignore_ascii_case("none") {
                Ok(Digits::default())
            } else {
                routing_number(text)
            }
        });
        Ok(Change { numbers: [start, end], to: to.transpose()? })
    }

    /// Gives `take` each row of a CSV file, with its line. The file is read through `wrap`.
    pub fn read<R: Read>(
        &self,
        path: &Path,
        wrap: impl FnOnce(File) -> R,
        mut take: impl FnMut(Change, usize) -> Result<(), Flaw>,
    ) -> Result<Doubts, Mistakes> {
        let file = File::open(path).map_err(|cause| text::unreadable(path, &cause))?;
        csv_reader::read_from(
            path,
            wrap(file),
            COLUMNS,
            2,
            |[first, to, last, action]: [Cell<'_>; 4]| {
                let to = action.choice(&ACTIONS)?.unwrap_or(true).then_some(to.text);
                if to == Some("") {
                    let fix = "give it one; or write `none` for a number that is not ported, or `remove` under `action`";
                    return Err(("this row has no routing number".into(), fix.into()));
                }
                take(self.change(first.text, last.text, to)?, first.line)
            },
        )
    }
}
