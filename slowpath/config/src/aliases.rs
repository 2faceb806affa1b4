//! `[[alias]]` and `[[title_conversion]]`: how point codes and global titles map between two
//! networks.

use hashbrown::HashSet;
use sigrelay_tables::{Alias, Conversion, NetworkId, Routes, Topology};
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::{PointCode, Variant};
use sigrelay_wire::sccp::Nature;

use crate::document::Table;
use crate::links::Directory;
use crate::translation::{global_title, prefix};

fn point(
    table: &Table<'_>,
    topology: &Topology,
    directory: &Directory,
) -> Option<(NetworkId, PointCode)> {
    let (network, field) =
        (directory.network(table, topology), table.need("point_code", "\"1-1-1\""));
    match field?.point_code(topology[network?].variant)? {
        code if topology[network?].is_own(code) => {
            field?.refuse("this is the node's own point code", "name another")
        }
        code => Some((network?, code)),
    }
}

pub(crate) fn read(
    root: &Table<'_>,
    topology: &Topology,
    directory: &Directory,
    routes: Routes,
) -> Routes {
    let (mut aliases, mut taken, mut named) = (Vec::new(), HashSet::new(), HashSet::new());
    for table in root.tables("alias") {
        let (real, other) = (
            point(&table, topology, directory),
            table.need("as", "{ network = \"intl\", point_code = \"2-100-1\" }"),
        );
        let known_as = other.and_then(|field| point(&field.table()?, topology, directory));
        let Some((real, known_as)) = real.zip(known_as) else { continue };
        let (problem, fix) = if real.0 == known_as.0 {
            ("an alias is in another network than its point", "name that network in `as`")
        } else if routes.destination(real.0, real.1).is_none() {
            ("no route leads to this point", "add a [[route]] or a [[linkset]] for it")
        } else if routes.destination(known_as.0, known_as.1).is_some_and(|to| to.codes.mask == 0) {
            (
                "a route leads to the alias's own point code",
                "choose one that is free in that network",
            )
        } else if taken.contains(&known_as)
            || taken.contains(&real)
            || topology.each_network().any(|(id, _)| named.contains(&(known_as, id)))
        {
            (
                "one of these point codes is in another [[alias]], in another role or for another point",
                "give each point its own alias",
            )
        } else if !named.insert((real, known_as.0)) {
            ("this point has an alias in that network already", "remove one")
        } else {
            taken.insert(known_as);
            aliases.push(Alias { real, known_as });
            continue;
        };
        table.mistake(problem, fix);
    }
    if aliases.is_empty() { routes } else { routes.with_aliases(aliases) }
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
        let odd_lengths =
            table.list("odd_lengths", |field| match field.number(1..=Digits::MAX as u8)? {
                length if length % 2 == 1 && ansi.is_none_or(|ansi| ansi.gti == 2) => Some(length),
                _ => field
                    .refuse("this is not an odd length of a global title of format 2", "remove it"),
            });
        Some(Conversion { itu: itu?, ansi: ansi?, prefix, odd_lengths })
    };
    root.tables("title_conversion").filter_map(read).collect()
}
