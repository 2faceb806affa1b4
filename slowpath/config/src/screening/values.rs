//! The values of a condition: written out, or in a `[[list]]`, or in its CSV file.

use std::path::PathBuf;

use hashbrown::HashMap;
use sigrelay_tables::screen::{Field as Fact, Kind, Values};
use sigrelay_wire::mtp3::Variant;
use sigrelay_wire::tcap::Context;
use sigrelay_wire::{Digits, Names as Vocabulary, code_named, map};

use crate::csv_reader::{self, Flaw};
use crate::document::{Field, Names, Table};
use crate::mistake::suggest;
use crate::spellings;
use crate::translation::range;

/// The columns of a list's file, and how many of the first are required.
pub(crate) const LIST: ([&str; 2], usize) = (["value", csv_reader::RANGE_END], 1);

/// The widest range of point codes in a rule, in bits.
const WIDEST: u8 = 16;

#[derive(Clone, Copy)]
enum Value {
    /// `None` is the absence of the field.
    Number(Option<u32>),
    Prefix(Digits),
}

/// The context that is needed to parse a value.
#[derive(Clone, Copy)]
pub(super) struct Scope<'s> {
    pub(super) linksets: &'s Names,
    /// `None` if the rule's linksets have several.
    pub(super) variant: Option<Variant>,
}

fn unknown(fact: Fact, text: &str, names: Vocabulary) -> Flaw {
    let problem = match fact {
        Fact::MapOperation | Fact::MapResult => format!("no MAP operation is called {text:?}"),
        _ => format!("{text:?} is not a value of `{}`", fact.name()),
    };
    (problem, suggest(text, names.iter().map(|&(_, name)| name)))
}

impl Scope<'_> {
    /// The first and the last of the numbers that the text stands for.
    pub(super) fn numbers(&self, fact: Fact, text: &str) -> Result<[u32; 2], Flaw> {
        // Some tools write whole numbers as decimals if their column has empty cells.
        let whole =
            text.strip_suffix(".0").filter(|whole| whole.parse::<u32>().is_ok()).unwrap_or(text);
        let one = match fact.kind() {
            Kind::Linkset => self.linksets.place(text)? as u32,
            Kind::PointCode if self.variant.is_none() && whole.contains(['-', '.']) => {
                let problem =
                    "these parts mean another point code in each variant that the rule covers";
                return Err((
                    problem.into(),
                    "write a number, or keep `from` to linksets of one variant".into(),
                ));
            }
            Kind::PointCode => {
                let codes = self.variant.unwrap_or(Variant::Ansi).range(whole);
                let codes = codes
                    .map_err(|form| (format!("{text:?} is not a point code"), form.to_string()))?;
                if codes.mask > WIDEST {
                    return Err((
                        format!("{text:?} is too wide a range"),
                        "leave the condition out".into(),
                    ));
                }
                return Ok([codes.range().start().0, codes.range().end().0]);
            }
            Kind::Code(most, names) => match (
                code_named(names, text)
                    .or_else(|| spellings::code(spellings::of(fact.name()), text)),
                whole.parse::<i128>(),
            ) {
                (Some(code), _) => code.into(),
                (_, Ok(number)) if (0..=most.into()).contains(&number) => number as u32,
                (_, Err(_)) if !names.is_empty() => return Err(unknown(fact, text, names)),
                _ => {
                    return Err((
                        format!("`{}` is out of range", fact.name()),
                        format!("write a number from 0 to {most}"),
                    ));
                }
            },
            Kind::Choice(names) => {
                code_named(names, text).ok_or_else(|| unknown(fact, text, names))?.into()
            }
            Kind::Digits | Kind::Context => return Err(unknown(fact, text, &[])),
        };
        Ok([one; 2])
    }

    /// `last` is empty, or ends a range.
    fn read(&self, fact: Fact, text: &str, last: &str, out: &mut Vec<Value>) -> Result<(), Flaw> {
        match fact.kind() {
            Kind::Digits if last.is_empty() => out.push(Value::Prefix(csv_reader::prefix(text)?)),
            Kind::Digits => out.extend(
                range(csv_reader::prefix(text)?, csv_reader::prefix(last)?)?
                    .into_iter()
                    .map(Value::Prefix),
            ),
            _ if !last.is_empty() => {
                return Err((
                    format!("`{}` takes no range", fact.name()),
                    "list each value".into(),
                ));
            }
            Kind::Context if text == "*" => out.push(Value::Prefix(Digits::default())),
            Kind::Context => {
                let context = map::context_named(text).or_else(|| Context::parse(text));
                out.push(Value::Prefix(
                    context.ok_or_else(|| unknown(fact, text, map::CONTEXTS))?.0,
                ));
            }
            Kind::PointCode | Kind::Code(..) | Kind::Choice(_)
                if text.eq_ignore_ascii_case("none") =>
            {
                out.push(Value::Number(None))
            }
            _ => {
                let [first, last] = self.numbers(fact, text)?;
                out.extend((first..=last).map(Some).map(Value::Number));
            }
        }
        Ok(())
    }
}

