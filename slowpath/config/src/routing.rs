//! `[[route]]`, and the route that each linkset brings.

use hashbrown::HashSet;
use sigrelay_tables::{Key, LinksetId, Route, Routes, Topology};

use crate::document::Table;
use crate::links::Directory;

pub(crate) const DEFAULT_PRIORITY: u8 = 1;

pub(crate) fn read(root: &Table<'_>, topology: &Topology, directory: &Directory) -> Routes {
    // A linkset's own route goes before any other, unless a [[route]] gives it a priority.
    let direct = topology.each_linkset().map(|(via, linkset)| Route {
        network: linkset.network,
        destination: linkset.adjacent,
        key: linkset.key.clone(),
        via,
        priority: 0,
    });
    let (mut routes, mut seen) = (direct.collect::<Vec<_>>(), HashSet::new());
    for table in root.tables("route") {
        let network = directory.network(&table, topology);
        let priority = table.number("priority", 0..=255).unwrap_or(DEFAULT_PRIORITY);
        let destination = table
            .need("destination", "\"0-1-0\"")
            .and_then(|field| Some((field, field.point_code()?)));
        let via = table
            .need("via", "\"a\"")
            .and_then(|field| Some((field, directory.linksets.find(field)?)));
        let (Some(network), Some((to, destination)), Some((through, at))) =
            (network, destination, via)
        else {
            continue;
        };
        if destination == topology[network].point_code {
            to.mistake("this is the node's own point code", "remove the route");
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
                priority,
            });
        }
    }
    Routes::new(&routes)
}
