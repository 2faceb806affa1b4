//! Gateway screening: the firewall's settings, rules of the node's own, and the ready policy.

use super::Writer;
use crate::network::{FOREIGN, OWN};
use crate::numbering::PARTNERS;

/// A key of `match`, and its values with spaces between them. `CODES` and `LINKSETS` stand for
/// some of the node's.
type Condition = (&'static str, &'static str);

const CODES: &str = "codes";
const LINKSETS: &str = "linksets";
const NUMBERS: &str = "9991 9992 9993 9995 9997 99930 99935 9993555000 999d 3 @numbers *";
const ROUTE_ON: &str = "gt ssn";
const SSNS: &str = "1 6 7 8 146 149 none";
const GTIS: &str = "0 1 2 3 4";
const TTS: &str = "0 9 10 none";
const PLANS: &str = "1 6 7 none";
const NATURES: &str = "0 3 4 none";
const OWNERS: &str = "own sender partner unknown none";

const LABEL: &[Condition] = &[
    ("opc", CODES),
    ("dpc", CODES),
    ("dpc", CODES),
    ("ni", "0 1 2 3"),
    ("priority", "0 1 2 3"),
    ("opc_owner", "own unknown"),
];
const ROUTE: &[Condition] = &[("to", LINKSETS), ("new_dpc", CODES)];
const ADDRESSES: &[Condition] = &[
    ("sccp_type", "udt udts xudt xudts ludt ludts cr 2 6"),
    ("calling_prefix", NUMBERS),
    ("called_prefix", NUMBERS),
    ("calling_route_on", ROUTE_ON),
    ("called_route_on", ROUTE_ON),
    ("calling_point_code", CODES),
    ("called_point_code", CODES),
    ("calling_ssn", SSNS),
    ("called_ssn", SSNS),
    ("calling_gti", GTIS),
    ("called_gti", GTIS),
    ("calling_tt", TTS),
    ("called_tt", TTS),
    ("calling_np", PLANS),
    ("called_np", PLANS),
    ("calling_nai", NATURES),
    ("called_nai", NATURES),
];
const TRANSLATED: &[Condition] = &[
    ("new_called_prefix", NUMBERS),
    ("new_called_route_on", ROUTE_ON),
    ("new_called_point_code", CODES),
    ("new_called_ssn", SSNS),
    ("new_called_gti", GTIS),
    ("new_called_tt", TTS),
    ("new_called_np", PLANS),
    ("new_called_nai", NATURES),
    ("new_calling_route_on", ROUTE_ON),
    ("new_calling_point_code", CODES),
];
const SCMG: &[Condition] = &[
    ("scmg_type", "ssa ssp sst sor sog ssc"),
    ("affected_ssn", "1 6 8"),
    ("affected_point_code", CODES),
];
const TCAP: &[Condition] = &[
    ("application", "map cap ansi-tcap other none"),
    ("package", "begin continue end abort unidirectional"),
    ("application_context", "networkLocUp networkLocUp-v2 shortMsgGateway 0.4.0.0.1.0.50 *"),
    ("map_operation", "2 3 7 22 23 44 45 46 56 59 71 none"),
    ("map_operation", "2 22 45 56"),
    ("cap_operation", "0 20 24 31 60"),
    ("map_result", "2 22 45 56 none"),
];
const ARGUMENTS: &[Condition] = &[
    ("short_message", "originated terminated"),
    ("imsi_prefix", "00101 99901 99902 00101000000000 *"),
    ("msisdn_prefix", NUMBERS),
    ("smsc_prefix", NUMBERS),
    ("vlr_prefix", NUMBERS),
    ("msc_prefix", NUMBERS),
    ("sgsn_prefix", NUMBERS),
    ("hlr_prefix", NUMBERS),
];
const INTERCONNECT: &[Condition] = &[
    ("side", "inside outside"),
    ("calling_owner", "own partner unknown none"),
    ("location", "here elsewhere unknown"),
    ("travel", "possible impossible"),
    ("imsi_owner", OWNERS),
    ("msisdn_owner", OWNERS),
    ("smsc_owner", OWNERS),
    ("vlr_owner", OWNERS),
    ("msc_owner", OWNERS),
    ("sgsn_owner", OWNERS),
    ("hlr_owner", OWNERS),
];
const ISUP: &[Condition] = &[
    ("isup_type", "iam sam acm anm rel rlc"),
    ("isup_calling_prefix", NUMBERS),
    ("isup_called_prefix", NUMBERS),
];
const MANAGEMENT: &[Condition] =
    &[("management_type", "tfp tfa tfr coo xco 35 26"), ("affected_point_code", CODES)];
