//! The translations and the partners of the `roaming` workload. They follow the generator's
//! numbering, as those of `examples/roaming.toml` do.

use std::collections::HashSet;
use std::fmt::Write;

use sigrelay_perf::roaming::numbering::{
    HOME_RANGES, PARTNER_RANGES, REWRITTEN_RANGES, ROAMERS, SCF_RANGE,
};

use crate::workloads::{self, PAIRS, receiver, sender};

const WEIGHTED_RANGES: [u8; 2] = [5, 8];
const HEADER: &str = "prefix,np,nai,point_code,route_on,load_weight,strip_digits,prepend_digits\n";
/// Each roamer's MSISDN takes a place of its own.
pub(crate) const CAPACITY: u32 = workloads::SUBSCRIBERS + ROAMERS;

/// The rows of one translation. `country` is what stands before the range's digit.
fn write_rows(
    out: &mut String,
    prefix: &str,
    (plan, nature, country): (u8, u8, &str),
    range: u8,
    pair: u32,
) -> std::fmt::Result {
    let (side, route_on): (fn(u32) -> u32, _) =
        if HOME_RANGES.contains(&range) { (receiver, "ssn") } else { (sender, "gt") };
    let start = |pair| format!("{prefix},{plan},{nature},{},{route_on}", side(pair % PAIRS));
    if WEIGHTED_RANGES.contains(&range) {
        writeln!(out, "{},3,,\n{},1,,", start(pair), start(pair + 1))
    } else if REWRITTEN_RANGES.contains(&range) {
        writeln!(out, "{},,{},{country}00", start(pair), country.len())
    } else {
        writeln!(out, "{},,,", start(pair))
    }
}

/// As many prefixes as `firewall` has, and as long; half of them ours and half the partners'.
pub(crate) fn prefixes() -> Result<String, std::fmt::Error> {
    let (mut random, mut seen, mut text) =
        (fastrand::Rng::with_seed(1), HashSet::new(), HEADER.to_owned());
    let ranges = [HOME_RANGES, PARTNER_RANGES].concat();
    while seen.len() < workloads::PREFIXES {
        let range = ranges[random.usize(..ranges.len())];
        let prefix = workloads::number(&mut random, &format!("999{range}"), 9..=12);
        if seen.insert(prefix.clone()) {
            write_rows(&mut text, &prefix, (1, 4, "999"), range, random.u32(..PAIRS))?;
        }
    }
    Ok(text)
}

/// For the numbers under none of those, for national numbers, and for E.214: by their range and the
/// two digits after it.
pub(crate) fn defaults() -> Result<String, std::fmt::Error> {
    let (all, mut text) = ([HOME_RANGES, PARTNER_RANGES].concat(), HEADER.to_owned());
    for (table, ranges) in
        [((1, 4, "999"), &all[..]), ((1, 3, ""), &all), ((7, 4, "999"), &HOME_RANGES)]
    {
        for (&range, block) in
            ranges.iter().flat_map(|range| (0..100).map(move |block| (range, block)))
        {
            let prefix = format!("{}{range}{block:02}", table.2);
            write_rows(&mut text, &prefix, table, range, block + 8 * u32::from(range))?;
        }
    }
    Ok(text)
}

pub(crate) fn translations(prefixes: &str, defaults: &str) -> String {
    let file = |name| format!("[[translation]]\nfile = {name:?}\n");
    file(prefixes) + &file(defaults) + &workloads::keeping_dialogues(&format!("999{SCF_RANGE}"))
}

pub(crate) fn own_numbers() -> Vec<String> {
    HOME_RANGES.iter().chain(&[SCF_RANGE]).map(|range| format!("999{range}")).collect()
}
