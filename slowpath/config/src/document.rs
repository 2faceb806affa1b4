//! Reads TOML value by value, noting each mistake and going on to find the next.

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use hashbrown::HashMap;
use sigrelay_wire::Malformed;
use sigrelay_wire::mtp3::{PointCode, Variant};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::csv_reader::{Doubts, Flaw};
use crate::mistake::{MOST_MISTAKES, suggest};
use crate::{Mistake, Mistakes, Reading, parse_duration, spellings};

pub(crate) struct Document<'a> {
    path: &'a Path,
    text: &'a str,
    reading: &'a Reading<'a>,
    mistakes: RefCell<Vec<Mistake>>,
}

impl Document<'_> {
    pub(crate) fn read<T>(
        text: &str,
        path: &Path,
        reading: &Reading<'_>,
        read: impl FnOnce(&Table<'_>) -> T,
    ) -> Result<T, Mistakes> {
        reading
            .check_length(text)
            .map_err(|(problem, fix)| Mistake::of_file(path, problem, fix))?;
        let text = text.trim_start_matches('\u{feff}');
        let document = Document { path, text, reading, mistakes: RefCell::default() };
        let (root, errors) = DeTable::parse_recoverable(text);
        for error in &errors {
            let fix = "fix the TOML syntax; text needs plain double quotes";
            document.note(error.span().unwrap_or_default(), error.message(), fix);
        }
        let result = errors
            .is_empty()
            .then(|| read(&Table::new(&document, "the file", 0..0, root.get_ref())));
        let mut mistakes = document.mistakes.into_inner();
        mistakes.sort_by_key(|mistake| (mistake.file != path, mistake.file.clone(), mistake.line));
        mistakes.dedup_by(|a, b| (&a.file, a.line, &a.problem) == (&b.file, b.line, &b.problem));
        result.filter(|_| mistakes.is_empty()).ok_or(Mistakes(mistakes))
    }

    fn is_full(&self) -> bool {
        self.mistakes.borrow().len() >= MOST_MISTAKES
    }

    fn note(&self, span: Range<usize>, problem: impl ToString, fix: impl ToString) {
        if !self.is_full() {
            self.mistakes
                .borrow_mut()
                .push(Mistake::of_file(self.path, problem, fix).at(self.text, span));
        }
    }
}

