//! `[[network]]`.

use sigrelay_tables::{FlowControl, Level3Timers, Network, Ssns};
use sigrelay_wire::mtp3::{PointCode, Variant};

use crate::document::{Names, Table};

fn timers(table: Table<'_>) -> Level3Timers {
    let mut timers = Level3Timers::default();
    for (name, range, timer) in timers.each() {
        *timer = table.duration(name, range).unwrap_or(*timer);
    }
    timers
}

pub(super) fn read(table: &Table<'_>, names: &mut Names) -> Network {
    let indicators =
        [("international", 0), ("international-spare", 1), ("national", 2), ("national-spare", 3)];
    let flow_controls = [
        ("international", FlowControl::International),
        ("levels", FlowControl::Levels),
        ("priorities", FlowControl::Priorities),
    ];
    let variant = table.choice("variant", &Variant::NAMES).unwrap_or_default();
    let indicator = table.need("indicator", "\"international\"");
    let point_code =
        table.need("point_code", "\"0-0-2\"").and_then(|field| field.point_code(variant));
    let mut own = Vec::from_iter(point_code);
    let mut further = |key| {
        table.list(key, |field| match field.point_code(variant)? {
            code if own.contains(&code) => {
                field.refuse("the node has this point code already", "remove one")
            }
            code => {
                own.push(code);
                Some(code)
            }
        })
    };
    let transfer_restricted = table.flag("transfer_restricted");
    if let Some(field) = table
        .get("transfer_restricted")
        .filter(|_| transfer_restricted == Some(true) && variant == Variant::Japan)
    {
        field.mistake(
            "Japan's MTP has no transfer restricted message",
            "remove `transfer_restricted`",
        );
    }
    let usual = match variant {
        Variant::Itu | Variant::China => FlowControl::International,
        Variant::Ansi | Variant::Japan => FlowControl::Priorities,
    };
    Network {
        name: names.define(table),
        variant,
        isup: table.choice("isup", &Variant::NAMES).unwrap_or(variant),
        indicator: indicator
            .and_then(|field| field.choice_or_number(&indicators, 0..=3, |n| n))
            .unwrap_or(0),
        point_code: point_code.unwrap_or(PointCode(u32::MAX)),
        capability_codes: further("capability_point_codes"),
        secondary_codes: further("secondary_point_codes"),
        transfer_restricted: transfer_restricted.unwrap_or(variant != Variant::Japan),
        flow_control: table.choice("congestion", &flow_controls).unwrap_or(usual),
        verifies_routes: table.flag("routing_verification").unwrap_or(true),
        timers: table.table("timers").map(timers).unwrap_or_default(),
        equipped: Ssns::default(),
        answering: Ssns::default(),
    }
}
