//! Global title translation (GTT).

use super::Writer;
use crate::network::{FOREIGN, INSIDE, OUTSIDE, Variant};

/// The tables that a title may choose, each with the percentage of configurations that have it.
fn natures(variant: Variant) -> [(&'static str, usize); 11] {
    let is_ansi = variant == Variant::Ansi;
    let national = if is_ansi { 95 } else { 50 };
    [
        ("gti = 4, tt = 0, np = 1, nai = 4", 100),
        ("gti = 4, tt = 0, np = 7, nai = 4", 95),
        ("gti = 4, tt = 0, np = 6, nai = 4", 60),
        ("gti = 4, tt = 0, np = 1, nai = 3", 65),
        ("gti = 4, tt = 0, np = 1, nai = 0", 50),
        ("gti = 4, tt = 9, np = 1, nai = 4", 50),
        ("gti = 3, tt = 0, np = 1", 50),
        ("gti = 2, tt = 0", national),
        ("gti = 2, tt = 10", national),
        (if is_ansi { "gti = 1, tt = 0, np = 1" } else { "gti = 1, nai = 4" }, national),
        (if is_ansi { "gti = 1, tt = 0, np = 7" } else { "gti = 1, nai = 3" }, national),
    ]
}

/// The ranges below come to none of these.
const PREFIXES: [&str; 20] = [
    "999",
    "9991",
    "9992",
    "9993",
    "9995",
    "9997",
    "99930",
    "99935",
    "99915",
    "99930000001",
    "99910000002",
    "999d001",
    "999d002",
    "999d003",
    "99977",
    "d00",
    "d003",
    "3",
    "1",
    "00101",
];
const RANGES: [[&str; 2]; 3] = [
    ["99935550004", "99935550011"],
    ["9992555000", "9992555000"],
    ["999100000100", "999100000199"],
];

const CHANGES: [&str; 9] = [
    "strip = 3",
    "strip = 4, prepend = \"9993\"",
    "strip = 4, prepend = \"9991\"",
    "strip = 5, prepend = \"99930\", longest = 15",
    "prepend = \"12\"",
    "prepend = \"123456789\"",
    "append = \"7\"",
    "longest = 8",
    "digits = \"99930000001\"",
];

/// The percentage of one configuration's translations that have each feature.
struct Shares {
    rewrite: usize,
    several: usize,
    weight: usize,
    own: usize,
    foreign: usize,
    ssn: usize,
    dialogues: usize,
}

fn target(out: &Writer<'_>, shares: &Shares, is_weighted: bool) -> String {
    let (dice, site) = (out.dice, out.site);
    let is_own = dice.percent(shares.own);
    let mut keys = vec![if is_own {
        format!("point_code = {}", site.own_code(dice))
    } else if !site.foreign.is_empty() && dice.percent(shares.foreign) {
        let network = dice.one_of(&site.foreign);
        format!("network = {:?}, point_code = {}", network.name, network.code(dice.pick(&FOREIGN)))
    } else if dice.percent(50) {
        format!("point_code = {}", site.home.code(dice.pick(&[&INSIDE[..], &OUTSIDE].concat())))
    } else {
        format!("point_code = {}", site.other_code(dice))
    }];
    if dice.percent(shares.ssn) {
        keys.push(format!("ssn = {}", dice.pick(&[6, 6, 6, 7, 8, 146, 146, 12, 1, 0])));
    }
    if dice.percent(if is_own { 55 } else { 30 }) {
        keys.push("route_on = \"ssn\"".into());
    }
    if is_weighted {
        keys.push(format!("weight = {}", dice.pick(&[1, 2, 3, 10, 255])));
    }
    if dice.percent(20) {
        keys.push(format!("priority = {}", dice.below(3)));
    }
    format!("{{ {} }}", keys.join(", "))
}

/// `chooser` has the keys that say which messages it takes.
fn entry(out: &mut Writer<'_>, shares: &Shares, nature: &str, chooser: &str) {
    let dice = out.dice;
    out.table("[[translation]]");
    out.set("network", "home");
    out.line(&nature.replace(", ", "\n"));
    out.line(chooser);
    let keeps_dialogues = dice.percent(shares.dialogues);
    let count =
        if keeps_dialogues || dice.percent(shares.several) { dice.within(2..=4) } else { 1 };
    let is_weighted = dice.percent(shares.weight);
    let targets = Vec::from_iter((0..count).map(|_| target(out, shares, is_weighted)));
    out.line(&format!("to = [{}]", targets.join(", ")));
    if keeps_dialogues {
        out.set("keep_dialogues", true);
    }
    out.maybe(5, "coupling", true);
    if dice.percent(shares.rewrite) {
        let (digits, nature) = (dice.pick(&CHANGES), dice.pick(&natures(out.site.home.variant)).0);
        out.line(&match dice.below(4) {
            0 => format!("set = {{ {nature} }}"),
            1 => format!("set = {{ {nature}, {digits} }}"),
            _ => format!("set = {{ {digits} }}"),
        });
    }
}

pub(super) fn write(out: &mut Writer<'_>) {
    let (dice, home) = (out.dice, &out.site.home);
    let shares = Shares {
        rewrite: dice.pick(&[0, 15, 40]),
        several: dice.pick(&[0, 30, 60]),
        weight: dice.pick(&[0, 30, 60]),
        own: dice.pick(&[0, 8, 25]),
        foreign: dice.pick(&[0, 20, 50]),
        ssn: dice.pick(&[0, 15, 40]),
        dialogues: dice.pick(&[0, 0, 0, 10, 50]),
    };
    let selections = [
        format!("from = {:?}", out.some_linksets(3)),
        format!("match = {{ opc = {:?} }}", [1, 3].map(|point| home.code(point))),
        "match = { calling_prefix = [\"9991\", \"99930\"] }".into(),
        "match = { map_operation = [2, 22, 45, 0] }".into(),
        "from = \"outside1\"\nmatch = { calling_prefix = \"9992\", map_operation = [46, 56] }"
            .into(),
    ];
    let selects = dice.percent(25);
    for (nature, share) in natures(home.variant) {
        if !dice.percent(share) {
            continue;
        }
        let mut prefixes = dice.some(&PREFIXES, if share > 90 { 14 } else { 4 });
        prefixes.extend(dice.percent(80).then_some("*"));
        for prefix in prefixes {
            entry(out, &shares, nature, &format!("prefix = {prefix:?}"));
        }
        if dice.percent(30) {
            entry(out, &shares, nature, &format!("range = {:?}", dice.some(&RANGES, 3)));
        }
        for selection in selections.iter().filter(|_| selects && dice.percent(40)) {
            let prefixes = dice.some(&["*", "999", "9993", "9991", "99935"], 2);
            entry(out, &shares, nature, &format!("prefix = {prefixes:?}\n{selection}"));
        }
    }
}