/// A key's value, or one item of its list.
#[derive(Clone, Copy)]
pub(crate) struct Field<'a> {
    document: &'a Document<'a>,
    key: &'static str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Field<'a> {
    pub(crate) fn mistake(self, problem: impl ToString, fix: impl ToString) {
        self.document.note(self.value.span(), problem, fix);
    }

    /// Records a mistake, and returns `None`.
    pub(crate) fn refuse<T>(self, problem: impl ToString, fix: impl ToString) -> Option<T> {
        self.mistake(problem, fix);
        None
    }

    pub(crate) fn noted<T>(self, result: Result<T, Flaw>) -> Option<T> {
        result.map_err(|(problem, fix)| self.mistake(problem, fix)).ok()
    }

    /// Adds mistakes found in the file that this field names.
    pub(crate) fn adopt(self, mistakes: Mistakes) {
        for mistake in mistakes.0 {
            if mistake.line == 0 {
                self.mistake(&mistake, &mistake.fix);
            } else if !self.document.is_full() {
                self.document.mistakes.borrow_mut().push(mistake);
            }
        }
    }

    /// Notes what is wrong or doubtful in a table that this field has had read.
    pub(crate) fn adopt_table(self, path: &Path, read: Result<Doubts, Mistakes>) -> Option<()> {
        read.map(|doubts| self.document.reading.warn(path, doubts))
            .map_err(|mistakes| self.adopt(mistakes))
            .ok()
    }

    fn wrong_type<T>(self, wanted: &str, fix: impl ToString) -> Option<T> {
        let found = self.value.get_ref().type_str();
        self.refuse(format!("`{}` takes {wanted}, and this is of type {found}", self.key), fix)
    }

    pub(crate) fn is_text(self) -> bool {
        self.value.get_ref().is_str()
    }

    pub(crate) fn text(self) -> Option<&'a str> {
        self.value.get_ref().as_str().or_else(|| self.wrong_type("text", "put it in double quotes"))
    }

    /// Text, or a whole number as text.
    pub(crate) fn scalar(self) -> Option<String> {
        match self.value.get_ref() {
            DeValue::Integer(_) => {
                self.number(i64::MIN..=i64::MAX).map(|number| number.to_string())
            }
            DeValue::String(text) => Some(text.to_string()),
            _ => self.wrong_type("text or a whole number", "write one, or a list of them"),
        }
    }

    /// A number, whole or not, no further from zero than `most`.
    pub(crate) fn decimal(self, most: f32) -> Option<f32> {
        let number = match self.value.get_ref() {
            DeValue::Float(float) => float.as_str().parse().ok(),
            DeValue::Integer(_) => self.scalar()?.parse().ok(),
            _ => return self.wrong_type("a number", "write one, without quotes"),
        };
        let fix = || format!("write a number within {most} of zero");
        number
            .filter(|number: &f32| number.abs() <= most)
            .or_else(|| self.refuse(format!("`{}` is out of range", self.key), fix()))
    }

    pub(crate) fn path(self) -> Option<PathBuf> {
        Some(self.document.path.parent().unwrap_or(Path::new("")).join(self.text()?))
    }

    /// The path of a table that is to be read now.
    pub(crate) fn input(self) -> Option<PathBuf> {
        self.noted(self.document.reading.open(self.path()?))
    }

    pub(crate) fn number<T>(self, range: RangeInclusive<T>) -> Option<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let fix = || format!("write a number from {} to {}", range.start(), range.end());
        let number = match (self.value.get_ref(), spellings::of(self.key)) {
            (DeValue::Integer(integer), _) => {
                i64::from_str_radix(integer.as_str(), integer.radix()).ok()
            }
            (DeValue::String(text), names @ [_, ..]) => {
                let code = spellings::code(names, text).or_else(|| {
                    let known = suggest(text, names.iter().map(|&(_, name)| name));
                    self.refuse(
                        format!("{text:?} is not a value of `{}`", self.key),
                        format!("{} without quotes; or {known}", fix()),
                    )
                });
                Some(code?.into())
            }
            _ => return self.wrong_type("a whole number", fix()),
        };
        let number =
            number.and_then(|number| T::try_from(number).ok()).filter(|n| range.contains(n));
        number.or_else(|| self.refuse(format!("`{}` is out of range", self.key), fix()))
    }

    pub(crate) fn parsed<T: FromStr>(self, what: &str, fix: &str) -> Option<T> {
        let text = self.text()?;
        text.trim().parse().ok().or_else(|| self.refuse(format!("{text:?} is not {what}"), fix))
    }

    pub(crate) fn choice<T: Copy>(self, choices: &[(&'static str, T)]) -> Option<T> {
        let text = self.text()?;
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        found.map(|&(_, value)| value).or_else(|| {
            let fix = suggest(text, choices.iter().map(|&(name, _)| name));
            self.refuse(format!("{text:?} is not a value of `{}`", self.key), fix)
        })
    }

    /// One of `choices`, or a number in `range`.
    pub(crate) fn choice_or_number<T: Copy>(
        self,
        choices: &[(&'static str, T)],
        range: RangeInclusive<u8>,
        wrap: fn(u8) -> T,
    ) -> Option<T> {
        if self.is_text() { self.choice(choices) } else { self.number(range).map(wrap) }
    }

    pub(crate) fn point_code(self, variant: Variant) -> Option<PointCode> {
        self.code(variant, Variant::point_code)
    }

    /// A number, or text that `parse` can read.
    pub(crate) fn code<T: From<PointCode>>(
        self,
        variant: Variant,
        parse: fn(Variant, &str) -> Result<T, Malformed>,
    ) -> Option<T> {
        if self.value.get_ref().is_integer() {
            return self.number(0..=(1 << variant.bits()) - 1).map(|code| PointCode(code).into());
        }
        let text = self.text()?;
        parse(variant, text.trim())
            .map_err(|form| self.mistake(format!("{text:?} is not a point code"), form))
            .ok()
    }

    pub(crate) fn table(self) -> Option<Table<'a>> {
        let table = self.value.get_ref().as_table();
        let table = table.or_else(|| self.wrong_type("a table", "write it as { key = value }"))?;
        Some(Table::new(self.document, self.key, self.value.span(), table))
    }

    /// The items of a list. A single value is a list of one.
    pub(crate) fn items(self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(array) => array.iter().map(|value| Self { value, ..self }).collect(),
            None => vec![self],
        }
    }
}

/// A TOML table. When it is dropped, each key that was never read is reported as a mistake.
pub(crate) struct Table<'a> {
    document: &'a Document<'a>,
    name: &'static str,
    span: Range<usize>,
    entries: &'a DeTable<'a>,
    asked: RefCell<Vec<&'static str>>,
}

impl<'a> Table<'a> {
    fn new(
        document: &'a Document<'a>,
        name: &'static str,
        span: Range<usize>,
        entries: &'a DeTable<'a>,
    ) -> Self {
        Self { document, name, span, entries, asked: RefCell::default() }
    }

    pub(crate) fn mistake(&self, problem: impl ToString, fix: impl ToString) {
        self.document.note(self.span.clone(), problem, fix);
    }

