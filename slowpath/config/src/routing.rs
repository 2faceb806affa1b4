//! `[[route]]`, and the route that each linkset brings.

use hashbrown::HashSet;
use sigrelay_tables::{Key, LinksetId, Route, Routes, Source, Topology};
use sigrelay_wire::mtp3::{Affected, Variant};

use crate::document::{Field, Table};
use crate::links::{Directory, variant_of};

pub(crate) const DEFAULT_PRIORITY: u8 = 1;

/// A point code or a range, under `key` and `mask`.
pub(crate) fn range<'a>(
    table: &Table<'a>,
    key: &'static str,
    variant: Variant,
) -> Option<(Field<'a>, Affected)> {
    let mask = table.number("mask", 0..=variant.bits());
    let field = table.need(key, "\"0-1-0\"")?;
    let written = field.code(variant, Variant::range)?;
    let masked = Affected::new(written.point_code, mask.unwrap_or(written.mask));
    if mask.is_some() && written.mask > 0 {
        return field.refuse("this point code has stars and a `mask`", "keep one");
    }
    if masked.point_code != written.point_code {
        let fix = format!("write the first of the range, {}", variant.show(masked.point_code));
        return field.refuse(
            "`mask` is the number of low bits that may be anything, and they are not zero here",
            fix,
        );
    }
    Some((field, masked))
}

/// A route's `from` and `match`. The linksets may be in any network, since a translation or an alias
/// brings their traffic.
fn source(table: &Table<'_>, variant: Variant, directory: &Directory) -> Source {
    let from = table.list("from", |field| Some(LinksetId(directory.linksets.find(field)? as u16)));
    let opc = table.table("match").map(|conditions| {
        conditions.need("opc", "[\"0-0-1\"]");
        conditions.list("opc", |field| field.code(variant, Variant::range))
    });
    Source::new(&opc.unwrap_or_default(), from)
}

pub(crate) fn read(root: &Table<'_>, topology: &Topology, directory: &Directory) -> Routes {
    // A linkset's own route goes before any other, unless a [[route]] gives it a priority.
    let direct = (0..).map(LinksetId).zip(&topology.linksets).map(|(via, linkset)| Route {
        network: linkset.network,
        destination: linkset.adjacent.into(),
        direct: true,
        key: linkset.key.clone(),
        source: Source::default(),
        via,
        priority: 0,
    });
    let (mut routes, mut seen) = (direct.collect::<Vec<_>>(), HashSet::new());
    for table in root.tables("route") {
        let network = directory.network(&table, topology);
        let priority = table.number("priority", 0..=255).unwrap_or(DEFAULT_PRIORITY);
        let variant = variant_of(network, topology);
        let (destination, source) =
            (range(&table, "destination", variant), source(&table, variant, directory));
        let via = table
            .need("via", "\"a\"")
            .and_then(|field| Some((field, directory.linksets.find(field)?)));
        let (Some(network), Some((to, destination)), Some((through, at))) =
            (network, destination, via)
        else {
            continue;
        };
        if destination.mask == 0 && topology[network].is_own(destination.point_code) {
            to.mistake("this is the node's own point code", "remove the route");
        } else if topology.linksets[at].protocol.is_sua() {
            through.mistake(
                "an SUA linkset serves a subsystem, and carries no route",
                "translate to that subsystem",
            );
        } else if topology.linksets[at].network != network {
            through
                .mistake("this linkset is in another network", "choose one in the route's network");
        } else if !seen.insert((destination, at, source.clone())) {
            to.mistake("this route is listed twice", "remove one");
        } else if destination == routes[at].destination && source.is_any() {
            routes[at].priority = priority;
        } else {
            routes.push(Route {
                network,
                destination,
                key: Key::default(),
                via: LinksetId(at as u16),
                direct: destination == routes[at].destination,
                source,
                priority,
            });
        }
    }
    Routes::new(
        routes
            .iter()
            .filter(|route| !topology[route.via].protocol.is_sua() && !topology[route.via].retired),
    )
}
