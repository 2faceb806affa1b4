//! Networks, linksets, routes and aliases.

use super::Writer;
use crate::network::{
    CAPABILITY, FOREIGN, INSIDE, KEYED, Network, OUTSIDE, OWN, Point, REMOTE, SECONDARY,
};

const KEYS: [&str; 3] = [
    "{ si = [\"sccp\"], ssn = [6, 146] }",
    "{ si = [\"isup\", \"tup\"], cic = [0, 5] }",
    "{ si = [\"sccp\"] }",
];

/// Opens a linkset's table, after its link's.
fn linkset(out: &mut Writer<'_>, network: &Network, name: &str, adjacent: Point, is_m2pa: bool) {
    let (dice, port) = (out.dice, 3001 + out.linksets.len() + out.foreign_linksets.len());
    out.table("[[link]]");
    out.set("name", name);
    out.set("protocol", if is_m2pa { "m2pa" } else { "m3ua" });
    out.set("local", [format!("127.0.0.1:{port}")]);
    out.set("remote", [format!("127.0.0.2:{port}")]);
    out.table("[[linkset]]");
    out.set("name", name);
    out.set("network", &network.name);
    out.set("adjacent", network.code(adjacent));
    out.set("links", [name]);
    out.maybe(20, "narrowband", true);
    if network.name != out.site.home.name {
        return out.foreign_linksets.push(name.into());
    }
    out.linksets.push(name.into());
    if out.site.has_further_codes {
        out.maybe(25, "local_point_code", network.code(SECONDARY));
    }
    out.maybe(15, "screening", dice.pick(&["test", "test", "off"]));
    out.maybe(6, "default_action", "discard");
    out.maybe(15, "unreadable", "allow");
}

fn profile(out: &mut Writer<'_>, has_profiles: bool) {
    if has_profiles {
        out.maybe(45, "isup_profile", out.dice.pick(&["first", "second"]));
    }
}

/// Linksets to one point, which divide its traffic.
fn keyed_linksets(out: &mut Writer<'_>, has_profiles: bool) {
    let home = &out.site.home;
    let by_origin = format!("{{ opc = {:?} }}", [OWN, 1, 3].map(|point| home.code(point)));
    let keys = [&KEYS[..], &[&by_origin, ""]].concat();
    for (at, key) in out.dice.some(&keys, 4).into_iter().enumerate() {
        linkset(out, home, &format!("keyed{at}"), KEYED, false);
        if !key.is_empty() {
            out.line(&format!("routing_key = {key}"));
        }
        profile(out, has_profiles);
    }
}

fn routes(out: &mut Writer<'_>, network: &Network, destination: &str, ways: Vec<String>) {
    for via in ways {
        out.table("[[route]]");
        out.set("network", &network.name);
        out.line(destination);
        out.set("via", via);
        out.maybe(35, "priority", out.dice.below(3));
    }
}

fn alias(out: &mut Writer<'_>, real: (&Network, Point), known_in: &Network, code: u32) {
    out.table("[[alias]]");
    out.set("network", &real.0.name);
    out.set("point_code", real.0.code(real.1));
    out.line(&format!("as = {{ network = {:?}, point_code = {code} }}", known_in.name));
}

fn foreign_network(out: &mut Writer<'_>, at: usize, has_profiles: bool) {
    let (dice, site) = (out.dice, out.site);
    let network = &site.foreign[at];
    let names = ["a", "b"].map(|letter| format!("{}{letter}", network.name));
    for (name, adjacent) in names.iter().zip(FOREIGN) {
        let is_m2pa = dice.percent(30);
        linkset(out, network, name, adjacent, is_m2pa);
        if !is_m2pa && dice.percent(25) {
            out.line(&format!("routing_key = {}", dice.pick(&KEYS)));
        }
        profile(out, has_profiles);
    }
    let destination = format!("destination = {}", network.code(FOREIGN[2]));
    routes(out, network, &destination, dice.some(&names, 2));
    for (place, point) in FOREIGN.into_iter().enumerate().filter(|_| dice.percent(90)) {
        alias(out, (network, point), &site.home, site.alias(at, place));
    }
    for point in [&OUTSIDE[..], &INSIDE, &REMOTE[..2]].concat() {
        if dice.percent(85) {
            alias(out, (&site.home, point), network, network.code(1000 + point));
        }
    }
}

const CONVERSIONS: [&str; 4] = [
    "itu = { gti = 4, tt = 0, np = 1, nai = 4 }\nansi = { gti = 2, tt = 10 }\nodd_lengths = [11]",
    "itu = { gti = 4, np = 7 }\nansi = { gti = 2, tt = 9 }\nodd_lengths = [15]",
    "itu = { gti = 4, np = 1, nai = 4 }\nansi = { gti = 2, tt = 0 }\nitu_prefix = \"999\"",
    "itu = { gti = 4, np = 1, nai = 3 }\nansi = { gti = 1, tt = 9, np = 1 }",
];

pub(super) fn write(out: &mut Writer<'_>, has_profiles: bool) {
    let (dice, site, home) = (out.dice, out.site, &out.site.home);
    out.line("[[interface]]\nname = \"loopback\"\nkind = \"udp\"\naddresses = [\"127.0.0.1\"]");
    for network in [home].into_iter().chain(&site.foreign) {
        out.table("[[network]]");
        out.set("name", &network.name);
        out.set("variant", network.variant.name());
        out.set("isup", network.isup.name());
        out.set("indicator", network.indicator);
        out.set("point_code", network.code(OWN));
        out.maybe(20, "routing_verification", false);
        if site.has_further_codes && network.name == home.name {
            out.set("secondary_point_codes", [home.code(SECONDARY)]);
            out.set("capability_point_codes", [home.code(CAPABILITY)]);
        }
    }
    for (side, points) in [("outside", &OUTSIDE[..]), ("inside", &INSIDE)] {
        for &point in points {
            linkset(out, home, &format!("{side}{point}"), point, dice.percent(40));
            profile(out, has_profiles);
        }
    }
    let neighbours = out.linksets.clone();
    if dice.percent(30) {
        linkset(out, home, "twin", INSIDE[0], false);
    }
    keyed_linksets(out, has_profiles);
    let mut destinations =
        Vec::from_iter(REMOTE[..3].iter().map(|&to| format!("destination = {}", home.code(to))));
    destinations.push(format!("destination = {}\nmask = 4", home.code(REMOTE[3] & !15)));
    let optional =
        [format!("destination = {}", home.code(INSIDE[1])), "destination = \"*\"".into()];
    destinations.extend(optional.into_iter().filter(|_| dice.percent(25)));
    for destination in destinations {
        routes(out, home, &destination, dice.some(&neighbours, 3));
    }
    (0..site.foreign.len()).for_each(|at| foreign_network(out, at, has_profiles));
    if !site.foreign.is_empty() && dice.percent(60) {
        for conversion in dice.some(&CONVERSIONS, 3) {
            out.table("[[title_conversion]]");
            out.line(conversion);
        }
    }
}