    /// The path of the file that this table is in.
    pub(crate) fn path(&self) -> &'a Path {
        self.document.path
    }

    pub(crate) fn has_mistakes(&self) -> bool {
        !self.document.mistakes.borrow().is_empty()
    }

    pub(crate) fn reading(&self) -> &'a Reading<'a> {
        self.document.reading
    }

    pub(crate) fn get(&self, key: &'static str) -> Option<Field<'a>> {
        let mut asked = self.asked.borrow_mut();
        if !asked.contains(&key) {
            asked.push(key);
        }
        self.entries.get(key).map(|value| Field { document: self.document, key, value })
    }

    /// `example` is a value to show if the key is missing.
    pub(crate) fn need(&self, key: &'static str, example: &str) -> Option<Field<'a>> {
        let field = self.get(key);
        if field.is_none() {
            self.mistake(
                format!("this {} has no `{key}`", self.name),
                format!("add one, such as {key} = {example}"),
            );
        }
        field
    }

    pub(crate) fn table(&self, key: &'static str) -> Option<Table<'a>> {
        self.get(key)?.table()
    }

    pub(crate) fn tables(&self, key: &'static str) -> impl Iterator<Item = Table<'a>> + use<'a> {
        let entries = self
            .get(key)
            .map(Field::items)
            .unwrap_or_default()
            .into_iter()
            .filter_map(Field::table);
        entries.inspect(|entry| _ = entry.description())
    }

    /// Any entry may have one.
    pub(crate) fn description(&self) -> Option<&'a str> {
        self.get("description")?.text()
    }

    /// An empty list is a mistake: as a condition, it could mean nothing or everything.
    pub(crate) fn list<T>(
        &self,
        key: &'static str,
        read: impl FnMut(Field<'a>) -> Option<T>,
    ) -> Vec<T> {
        let Some(field) = self.get(key) else { return Vec::new() };
        let items = field.items();
        if items.is_empty() {
            field.mistake(format!("`{key}` is empty"), "list at least one value");
        }
        items.into_iter().filter_map(read).collect()
    }

    pub(crate) fn number<T>(&self, key: &'static str, range: RangeInclusive<T>) -> Option<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        self.get(key)?.number(range)
    }

    pub(crate) fn choice<T: Copy>(
        &self,
        key: &'static str,
        choices: &[(&'static str, T)],
    ) -> Option<T> {
        self.get(key)?.choice(choices)
    }

    pub(crate) fn flag(&self, key: &'static str) -> Option<bool> {
        let field = self.get(key)?;
        field
            .value
            .get_ref()
            .as_bool()
            .or_else(|| field.wrong_type("true or false", "write one, without quotes"))
    }

    pub(crate) fn duration(
        &self,
        key: &'static str,
        milliseconds: RangeInclusive<u64>,
    ) -> Option<Duration> {
        let field = self.get(key)?;
        let [least, most] = [*milliseconds.start(), *milliseconds.end()].map(Duration::from_millis);
        let span = field.value.get_ref().as_str().and_then(|text| parse_duration(text).ok());
        span.filter(|span| (least..=most).contains(span)).or_else(|| {
            let [least, most] = [least, most].map(humantime::format_duration);
            let fix = format!("write a time with its unit, from \"{least}\" to \"{most}\"");
            field.refuse(format!("`{key}` is not a time within its range"), fix)
        })
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        let asked = self.asked.borrow();
        for key in self.entries.keys().filter(|key| !asked.contains(&&**key.get_ref())) {
            let problem =
                format!("`{}` is not a setting of {}", key.get_ref().escape_debug(), self.name);
            self.document.note(key.span(), problem, suggest(key.get_ref(), asked.iter().copied()));
        }
    }
}

/// The names of one kind of thing, in the order of the file.
pub(crate) struct Names {
    kind: &'static str,
    all: Vec<String>,
    places: HashMap<String, usize>,
}

impl Names {
    pub(crate) fn new(kind: &'static str) -> Self {
        Self { kind, all: Vec::new(), places: HashMap::new() }
    }

    /// Reads a table's `name`. Each call takes the next index, even if the name is invalid.
    pub(crate) fn define(&mut self, table: &Table<'_>) -> String {
        let field = table.need("name", "\"a\"");
        let name = field.and_then(Field::text).unwrap_or_default().to_owned();
        let first = *self.places.entry(name.clone()).or_insert(self.all.len());
        match field.filter(|field| field.is_text()) {
            Some(field) if name.is_empty() || name.contains(char::is_control) => {
                field.mistake(
                    "this name is empty, or holds a control character",
                    "use letters and digits",
                );
            }
            Some(field) if first != self.all.len() => {
                field.mistake(
                    format!("another {} is called {name:?}", self.kind),
                    "give each its own name",
                );
            }
            _ => {}
        }
        if let Some(text) = table.description() {
            table
                .reading()
                .descriptions
                .borrow_mut()
                .insert((self.kind, name.clone()), text.into());
        }
        self.all.push(name.clone());
        name
    }

    /// Replaces each name's index with the one that `new` maps it to.
    pub(crate) fn renumber(&mut self, new: impl Fn(usize) -> usize) {
        self.places.values_mut().for_each(|place| *place = new(*place));
    }

    pub(crate) fn place(&self, name: &str) -> Result<usize, Flaw> {
        self.places.get(name).copied().ok_or_else(|| {
            (
                format!("no {} is called {name:?}", self.kind),
                suggest(name, self.all.iter().map(String::as_str)),
            )
        })
    }

    pub(crate) fn find(&self, field: Field<'_>) -> Option<usize> {
        field.noted(self.place(field.text()?))
    }
}
