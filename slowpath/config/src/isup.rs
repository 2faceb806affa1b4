//! `[[isup_profile]]` and `[isup]`.

use std::time::Duration;

use sigrelay_tables::isup::{Agreement, Interlock, Profile, Profiles, Service};
use sigrelay_wire::isup::{TYPES, parameter};
use sigrelay_wire::{Digits, code_named};

use crate::document::{Field, Names, Table};
use crate::mistake::suggest;

const AGREEMENTS: [(&str, Agreement); 3] =
    [("allow", Agreement::Allow), ("remove", Agreement::Remove), ("release", Agreement::Release)];
/// Charge, with no indication of the called party's status; ISUP all the way, to an ISDN access.
const INDICATORS: u16 = 0x0214;

fn parameter(field: Field<'_>) -> Option<u8> {
    if !field.is_text() {
        return field.number(1..=255);
    }
    let name = field.text()?;
    code_named(parameter::NAMES, name).or_else(|| {
        let fix = suggest(name, parameter::NAMES.iter().map(|&(_, name)| name));
        field.refuse(format!("no optional ISUP parameter is called {name:?}"), fix)
    })
}

fn removed(table: Table<'_>) -> Vec<(Option<u8>, u8)> {
    let types = TYPES.iter().map(|&(code, name)| (Some(code), name)).chain([(None, "any")]);
    types
        .flat_map(|(code, name)| table.list(name, |field| Some((code, parameter(field)?))))
        .collect()
}

fn interlock(field: Field<'_>) -> Option<Interlock> {
    let text = field.text()?;
    let read = || {
        let (network, code) = text.split_once(':')?;
        let network = network
            .trim()
            .parse()
            .ok()
            .filter(|digits: &Digits| digits.len() == 4 && digits.is_decimal())?;
        // The first digit is in the high bits.
        let [a, b, ..] = network.bits().to_le_bytes().map(|octet| octet.rotate_left(4));
        Some(([a, b], if code.trim() == "*" { None } else { Some(code.trim().parse().ok()?) }))
    };
    read().or_else(|| {
        let fix =
            "write the network's four digits and a code up to 65535, as \"0999:17\" or \"0999:*\"";
        field.refuse(format!("{text:?} is not an interlock code"), fix)
    })
}

pub(crate) fn profile(table: &Table<'_>, names: &mut Names) -> Profile {
    let (services, mut interlocks) =
        (table.table("services"), table.list("interlock_codes", interlock));
    interlocks.sort_unstable();
    let agreement = |service: Service| services.as_ref()?.choice(service.name, &AGREEMENTS);
    Profile {
        name: names.define(table),
        removed: [
            Profile::FORWARDING.into(),
            table.table("remove").map(removed).unwrap_or_default(),
        ]
        .concat(),
        agreements: Service::ALL.map(agreement).map(Option::unwrap_or_default),
        interlocks,
        early_acm: match table
            .get("early_acm")
            .filter(|field| field.is_text())
            .and_then(Field::text)
        {
            Some("off") => None,
            // At the very limit, the ACM would come too late.
            _ => Some(
                table
                    .duration("early_acm", 5000..=20_000)
                    .unwrap_or(Duration::from_secs(10))
                    .min(Duration::from_millis(19_900)),
            ),
        },
        indicators: table
            .number("early_acm_indicators", 0..=u16::MAX)
            .unwrap_or(INDICATORS)
            .to_be_bytes(),
    }
}

/// The profiles, unless no linkset has one; and how many calls can have a timer.
pub(crate) fn read(root: &Table<'_>, profiles: Profiles) -> (Profiles, usize) {
    let calls = root.table("isup").and_then(|table| table.number("calls", 1..=4_000_000));
    let mut used = profiles.of_linksets.iter().flatten().map(|&at| &profiles.all[at]).peekable();
    let (is_used, is_timed) =
        (used.peek().is_some(), used.any(|profile| profile.early_acm.is_some()));
    (
        if is_used { profiles } else { Profiles::default() },
        calls.unwrap_or(if is_timed { 100_000 } else { 0 }),
    )
}