const SERVICE: &[Condition] = &[("si", "snm test sccp tup isup bicc")];

/// What one configuration's rules are made of.
struct Palette {
    /// For any rule.
    common: Vec<Condition>,
    /// A rule keeps to one of these, since no message is both SCCP and ISUP.
    layers: Vec<Vec<Condition>>,
    actions: Vec<&'static str>,
    test_share: usize,
    captures: bool,
}

fn point_code(out: &Writer<'_>) -> u32 {
    let (dice, site) = (out.dice, out.site);
    let foreign = site.foreign.first().map(|network| network.code(dice.pick(&FOREIGN)));
    match foreign.filter(|code| code >> site.home.variant.bits() == 0 && dice.percent(20)) {
        Some(code) => code,
        None if dice.percent(10) => site.home.code(OWN),
        None => site.other_code(dice),
    }
}

fn values(out: &Writer<'_>, all: &str) -> String {
    let dice = out.dice;
    match all {
        CODES => format!("{:?}", Vec::from_iter((0..dice.within(1..=4)).map(|_| point_code(out)))),
        LINKSETS => {
            format!("{:?}", dice.some(&[&*out.linksets, &out.foreign_linksets].concat(), 3))
        }
        _ => {
            let all = Vec::from_iter(all.split(' '));
            format!("{:?}", dice.some(&all, all.len().div_ceil(3)))
        }
    }
}

fn matrix(out: &mut Writer<'_>, rule: usize) {
    let (file, side) = (format!("matrix{rule}.csv"), out.dice.pick(&["dpc", "new_dpc", "opc"]));
    let rows = (0..12).map(|_| format!("{},{}\n", out.dice.one_of(&out.linksets), point_code(out)));
    let text = format!("from,{side}\n{}", String::from_iter(rows));
    out.line(&format!("match.matrix = {{ file = {file:?}, of = [\"from\", {side:?}] }}"));
    out.files.push((file, text));
}

fn rule(out: &mut Writer<'_>, at: usize, palette: &Palette) {
    let (dice, action) = (out.dice, out.dice.pick(&palette.actions));
    out.table("[[screen]]");
    out.set("name", format!("rule-{at}"));
    out.maybe(30, "from", out.some_linksets(3));
    let mut conditions = dice.some(&dice.one_of(&palette.layers)[..], 2);
    if dice.percent(35) {
        conditions.extend(dice.some(&palette.common, 1));
    }
    conditions.sort_unstable();
    conditions.dedup_by_key(|(key, _)| *key);
    // Most negated conditions match most messages, so one never stands alone.
    let negated = (conditions.len() > 1 && dice.percent(35)).then(|| dice.below(conditions.len()));
    for (place, (key, all)) in conditions.into_iter().enumerate() {
        let not = if negated == Some(place) { "not." } else { "" };
        out.line(&format!("match.{not}{key} = {}", values(out, all)));
    }
    if dice.percent(3) {
        matrix(out, at);
    }
    out.set("action", action);
    match action {
        "return" => out.maybe(50, "cause", dice.below(14)),
        "redirect" => out.set("redirect_to", out.site.other_code(dice)),
        "limit" => {
            out.set("limit.count", dice.pick(&[1, 3, 20, 200]));
            out.maybe(50, "limit.period", dice.pick(&["10ms", "10s"]));
            out.maybe(40, "limit.burst", dice.within(1..=10));
            out.set("limit.per", dice.pick(&["rule", "linkset", "calling", "subscriber"]));
        }
        _ => {}
    }
    out.maybe(if action == "copy" { 100 } else { 8 }, "copy_to", out.site.other_code(dice));
    out.maybe(if palette.captures { 25 } else { 0 }, "capture", true);
    out.maybe(12, "report", dice.percent(50));
    out.maybe(palette.test_share, "mode", dice.pick(&["test", "test", "test", "off"]));
}

