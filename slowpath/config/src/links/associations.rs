//! `associations`: one link for several programs on a host, whose ports are not known.

use sigrelay_tables::{Link, LinkId, MAX_MEMBERS, Role, Topology};

use super::MOST_LINKS;
use crate::document::{Names, Table};

/// How many a link may have at once.
pub(super) fn count(table: &Table<'_>, link: &Link) -> u8 {
    let Some(field) = table.get("associations") else { return 1 };
    let count = field.number(1..=MAX_MEMBERS as u8).unwrap_or(1);
    let (problem, fix) = match () {
        () if count == 1 => return 1,
        () if link.protocol.role() != Some(Role::Sgp) || link.tcp.is_some() => (
            "several associations are for ASPs that come to us over SCTP",
            "remove `associations`, and write a link for each peer",
        ),
        () if link.sctp.remote_port.is_some() => {
            ("a peer has only one association from one port", "leave the port out of `remote`")
        }
        () => return count,
    };
    field.mistake(problem, fix);
    1
}

/// Adds a link for each further association, in the same linksets as the first.
pub(super) fn expand(tables: &[Table<'_>], names: &Names, topology: &mut Topology) {
    for (first, table) in tables.iter().enumerate() {
        for ordinal in 1..topology.links[first].associations {
            let (id, first) = (LinkId(topology.links.len() as u16), &topology.links[first]);
            let mut link =
                Link { name: format!("{}#{}", first.name, ordinal + 1), ordinal, ..first.clone() };
            if names.place(&link.name).is_ok() {
                table.mistake(
                    format!("another link has the name of this one's association {:?}", link.name),
                    "rename it",
                );
            }
            if id.index() >= MOST_LINKS {
                return table.mistake(
                    format!("a node has at most {MOST_LINKS} associations"),
                    "share them among more nodes",
                );
            }
            for (linkset, member) in &mut link.linksets {
                let members = &mut topology.linksets[linkset.index()].links;
                *member = members.len();
                members.push(id);
            }
            topology.links.push(link);
        }
    }
}
