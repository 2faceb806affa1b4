//! A rule's `action`, and the keys that go with it.

use std::time::Duration;

use sigrelay_tables::screen::{Action, Extras, Field as Fact, Per};
use sigrelay_tables::{Rate, Topology};
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::ReturnCause;

use super::values::Scope;
use crate::document::{Field, Table};

const MOST: u32 = 1_000_000_000;

/// Reads the point code of another node, in the network of the linkset that a message arrives on.
pub(super) fn destination(
    field: Field<'_>,
    scope: Scope<'_>,
    topology: &Topology,
) -> Option<PointCode> {
    let [code, last] =
        field.noted(scope.numbers(Fact::Dpc, field.scalar()?.trim()))?.map(PointCode);
    let is_own = topology.networks.iter().all(|network| network.is_own(code));
    if code == last && !is_own {
        Some(code)
    } else {
        field.refuse("this is not one other node", "write the point code of one")
    }
}

fn limit(table: Table<'_>) -> Option<Action> {
    let kinds = [
        ("rule", Per::Rule),
        ("linkset", Per::Linkset),
        ("calling", Per::Calling),
        ("subscriber", Per::Subscriber),
    ];
    let per = table.choice("per", &kinds).unwrap_or(Per::Rule);
    let (period, burst) =
        (table.duration("period", 1..=86_400_000), table.number("burst", 1..=MOST));
    let count = table.need("count", "100")?.number(1..=MOST)?;
    Rate::new(count, period.unwrap_or(Duration::from_secs(1)), burst.unwrap_or(count))
        .map(|rate| Action::Limit(per, rate))
}

/// `discarded` has the default `copy_to` and `capture` of any rule that stops a message.
pub(super) fn read(
    table: &Table<'_>,
    scope: Scope<'_>,
    topology: &Topology,
    discarded: Extras,
) -> (Action, Extras) {
    let names = ["allow", "discard", "return", "redirect", "copy", "limit", "report", "count"]
        .map(|name| (name, name));
    let name = table.need("action", "\"discard\"").and_then(|field| field.choice(&names));
    for (key, owner) in [("cause", "return"), ("redirect_to", "redirect"), ("limit", "limit")] {
        if let Some(field) = table.get(key).filter(|_| name.is_some_and(|name| name != owner)) {
            field.mistake(
                format!("`{key}` goes with action = \"{owner}\""),
                "remove it, or change the action",
            );
        }
    }
    let action = match name {
        Some("allow") => Some(Action::Allow),
        Some("return") => Some(Action::Return(
            table.number("cause", 0..=255).map_or(ReturnCause::UNQUALIFIED, ReturnCause),
        )),
        Some("redirect") => table
            .need("redirect_to", "\"0-0-9\"")
            .and_then(|field| destination(field, scope, topology))
            .map(Action::Redirect),
        Some("copy") => Some(Action::Copy),
        Some("limit") => table
            .need("limit", "{ count = 100, per = \"calling\" }")
            .and_then(Field::table)
            .and_then(limit),
        Some("report") => Some(Action::Report),
        Some("count") => Some(Action::Count),
        _ => None,
    };
    let action = action.unwrap_or(Action::Discard);
    let usual = if matches!(action, Action::Discard | Action::Return(_) | Action::Limit(..)) {
        discarded
    } else {
        Extras::default()
    };
    let extras = Extras {
        copy_to: table
            .get("copy_to")
            .and_then(|field| destination(field, scope, topology))
            .or(usual.copy_to),
        captures: table.flag("capture").unwrap_or(usual.captures),
        reports: table.flag("report"),
    };
    if action == Action::Copy && table.get("copy_to").is_none() && !extras.captures {
        table.mistake(
            "this rule copies to nowhere",
            "add `copy_to` with a point code, or capture = true",
        );
    }
    (action, extras)
}
