//! `[m2pa]`, and what M2PA links and linksets have that others lack.

use sigrelay_m2pa::Timers;
use sigrelay_tables::{Adjacency, Level2, Linkset, Protocol, Proving, Topology};
use sigrelay_wire::mtp3::{Signal, Variant};

use crate::document::Table;

/// `base`, with what the parent's `m2pa` table sets.
pub(super) fn tuning(parent: &Table<'_>, base: Level2) -> Level2 {
    let Some(table) = parent.table("m2pa") else { return base };
    let time = |key, range, base| table.duration(key, range).unwrap_or(base);
    let periods =
        [("auto", Proving::Auto), ("normal", Proving::Normal), ("emergency", Proving::Emergency)];
    let usual = base.timers;
    let timers = Timers {
        t1: time("t1", 25_000..=350_000, usual.t1),
        t2: time("t2", 5000..=150_000, usual.t2),
        t3: time("t3", 1000..=2000, usual.t3),
        t4n: time("t4n", 3000..=70_000, usual.t4n),
        t4e: time("t4e", 400..=600, usual.t4e),
        t5: time("t5", 80..=120, usual.t5),
        t6: time("t6", 3000..=6000, usual.t6),
        t7: time("t7", 500..=2000, usual.t7),
        proving_interval: time("proving_interval", 5..=250, usual.proving_interval),
    };
    Level2 {
        timers,
        sends_busy: table.flag("send_busy").unwrap_or(base.sends_busy),
        proving: table.choice("proving", &periods).unwrap_or(base.proving),
        ..base
    }
}

/// Notes a mistake for each of these keys that the table has.
pub(super) fn refuse(table: &Table<'_>, keys: &[&'static str], protocol: &str) {
    for (key, field) in keys.iter().filter_map(|key| Some((key, table.get(key)?))) {
        field.mistake(
            format!("`{key}` is for {protocol} only"),
            "remove it, or change the protocol",
        );
    }
}

/// `None` if the linkset is an application server.
pub(super) fn adjacency(table: &Table<'_>, is_m2pa: bool, variant: Variant) -> Option<Adjacency> {
    if !is_m2pa {
        refuse(table, &["changeover", "restart", "link_test"], "M2PA");
        return None;
    }
    let of_m3ua = [
        "routing_context",
        "network_appearance",
        "traffic_mode",
        "min_active",
        "recovery_timeout",
        "routing_key",
        "peer_routing_context",
        "accept_ssnm",
    ];
    refuse(table, &of_m3ua, "M3UA");
    let (restart, has_restart) = (table.flag("restart"), Signal::RestartAllowed.exists_in(variant));
    if let Some(field) = table.get("restart").filter(|_| restart == Some(true) && !has_restart) {
        field.mistake("Japan's MTP has no restart procedure", "remove `restart`");
    }
    Some(Adjacency {
        extended_changeover: table
            .choice("changeover", &[("extended", true), ("basic", false)])
            .unwrap_or(true),
        restart: restart.unwrap_or(has_restart),
        link_test: table.flag("link_test").unwrap_or(true),
    })
}

/// Gives each link of a linkset its signalling link code, and checks that they can work together.
pub(super) fn join(
    table: &Table<'_>,
    new: &Linkset,
    link_tables: &[Table<'_>],
    topology: &mut Topology,
) {
    let mut codes = Vec::new();
    for (place, id) in (0..).zip(&new.links) {
        let (link, its_table) = (&mut topology.links[id.index()], &link_tables[id.index()]);
        if link.protocol.level2().is_some() != new.protocol.is_m2pa() {
            return table.mistake(
                "this linkset has M2PA and M3UA links",
                "make a linkset for each protocol",
            );
        }
        let Protocol::M2pa(level2) = &mut link.protocol else { continue };
        let given = its_table.number("slc", 0..=15);
        level2.slc = given.unwrap_or(place);
        let mut running = table.reading().running.into_iter().flat_map(Topology::each_link);
        if given.is_none()
            && let Some(was) = running
                .find(|(_, was)| was.name == link.name)
                .and_then(|(_, was)| was.protocol.level2())
            && was.slc != place
        {
            its_table.mistake(
                format!(
                    "link {:?} runs with the code {}, and its new place would make that {place}",
                    link.name, was.slc
                ),
                format!("add slc = {} to keep the code, or slc = {place} to change it", was.slc),
            );
        }
        if !link.linksets.is_empty() {
            table.mistake(
                format!("M2PA link {:?} is in another linkset too", link.name),
                "remove it from one",
            );
        } else if codes.contains(&level2.slc) {
            let problem =
                format!("another link of linkset {:?} has the code {}", new.name, level2.slc);
            its_table.mistake(problem, "give each its own `slc`");
        }
        codes.push(level2.slc);
    }
    let twin = |other: &&Linkset| {
        other.protocol.is_m2pa()
            && (other.network, other.adjacent, other.local)
                == (new.network, new.adjacent, new.local)
    };
    if let Some(other) = new.protocol.adjacency().and_then(|_| topology.linksets.iter().find(twin))
    {
        let problem = format!(
            "linkset {:?} joins the same two point codes, and messages about a link could mean either",
            other.name
        );
        table.mistake(
            problem,
            "put the links in one linkset, or give this one another `local_point_code`",
        );
    }
}
