//! A rule's `match`.

use sigrelay_tables::screen::{Condition, Field as Fact, Fields, Values};
use sigrelay_wire::mtp3::Si;

use super::values::{Lists, Scope};
use crate::csv_reader;
use crate::document::{Field, Table};

/// Sixteen times the size that clause 3.13.2 of TEC 58121 asks for.
const MOST_CELLS: usize = 16 * 512 * 512;

/// `{ file = "…", of = ["from", "dpc"] }`: the pairs in two columns of a CSV file.
fn matrix(field: Field<'_>, scope: Scope<'_>) -> Option<(Fact, Values)> {
    let table = field.table()?;
    let sides =
        [Fact::From, Fact::To, Fact::Opc, Fact::Dpc, Fact::NewDpc].map(|fact| (fact.name(), fact));
    let (file, of) =
        (table.need("file", "\"matrix.csv\""), table.need("of", "[\"from\", \"dpc\"]"));
    let (row, column) = match table.list("of", |side| side.choice(&sides))[..] {
        [row, column] if row != column => (row, column),
        _ => {
            return of?.refuse(
                "a matrix has two different sides",
                "name two of from, to, opc, dpc and new_dpc",
            );
        }
    };
    let mut cells = Vec::new();
    let path = file?.input()?;
    let read = csv_reader::read(&path, [row.name(), column.name()], 2, |[one, other]| {
        let ([top, bottom], [left, right]) =
            (scope.numbers(row, one.text)?, scope.numbers(column, other.text)?);
        if cells.len() + (bottom - top + 1) as usize * (right - left + 1) as usize > MOST_CELLS {
            return Err((
                format!("a matrix has at most {MOST_CELLS} cells"),
                "write a wide range as a rule of its own".into(),
            ));
        }
        cells
            .extend((top..=bottom).flat_map(|row| (left..=right).map(move |column| [row, column])));
        Ok(())
    });
    field.adopt_table(&path, read)?;
    Some((row, Values::pairs(column, cells)))
}

fn listed(table: &Table<'_>, negated: bool, lists: &mut Lists, scope: Scope<'_>) -> Vec<Condition> {
    let plain =
        Fact::ALL.iter().filter_map(|&fact| Some((fact, lists.values(table, fact, scope)?)));
    let pairs = table.get("matrix").and_then(|field| matrix(field, scope));
    plain.chain(pairs).map(|(field, values)| Condition { field, negated, values }).collect()
}

pub(super) fn read(table: &Table<'_>, lists: &mut Lists, scope: Scope<'_>) -> Vec<Condition> {
    let mut all = listed(table, false, lists, scope);
    let asked = all
        .iter()
        .filter(|one| !one.takes(None))
        .fold(Fields::NONE, |asked, one| asked | one.field);
    let layers = [
        (
            Fields::SCCP.without(Fields::MANAGEMENT),
            Si::SCCP,
            "sccp",
            "prefixes and operations are SCCP's",
        ),
        (Fields::ISUP, Si::ISUP, "isup", "these fields are ISUP's"),
        (Fact::ManagementType.into(), Si::MANAGEMENT, "snm", "`management_type` is MTP's"),
    ];
    let used = Vec::from_iter(layers.into_iter().filter(|layer| asked.meets(layer.0)));
    match used[..] {
        [(_, si, name, why)]
            if all.iter().any(|one| one.field == Fact::Si && !one.takes(Some(si.0.into()))) =>
        {
            table
                .mistake(format!("no message can match: {why}"), format!("add \"{name}\" to `si`"));
        }
        [(_, _, one, _), (_, _, other, _), ..] => {
            table.mistake(
                format!("no message can match: it would have to be both {one} and {other}"),
                "write a rule for each",
            );
        }
        _ => {}
    }
    all.extend(
        table.table("not").map(|table| listed(&table, true, lists, scope)).unwrap_or_default(),
    );
    all
}
