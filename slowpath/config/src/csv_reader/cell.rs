//! One cell of a CSV file, and the values that it may hold.

use sigrelay_wire::Digits;

use super::Flaw;
use super::header::name;
use crate::mistake::suggest;
use crate::spellings;

/// Whether a spreadsheet has reformatted these digits as a quantity, such as `9.99E+11`.
pub(crate) fn is_mangled(text: &str) -> bool {
    text.trim().trim_start_matches('+').contains(['.', ',', '+'])
}

pub(super) fn mangled(text: &str) -> Flaw {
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
    pub(super) column: &'static str,
    pub(crate) text: &'a str,
    /// Where its row starts.
    pub(crate) line: usize,
}

impl Cell<'_> {
    pub(crate) fn prefix(self) -> Result<Digits, Flaw> {
        prefix(self.text)
    }

    /// Whether it is a number, even one that a spreadsheet has rounded.
    pub(super) fn has_digits_only(self) -> bool {
        let bare = self.text.trim_start_matches('+');
        bare.starts_with(|c: char| c.is_ascii_digit())
            && (bare.contains("E+") || bare.chars().all(|c| c.is_ascii_digit() || c == ' '))
    }

    fn optional<T>(
        self,
        value: Option<T>,
        fix: impl FnOnce() -> String,
    ) -> Result<Option<T>, Flaw> {
        if value.is_some() || self.text.is_empty() {
            return Ok(value);
        }
        Err((format!("{:?} is not a value of `{}`", self.text, name(self.column)), fix()))
    }

    pub(crate) fn number(self, most: u8) -> Result<Option<u8>, Flaw> {
        // Some tools write whole numbers as decimals if their column has empty cells.
        let whole = self.text.strip_suffix(".0").unwrap_or(self.text);
        let named = || spellings::code(spellings::of(name(self.column)), self.text);
        let number = whole.parse().ok().or_else(named).filter(|&number| number <= most);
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
