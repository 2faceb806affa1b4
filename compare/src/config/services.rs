//! Local subsystems, number portability (MNP), ISUP profiles and accounts.

use super::{PORTED, Writer};
use crate::network::{INSIDE, OUTSIDE};

const FORMATS: [&str; 4] = ["cc-rn-nsn", "rn-nsn", "rn-cc-nsn", "rn"];

/// The last routing number leaves no room for a number.
const NUMBERS: &str = "\
number,range_end,routing_number
+99935550000,,D001
+99935550001,,D002
+99935550002,,D003
+99935550003,,77
+99935550010,+99935550013,D001
+99935550012,,none
+99915550000,+99915550005,D003
+99915550006,+99915550009,D002
+99925550001,,D001
+99925550002,,77
+99930000001,,D003
+99935550005,,D00100200300400
";

pub(super) fn subsystems(out: &mut Writer<'_>, has_portability: bool) {
    let dice = out.dice;
    for ssn in [6, 8, 12, 146].into_iter().filter(|_| dice.percent(60)) {
        out.table("[[subsystem]]");
        out.set("network", "home");
        out.set("ssn", ssn);
        if has_portability {
            out.maybe(if ssn == 8 { 10 } else { 75 }, "service", "portability");
        }
    }
}

fn number_format(out: &mut Writer<'_>, formats: &[&str]) {
    out.maybe(60, "format", out.dice.pick(formats));
    out.maybe(15, "nai", out.dice.pick(&[0, 3, 4, 8]));
}

fn relay(out: &mut Writer<'_>, has_sri: bool) {
    let dice = out.dice;
    out.table("[portability.relay]");
    number_format(out, &FORMATS[..3]);
    out.maybe(20, "from", out.some_linksets(4));
    out.maybe(40, "tt", [0, 10]);
    out.maybe(30, "called_ssn", [0, 6, 8, 146]);
    let keeps_title = dice.percent(20);
    out.set("keep_title", keeps_title);
    out.maybe(if keeps_title { 100 } else { 40 }, "relayed_tt", 9);
    out.maybe(25, "relayed_from", out.some_linksets(2));
    out.set("answer_sri", has_sri && dice.percent(60));
}

pub(super) fn portability(out: &mut Writer<'_>) {
    let dice = out.dice;
    out.files.push((PORTED.into(), NUMBERS.into()));
    out.table("[portability]");
    out.set("file", "ported.table");
    out.set("country_code", "999");
    out.maybe(70, "national_prefix", "0");
    let own = dice.pick(&[&["d003"][..], &["d003"], &["d003", "77"], &["77"]]);
    out.set("own_routing_numbers", own);
    out.maybe(if own.contains(&"77") { 100 } else { 50 }, "lengths", [8]);
    let has_sri = dice.percent(75);
    if dice.percent(80) {
        relay(out, has_sri);
    }
    if has_sri {
        out.table("[portability.sri]");
        number_format(out, &FORMATS);
        out.set("imsi", "99999");
        out.maybe(60, "own_numbers", ["9993"]);
        if dice.percent(50) {
            out.line("networks = [{ routing_number = \"d002\", imsi = \"99902\" }]");
        }
    }
    out.table("[portability.connect]");
    number_format(out, &FORMATS);
    if dice.percent(70) {
        out.table("[portability.isup]");
        number_format(out, &FORMATS);
        out.maybe(25, "from", out.some_linksets(4));
        out.set("mark", dice.pick(&["indicator", "parameter", "both"]));
        out.maybe(50, "mark_unported", true);
    }
}

pub(super) fn isup_profiles(out: &mut Writer<'_>) {
    let dice = out.dice;
    for name in ["first", "second"] {
        out.table("[[isup_profile]]");
        out.set("name", name);
        out.maybe(70, "early_acm", dice.pick(&["off", "5s", "20s"]));
        out.maybe(50, "interlock_codes", dice.some(&["0999:17", "0999:18", "0998:*"], 2));
        for service in dice.some(&["cug", "uus", "clip", "colp", "mlpp", "ccbs", "mcid", "ect"], 5)
        {
            let agreement = dice.pick(&["allow", "remove", "remove", "release"]);
            out.set(&format!("services.{service}"), agreement);
        }
        for message in ["iam", "acm", "any"] {
            out.maybe(
                30,
                &format!("remove.{message}"),
                dice.some(&[0x3f, 250, 0x8d, 0x7d, 0x29], 2),
            );
        }
    }
}

pub(super) fn accounts(out: &mut Writer<'_>) {
    out.table("[management]");
    out.set("data", "data");
    for (name, point) in [("outside", OUTSIDE[0]), ("inside", INSIDE[0])] {
        out.table("[[account]]");
        out.set("name", name);
        out.maybe(70, "linksets", [format!("{name}{point}")]);
        out.set("network", "home");
        out.set("point_codes", [out.site.home.code(point)]);
    }
}
