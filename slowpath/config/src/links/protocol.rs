//! A link's `protocol`, and the settings that go with it.

use std::time::Duration;

use sigrelay_tables::{Adaptation, Exchange, Level2, Protocol, Role};

use super::m2pa;
use crate::document::Table;

#[derive(Clone, Copy)]
enum Name {
    M3ua,
    M2pa,
    Sua,
}

fn adaptation(table: &Table<'_>) -> Adaptation {
    m2pa::refuse(table, &["slc", "m2pa"], "M2PA");
    let exchanges = [("single", Exchange::Single), ("double", Exchange::Double)];
    let ipsp = Role::Ipsp(table.choice("exchange", &exchanges).unwrap_or(Exchange::Single));
    let role = table
        .choice(
            "role",
            &[
                ("sgp", Role::Sgp),
                ("sg", Role::Sgp),
                ("gateway", Role::Sgp),
                ("asp", Role::Asp),
                ("ipsp", ipsp),
            ],
        )
        .unwrap_or(Role::Sgp);
    if let Some(field) = table.get("exchange").filter(|_| role != ipsp) {
        field.mistake("`exchange` is for IPSPs only", "remove it, or add role = \"ipsp\"");
    }
    let registration = table.flag("registration").unwrap_or(false);
    if registration && role == ipsp {
        table.mistake("an IPSP link does not register routing keys", "remove `registration`");
    }
    Adaptation {
        role,
        asp_identifier: table.number("asp_identifier", 0..=u32::MAX),
        registration,
        beat_interval: table.duration("beat_interval", 100..=3_600_000),
        audit_interval: table
            .duration("audit_interval", 100..=3_600_000)
            .unwrap_or(Duration::from_secs(5)),
    }
}

/// `level2` has the settings of `[m2pa]`.
pub(super) fn read(table: &Table<'_>, level2: Level2) -> Protocol {
    let names = [("m3ua", Name::M3ua), ("m2pa", Name::M2pa), ("sua", Name::Sua)];
    match table.choice("protocol", &names).unwrap_or(Name::M3ua) {
        Name::M3ua => Protocol::M3ua(adaptation(table)),
        Name::Sua => {
            m2pa::refuse(table, &["role", "registration", "audit_interval"], "M3UA");
            Protocol::Sua(adaptation(table))
        }
        Name::M2pa => {
            let keys = [
                "role",
                "exchange",
                "registration",
                "asp_identifier",
                "beat_interval",
                "audit_interval",
            ];
            m2pa::refuse(table, &keys, "M3UA");
            Protocol::M2pa(m2pa::tuning(table, level2))
        }
    }
}