#[derive(Clone)]
struct List {
    values: Vec<String>,
    file: Option<PathBuf>,
}

pub(super) struct Lists {
    names: Names,
    all: Vec<List>,
    /// A list that many rules name is read once, and kept once.
    known: HashMap<(String, Fact, Option<u8>), Values>,
}

impl Lists {
    pub(super) fn new() -> Self {
        Self { names: Names::new("list"), all: Vec::new(), known: HashMap::new() }
    }

    pub(super) fn define(&mut self, root: &Table<'_>) {
        for table in root.tables("list") {
            self.names.define(&table);
            let list = List {
                values: table.list("values", Field::scalar),
                file: table.get("file").and_then(Field::input),
            };
            if table.get("values").or(table.get("file")).is_none() {
                table.mistake("this list has no values", "add `values`, or a CSV `file`");
            }
            self.all.push(list);
        }
    }

    fn read_item(
        &self,
        fact: Fact,
        item: Field<'_>,
        scope: Scope<'_>,
        out: &mut Vec<Value>,
    ) -> Option<()> {
        // A prefix that is written as a number has lost its leading zeros.
        let text = if fact.is_number() { item.scalar()? } else { item.text()?.into() };
        let Some(name) = text.strip_prefix('@') else {
            return item.noted(scope.read(fact, text.trim(), "", out));
        };
        let List { values, file } = &self.all[item.noted(self.names.place(name))?];
        for value in values {
            let read = scope.read(fact, value.trim(), "", out);
            item.noted(
                read.map_err(|(problem, fix)| (format!("in list {name:?}, {problem}"), fix)),
            );
        }
        let file = file.as_ref()?;
        let read = csv_reader::read(file, LIST.0, LIST.1, |[first, last]| {
            scope.read(fact, first.text, last.text, out)
        });
        item.adopt_table(file, read)
    }

    /// The values under a key, if the table has it.
    pub(super) fn values(
        &mut self,
        table: &Table<'_>,
        fact: Fact,
        scope: Scope<'_>,
    ) -> Option<Values> {
        let name = match table.get(fact.name())?.items()[..] {
            [only] if only.is_text() => only.text().filter(|text| text.starts_with('@')),
            _ => None,
        };
        let like = if fact.kind() == Kind::Digits { Fact::Calling } else { fact };
        let key =
            name.map(|name| (name.to_owned(), like, scope.variant.map(|variant| variant as u8)));
        if let Some(known) = key.as_ref().and_then(|key| self.known.get(key)) {
            return Some(known.clone());
        }
        let mut all = Vec::new();
        table.list(fact.name(), |item| self.read_item(fact, item, scope, &mut all));
        let values = match fact.is_number() {
            true => Values::numbers(all.iter().filter_map(|value| {
                if let Value::Number(number) = *value { Some(number) } else { None }
            })),
            false => Values::prefixes(all.iter().filter_map(|value| {
                if let Value::Prefix(prefix) = *value { Some(prefix) } else { None }
            })),
        };
        self.known.extend(key.map(|key| (key, values.clone())));
        Some(values)
    }
}
