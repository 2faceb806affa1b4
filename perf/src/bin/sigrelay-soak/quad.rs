//! Two mated pairs, 1 with 2 and 3 with 4, each node joined to the other three by M2PA.

use std::net::IpAddr;
use std::path::Path;

use sigrelay_config::{Config, Reading};
use sigrelay_node::sim::Simulation;
use sigrelay_node::{Node, Reshaping};
use sigrelay_perf::{Generator, Mix, Peer, Plan, Routing, Sctp, Traffic};
use sigrelay_wire::mtp3::PointCode;

pub(crate) const CODES: [u8; 4] = [1, 2, 3, 4];
/// In each linkset.
pub(crate) const LINKS: u8 = 3;
const SERVERS: [u8; 4] = [198, 51, 100, 2];

/// Each of a node's link codes has two paths. The next code's first address is its server's.
pub(crate) fn address(code: u8, slc: u8, path: u8) -> IpAddr {
    [198, 51, 100, 20 * code + 2 * slc + path].into()
}

pub(crate) fn mate(code: u8) -> u8 {
    ((code - 1) ^ 1) + 1
}

pub(crate) fn link_name(other: u8, slc: u8) -> String {
    format!("{other}-{slc}")
}

/// What one version of a node's configuration has that the next may not.
#[derive(Clone, Copy, Default)]
pub(crate) struct Edition {
    /// A link that is left out, by its neighbour and its code.
    pub(crate) without: Option<(u8, u8)>,
    /// It names a rule that matches nothing.
    pub(crate) number: u32,
}

fn routes(code: u8) -> String {
    let route = |to: u8, via: u8, priority: u8| {
        format!("[[route]]\ndestination = {to}\nvia = '{via}'\npriority = {priority}\n")
    };
    let mut text = route(11 * mate(code), mate(code), 1);
    for far in CODES.into_iter().filter(|&far| far != code && far != mate(code)) {
        // Half of a far server's traffic crosses the C linkset of its pair.
        text += &(route(11 * far, far, 1) + &route(11 * far, mate(far), 1));
        // A changeover order is believed only where there is a route back.
        text += &(route(far, mate(far), 2) + &route(far, mate(code), 3));
        text += &route(11 * far, mate(code), 2);
    }
    text
}

fn configuration(code: u8, edition: Edition) -> String {
    let own = (0..=LINKS).flat_map(|slc| [0, 1].map(|path| address(code, slc, path).to_string()));
    let (own, servers) = (Vec::from_iter(own), IpAddr::from(SERVERS));
    let mut text = format!(
        "[node]\nworkers = {}\n[sctp]\nsend_buffer = 4194304\n[m2pa]\nproving = 'emergency'\n\
         [[interface]]\nname = 'sim'\nkind = 'raw'\naddresses = {own:?}\n\
         [[network]]\nname = 'intl'\nindicator = 0\npoint_code = {code}\ntimers = {{ t18 = '500ms' }}\n\
         [[link]]\nname = 'server'\nlocal = '{}:2905'\nremote = '{servers}'\n\
         [[linkset]]\nname = 'server'\nadjacent = {}\nlinks = 'server'\nworker = 0\n\
         [[screen]]\nname = 'edition {}'\nmatch.opc = 999\naction = 'discard'\n",
        1 + code % 2,
        address(code, LINKS, 0),
        11 * code,
        edition.number,
    );
    for other in CODES.into_iter().filter(|&other| other != code) {
        let codes = (0..LINKS).filter(|&slc| edition.without != Some((other, slc)));
        for slc in codes.clone() {
            let [local, remote] = [code, other]
                .map(|end| [0, 1].map(|path| format!("{}:3565", address(end, slc, path))));
            text += &format!(
                "[[link]]\nname = '{}'\nprotocol = 'm2pa'\nslc = {slc}\nlocal = {local:?}\nremote = {remote:?}\nconnect = {}\n",
                link_name(other, slc),
                code < other
            );
        }
        let links = Vec::from_iter(codes.map(|slc| link_name(other, slc)));
        text += &format!(
            "[[linkset]]\nname = '{other}'\nadjacent = {other}\nlinks = {links:?}\nworker = {}\n",
            other % (1 + code % 2)
        );
    }
    text + &routes(code)
}

pub(crate) fn start(sim: &mut Simulation, code: u8) -> anyhow::Result<Node> {
    Ok(sim.node(Config::parse(&configuration(code, Edition::default()), Path::new("quad.toml"))?))
}

pub(crate) fn reload(
    sim: &mut Simulation,
    node: &mut Node,
    code: u8,
    edition: Edition,
) -> anyhow::Result<()> {
    let running = node.shared.latest().topology;
    let reading = Reading { running: Some(&running), ..Reading::default() };
    let Config { topology, routes, translations, policies, .. } =
        Config::read(&configuration(code, edition), Path::new("quad.toml"), &reading)?;
    if let Some(steps) = Reshaping::plan(&node.shared, topology, &mut sim.seeds) {
        node.slow_path.reshape(sim.now(), steps);
    }
    node.slow_path.replace_tables(sim.now(), routes, translations, policies);
    Ok(())
}

/// ISUP and MAP from the servers of 1 and 2 to those of 3 and 4.
pub(crate) fn traffic(sim: &mut Simulation, plan: Plan) -> anyhow::Result<Generator<Sctp>> {
    let server = |code: u8| Peer {
        point_code: PointCode((11 * code).into()),
        port: 3000 + u16::from(code),
        routing_context: None,
        network_appearance: None,
        slc: None,
        node: Some((address(code, LINKS, 0), 2905).into()),
    };
    let [senders, receivers] = [[1, 2], [3, 4]].map(|pair| pair.map(server).into());
    let traffic = Traffic::new(senders, receivers, 0, Mix::Both, Routing::PointCode, 0.0);
    let (local, tuning) = (SERVERS.into(), Default::default());
    let ports = vec![sim.network.port(&[local])];
    let sctp = Sctp::new(&traffic, (local, (local, 0).into()), None, tuning, ports, &mut sim.seeds);
    Generator::new(sctp, traffic, plan)
}
