//! `[[alias]]` and `[[title_conversion]]`: how point codes and global titles map between two
//! networks.

use std::collections::BTreeMap;

use sigrelay_tables::{Alias, Conversion, NetworkId, Routes, Topology};
use sigrelay_wire::mtp3::{Affected, PointCode, Variant};
use sigrelay_wire::sccp::Nature;

use crate::document::Table;
use crate::links::{Directory, variant_of};
use crate::routing;
use crate::translation::{global_title, prefix};

type Place = (NetworkId, Affected);

fn points(table: &Table<'_>, topology: &Topology, directory: &Directory) -> Option<Place> {
    let network = directory.network(table, topology);
    let (field, codes) = routing::range(table, "point_code", variant_of(network, topology))?;
    if codes.mask == 0 && topology[network?].is_own(codes.point_code) {
        return field.refuse("this is the node's own point code", "name another");
    }
    Some((network?, codes))
}

/// Ranges that do not overlap, each by its network and its first code.
#[derive(Default)]
struct Taken(BTreeMap<(NetworkId, PointCode), Affected>);

impl Taken {
    fn meets(&self, (network, codes): Place) -> bool {
        let last =
            self.0.range((network, PointCode(0))..=(network, *codes.range().end())).next_back();
        last.is_some_and(|(_, other)| *other.range().end() >= codes.point_code)
    }

    fn add(&mut self, (network, codes): Place) {
        self.0.insert((network, codes.point_code), codes);
    }
}

pub(crate) fn read(
    root: &Table<'_>,
    topology: &Topology,
    directory: &Directory,
    routes: Routes,
) -> Routes {
    // The aliases' own codes, and for each network the points that have an alias in it.
    let (mut aliases, mut taken, mut named) =
        (Vec::new(), Taken::default(), BTreeMap::<NetworkId, Taken>::new());
    for table in root.tables("alias") {
        let (real, other) = (
            points(&table, topology, directory),
            table.need("as", "{ network = \"intl\", point_code = \"2-100-1\" }"),
        );
        let known_as = other.and_then(|field| points(&field.table()?, topology, directory));
        let Some((real, known_as)) = real.zip(known_as) else { continue };
        let (problem, fix) = if real.0 == known_as.0 {
            ("an alias is in another network than its point", "name that network in `as`")
        } else if real.1.mask != known_as.1.mask {
            ("these two ranges differ in size", "give both as many stars, or the same `mask`")
        } else if routes.covering(real.0, real.1).is_none()
            && routes.within(real.0, real.1).next().is_none()
        {
            ("no route leads to this point", "add a [[route]] or a [[linkset]] for it")
        } else if routes.covering(known_as.0, known_as.1).is_some_and(|to| to.codes == known_as.1) {
            (
                "a route leads to the alias's own point code",
                "choose one that is free in that network",
            )
        } else if taken.meets(known_as)
            || taken.meets(real)
            || named.values().any(|points| points.meets(known_as))
        {
            (
                "one of these point codes is in another [[alias]], in another role or for another point",
                "give each point its own alias",
            )
        } else if named.entry(known_as.0).or_default().meets(real) {
            ("this point has an alias in that network already", "remove one")
        } else {
            taken.add(known_as);
            named.entry(known_as.0).or_default().add(real);
            aliases.push(Alias { real, known_as });
            continue;
        };
        table.mistake(problem, fix);
    }
    let own = topology
        .each_network()
        .flat_map(|(id, network)| network.own_codes().map(move |code| (id, code)));
    if aliases.is_empty() { routes } else { routes.with_aliases(aliases, own) }
}

fn nature(table: &Table<'_>, key: &'static str, variant: Variant, most: u8) -> Option<Nature> {
    let table = table.need(key, "{ tt = 0 }")?.table()?;
    let nature = global_title::nature(
        variant,
        table.number("gti", 1..=most).unwrap_or(most),
        global_title::fields(&table),
        Nature::E164,
    );
    nature.map_err(|(problem, fix)| table.mistake(problem, fix)).ok()
}

pub(crate) fn conversions(root: &Table<'_>) -> Vec<Conversion> {
    let read = |table: Table<'_>| {
        let (itu, ansi) =
            (nature(&table, "itu", Variant::Itu, 4), nature(&table, "ansi", Variant::Ansi, 2));
        let prefix = table.get("itu_prefix").and_then(prefix).unwrap_or_default();
        let odd_lengths = global_title::odd_lengths(&table, ansi.is_none_or(|ansi| ansi.gti == 2));
        Some(Conversion { itu: itu?, ansi: ansi?, prefix, odd_lengths })
    };
    root.tables("title_conversion").filter_map(read).collect()
}
