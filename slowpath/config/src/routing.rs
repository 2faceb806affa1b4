//! `[[route]]`, and the route that each linkset brings.

use hashbrown::HashSet;
use sigrelay_tables::{Key, LinksetId, Route, Routes, Topology};
use sigrelay_wire::mtp3::{Affected, Variant};

use crate::document::{Field, Table};
use crate::links::{Directory, variant_of};

pub(crate) const DEFAULT_PRIORITY: u8 = 1;

fn destination<'a>(table: &Table<'a>, variant: Variant) -> Option<(Field<'a>, Affected)> {
    let mask = table.number("mask", 0..=variant.bits());
    let field = table.need("destination", "\"0-1-0\"")?;
    let written = field.code(variant, Variant::range)?;
    let masked = Affected::new(written.point_code, mask.unwrap_or(written.mask));
    if mask.is_some() && written.mask > 0 {
        return field.refuse("this destination has stars and a `mask`", "keep one");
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

pub(crate) fn read(root: &Table<'_>, topology: &Topology, directory: &Directory) -> Routes {
    // A linkset's own route goes before any other, unless a [[route]] gives it a priority.
    let direct = (0..).map(LinksetId).zip(&topology.linksets).map(|(via, linkset)| Route {
        network: linkset.network,
        destination: linkset.adjacent.into(),
        direct: true,
        key: linkset.key.clone(),
        via,
        priority: 0,
    });
    let (mut routes, mut seen) = (direct.collect::<Vec<_>>(), HashSet::new());
    for table in root.tables("route") {
        let network = directory.network(&table, topology);
        let priority = table.number("priority", 0..=255).unwrap_or(DEFAULT_PRIORITY);
        let destination = destination(&table, variant_of(network, topology));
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
        } else if !seen.insert((destination, at)) {
            to.mistake("this route is listed twice", "remove one");
        } else if destination == routes[at].destination {
            routes[at].priority = priority;
        } else {
            routes.push(Route {
                network,
                destination,
                key: Key::default(),
                via: LinksetId(at as u16),
                direct: false,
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
