//! `[[screen]]`.

use sigrelay_tables::{Action, Conditions, LinksetId, Rule, Screen, Topology};
use sigrelay_wire::map::Operation;
use sigrelay_wire::mtp3::Si;

use crate::document::{Field, Names, Table};
use crate::links::Directory;
use crate::mistake::suggest;
use crate::translation::prefix;

fn operation(field: Field<'_>) -> Option<Operation> {
    if !field.is_text() {
        return field.number(0..=255).map(Operation);
    }
    let name = field.text()?;
    Operation::named(name).or_else(|| {
        field.refuse(
            format!("no MAP operation is called {name:?}"),
            suggest(name, Operation::names()),
        )
    })
}

fn conditions(table: Table<'_>) -> Conditions {
    let conditions = Conditions {
        from: Vec::new(),
        opc: table.list("opc", Field::point_code),
        dpc: table.list("dpc", Field::point_code),
        si: table.list("si", |si| si.choice_or_number(&Si::NAMES, 0..=15, Si)),
        operation: table.list("map_operation", operation),
        calling: table.list("calling_prefix", prefix),
        called: table.list("called_prefix", prefix),
    };
    let of_sccp = conditions.operation.len() + conditions.calling.len() + conditions.called.len();
    if of_sccp > 0 && !conditions.si.is_empty() && !conditions.si.contains(&Si::SCCP) {
        table.mistake(
            "no message can match: prefixes and operations are SCCP's",
            "add \"sccp\" to `si`",
        );
    }
    conditions
}

pub(crate) fn read(root: &Table<'_>, topology: &Topology, directory: &Directory) -> Screen {
    let mut names = Names::new("rule");
    let rule = |table: Table<'_>| {
        let from =
            table.list("from", |field| Some(LinksetId(directory.linksets.find(field)? as u16)));
        let action = table.need("action", "\"discard\"");
        let action = action.and_then(|field| {
            field.choice(&[("allow", Action::Allow), ("discard", Action::Discard)])
        });
        Rule {
            name: names.define(&table),
            conditions: Conditions {
                from,
                ..table.table("match").map(conditions).unwrap_or_default()
            },
            action: action.unwrap_or(Action::Discard),
        }
    };
    Screen::new(&root.tables("screen").map(rule).collect::<Vec<_>>(), topology.linksets.len())
}