fn palette(out: &Writer<'_>, has_interconnect: bool, captures: bool) -> Palette {
    let dice = out.dice;
    let mut groups = vec![ADDRESSES, ADDRESSES, TCAP, TCAP, ARGUMENTS, TRANSLATED, SCMG];
    groups.extend(has_interconnect.then_some([INTERCONNECT; 2]).into_iter().flatten());
    let (sccp, common) = (dice.some(&groups, 4).concat(), dice.some(&[LABEL, ROUTE], 2).concat());
    let others = [ISUP, MANAGEMENT, SERVICE, &common].map(<[_]>::to_vec);
    let mut layers = vec![sccp; if dice.percent(90) { 4 } else { 0 }];
    layers.extend(dice.some(&others, 3));
    let actions = ["allow", "discard", "return", "redirect", "limit", "copy", "report", "count"];
    Palette {
        common,
        layers,
        actions: actions[..if dice.percent(20) { 2 } else { actions.len() }].to_vec(),
        test_share: dice.pick(&[0, 0, 15, 50]),
        captures,
    }
}

/// More rules match one message than it can have copies, or than the stages remember.
fn many_copies(out: &mut Writer<'_>) {
    for at in 0..20 {
        out.table("[[screen]]");
        out.set("name", format!("rule-copy-{at}"));
        out.line("match = { calling_prefix = \"9992\", package = \"begin\" }\naction = \"copy\"");
        out.set("copy_to", out.site.other_code(out.dice));
    }
}

fn interconnect(out: &mut Writer<'_>) {
    let dice = out.dice;
    out.files.push(("partners.csv".into(), PARTNERS.into()));
    out.table("[firewall.subscribers]");
    out.set("capacity", dice.pick(&[10, 1000, 1000, 1000]));
    out.table("[interconnect]");
    out.set("linksets", &["outside1", "outside4"][..dice.pick(&[1, 2, 2, 2])]);
    out.line("own_numbers = [\"9993\"]\nown_imsis = [\"00101\"]\npartners = \"partners.csv\"");
    if dice.percent(80) {
        out.line("latitude = 48\nlongitude = 11\nradius_km = 300");
    }
    out.maybe(30, "speed_kmh", dice.pick(&[100, 60_000]));
    out.maybe(20, "agreeing_digits", dice.pick(&[3, 11]));
    out.maybe(15, "mode", dice.pick(&["test", "test", "off"]));
    out.maybe(30, "test", dice.some(&["category-3-unknown-location", "category-3-travel"], 2));
    out.maybe(25, "off", dice.some(&["calling-route", "calling-title", "connection-oriented"], 3));
    out.maybe(20, "on", ["category-1", "category-2"]);
}

pub(super) fn write(out: &mut Writer<'_>) {
    let dice = out.dice;
    let (has_interconnect, captures) = (dice.percent(70), dice.percent(30));
    out.table("[firewall]");
    if has_interconnect || dice.percent(60) {
        out.set("country_code", "999");
        out.maybe(70, "national_prefix", "0");
    }
    out.maybe(20, "cap_subsystems", dice.some(&[146, 12, 8], 2));
    out.maybe(40, "segment_timeout", dice.pick(&["100ms", "20s"]));
    out.maybe(12, "copy_discarded_to", out.site.other_code(dice));
    out.set("limit_keys", 1024);
    if captures {
        out.table("[firewall.capture]");
        out.set("file", "screened.pcap");
        out.maybe(40, "discarded", true);
    }
    if has_interconnect {
        interconnect(out);
    }
    out.table("[[list]]");
    out.line("name = \"numbers\"\nvalues = [\"99910\", \"99925\", \"99930000001\"]");
    if dice.percent(4) {
        many_copies(out);
    }
    let palette = palette(out, has_interconnect, captures);
    (0..dice.pick(&[0, 0, 1, 2, 3, 5, 8, 12, 20])).for_each(|at| rule(out, at, &palette));
}
