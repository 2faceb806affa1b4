//! `[interconnect]`: the operator's own ranges, its partners, and the modes of the policy's rules.

use std::path::Path;

use hashbrown::HashMap;
use sigrelay_tables::screen::{Area, Gate, Mode, Operator, Operators, Rule, Side};
use sigrelay_wire::Digits;

use super::settings::MODES;
use crate::Mistakes;
use crate::csv_reader::{self, Cell, Doubts, Flaw};
use crate::document::{Field, Names, Table};
use crate::mistake::suggest;

const COLUMNS: [&str; 6] =
    ["partner", "number_prefix", "imsi_prefix", "latitude", "longitude", "radius_km"];
/// With how many of the first are required.
pub(crate) const PARTNERS: ([&str; 6], usize) = (COLUMNS, 3);
const LIMITS: [f32; 3] = [90.0, 180.0, 20_000.0];
const NUMBERS: usize = 0;
const IMSIS: usize = 1;

#[derive(Default)]
struct Register {
    operators: Vec<Operator>,
    places: HashMap<String, u32>,
    /// The prefixes of numbers, and those of IMSIs.
    prefixes: [HashMap<Digits, u32>; 2],
}

fn area(values: [Option<f32>; 3]) -> Result<Option<Area>, Flaw> {
    match values {
        [None, None, None] => Ok(None),
        [Some(north), Some(east), Some(radius @ 0.0..)] => Ok(Some(Area::new(north, east, radius))),
        _ => Err((
            "this area is not whole".into(),
            "give a latitude, a longitude and a radius of 0 or more; or none of them".into(),
        )),
    }
}

fn checked(kind: usize, text: &str) -> Result<Digits, Flaw> {
    let prefix = csv_reader::prefix(text)?;
    if kind == IMSIS && !((5..=15).contains(&prefix.len()) && prefix.is_decimal()) {
        return Err((
            format!("{text:?} is not the start of an IMSI"),
            "write at least the MCC and the MNC, with their leading zeros".into(),
        ));
    }
    if prefix.len() > 15
        || !prefix.is_decimal()
        || kind == NUMBERS && prefix.iter().next().is_none_or(|first| first == 0)
    {
        return Err((
            format!("{text:?} is not the start of an international number"),
            "write up to 15 digits, from the country code on".into(),
        ));
    }
    Ok(prefix)
}

impl Register {
    fn claim(&mut self, kind: usize, prefix: Digits, operator: u32) -> Result<(), Flaw> {
        match *self.prefixes[kind].entry(prefix).or_insert(operator) {
            holder if holder == operator => Ok(()),
            holder => Err((
                format!("{prefix} belongs to {} already", self.operators[holder as usize].name),
                "give each range to one operator".into(),
            )),
        }
    }

    fn read_row(&mut self, [name, number, imsi, place @ ..]: [Cell<'_>; 6]) -> Result<(), Flaw> {
        if name.text.is_empty() {
            return Err((
                "this row names no partner".into(),
                "repeat the name on each of its rows".into(),
            ));
        }
        let new = area([
            place[0].decimal(LIMITS[0])?,
            place[1].decimal(LIMITS[1])?,
            place[2].decimal(LIMITS[2])?,
        ])?;
        let given = [(NUMBERS, number), (IMSIS, imsi)]
            .into_iter()
            .filter(|(_, cell)| !cell.text.is_empty());
        let given = given
            .map(|(kind, cell)| Ok((kind, checked(kind, cell.text)?)))
            .collect::<Result<Vec<_>, Flaw>>()?;
        let id = *self.places.entry(name.text.to_lowercase()).or_insert_with(|| {
            self.operators.push(Operator { name: name.text.into(), area: None });
            self.operators.len() as u32 - 1
        });
        let known = &mut self.operators[id as usize].area;
        if new.is_some_and(|new| *known.get_or_insert(new) != new) {
            return Err((
                format!("{} has another area on an earlier row", name.text),
                "give it once".into(),
            ));
        }
        given.into_iter().try_for_each(|(kind, prefix)| self.claim(kind, prefix, id))
    }

    fn read_file(&mut self, path: &Path) -> Result<Doubts, Mistakes> {
        csv_reader::read(path, PARTNERS.0, PARTNERS.1, |cells| self.read_row(cells))
    }
}

/// Marks the interconnect's linksets in `gates`.
pub(super) fn read(table: &Table<'_>, linksets: &Names, gates: &mut [Gate]) -> Operators {
    table.need("linksets", "[\"partner\"]");
    table.list("linksets", |field| {
        Some(gates.get_mut(linksets.find(field)?).map(|gate| gate.side = Side::Outside))
    });
    let place =
        [0, 1, 2].map(|at| table.get(COLUMNS[3 + at]).and_then(|field| field.decimal(LIMITS[at])));
    let area = area(place).map_err(|(problem, fix)| table.mistake(problem, fix)).ok().flatten();
    let mut register = Register {
        operators: vec![Operator { name: "this network".into(), area }],
        ..Register::default()
    };
    for (kind, key, example) in
        [(NUMBERS, "own_numbers", "[\"9993\"]"), (IMSIS, "own_imsis", "[\"00101\"]")]
    {
        table.need(key, example);
        table.list(key, |field| {
            field.noted(
                checked(kind, field.text()?)
                    .and_then(|prefix| register.claim(kind, prefix, Operators::OWN)),
            )
        });
    }
    if let Some((field, path)) =
        table.need("partners", "\"partners.csv\"").and_then(|field| Some((field, field.input()?)))
    {
        field.adopt_table(&path, register.read_file(&path));
    }
    let [numbers, imsis] = register.prefixes.map(Vec::from_iter);
    let (agreeing, speed) =
        (table.number("agreeing_digits", 1..=15), table.number("speed_kmh", 1..=60_000u16));
    Operators::new(
        register.operators,
        [&numbers, &imsis],
        agreeing.unwrap_or(5),
        speed.unwrap_or(1000).into(),
    )
}

/// Sets the modes of the policy's rules. `mode` applies to each rule that the policy enables, and
/// `on`, `off` and `test` list exceptions.
pub(super) fn set_modes(table: &Table<'_>, rules: &mut [Rule]) {
    let general = table.choice("mode", &MODES).unwrap_or_default();
    rules
        .iter_mut()
        .filter(|rule| rule.mode == Mode::On || general == Mode::Off)
        .for_each(|rule| rule.mode = general);
    let mut named = Vec::new();
    for (key, mode) in MODES {
        for field in table.get(key).map(Field::items).unwrap_or_default() {
            let Some(name) = field.text().filter(|_| !rules.is_empty()) else { continue };
            match rules.iter().position(|rule| rule.name == name) {
                Some(at) if named.contains(&at) => {
                    field.mistake("this rule is given two modes", "remove one")
                }
                Some(at) => {
                    named.push(at);
                    rules[at].mode = mode;
                }
                None => field.mistake(
                    format!("the policy has no rule called {name:?}"),
                    suggest(name, rules.iter().map(|rule| &*rule.name)),
                ),
            }
        }
    }
}
