//! What the compared messages came to, so that a reader can see what was covered.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use crate::traffic::Frame;

/// Counts, by section and name.
#[derive(Default)]
pub struct Census(BTreeMap<(&'static str, String), u64>);

fn kind(si: u8, first: Option<&u8>) -> &'static str {
    match (si, first) {
        (0..=2, _) => "MTP",
        (3, Some(0x01)) => "CR",
        (3, Some(0x02..=0x08 | 0x0b..=0x10)) => "other connection-oriented SCCP",
        (3, Some(0x09)) => "UDT",
        (3, Some(0x0a)) => "UDTS",
        (3, Some(0x11)) => "XUDT",
        (3, Some(0x12)) => "XUDTS",
        (3, Some(0x13)) => "LUDT",
        (3, Some(0x14)) => "LUDTS",
        (3, _) => "unknown SCCP",
        (5, _) => "ISUP",
        _ => "other user part",
    }
}

/// A section, and the two parts of a name.
type Key<'l> = (&'static str, &'l str, &'l str);

/// Reads a line of `replay` by its quotation marks. No text in one has an escape.
fn read<'l>(line: &'l str, mut note: impl FnMut(Key<'l>)) {
    let mut parts = line.split('"').skip(1);
    let (mut list, mut si, mut rule, mut outcome) = ("", 0, "", ("", ""));
    while let (Some(key), Some(after)) = (parts.next(), parts.next()) {
        let value = if after == ":" { parts.next().inspect(|_| _ = parts.next()) } else { None };
        match (list, key, value.unwrap_or(after)) {
            ("fields", "place", _) => list = "",
            ("fields", ..) => {}
            (_, "fields" | "sent" | "delivered" | "matched" | "counted" | "accounting", _) => {
                list = key;
            }
            (_, "captured", _) => {
                list = key;
                note(("delivered", "capture file", ""));
            }
            ("", "outcome", name) => outcome.0 = name,
            ("", "reason", name) => outcome.1 = name,
            ("sent", "route", name) => note(("route", name, "")),
            ("sent", "si", number) => si = number.trim_matches([':', ',']).parse().unwrap_or(0),
            ("sent", "data", hex) => {
                let first = hex.get(..2).and_then(|octet| u8::from_str_radix(octet, 16).ok());
                note(("sent", kind(si, first.as_ref()), ""));
            }
            ("delivered", "to", name) => note(("delivered", name, "")),
            ("matched", "rule", name) => rule = name,
            ("matched", "verdict", name) if rule.starts_with("rule-") => note(("action", name, "")),
            ("matched", "verdict", _) => note(("policy", rule, "")),
            ("matched", "test", ":true,") => note(("action", "any in test mode", "")),
            ("counted", name, _) => note(("counter", name, "")),
            ("accounting", "class", name) => note(("account class", name, "")),
            _ => {}
        }
    }
    note(("outcome", outcome.0, outcome.1));
}

impl Census {
    pub(crate) fn add(&mut self, frames: &[Frame], lines: &str) {
        let mut counts = HashMap::<Key<'_>, u64>::new();
        let mut note = |key| *counts.entry(key).or_default() += 1;
        for msu in frames.iter().flat_map(|frame| &frame.msus) {
            note(("received", kind(msu.si, msu.data.first()), ""));
        }
        lines.lines().for_each(|line| read(line, &mut note));
        for ((section, first, second), count) in counts {
            let name = format!("{first} {second}").trim_end().to_owned();
            *self.0.entry((section, name)).or_default() += count;
        }
    }

    pub fn count(&self, section: &'static str, name: &str) -> u64 {
        self.0.get(&(section, name.to_owned())).copied().unwrap_or(0)
    }
}

impl fmt::Display for Census {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut last = "";
        for ((section, name), count) in &self.0 {
            if std::mem::replace(&mut last, section) != *section {
                writeln!(f, "{section}")?;
            }
            writeln!(f, "{count:>12}  {name}")?;
        }
        Ok(())
    }
}
