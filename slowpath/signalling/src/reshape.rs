//! Links that leave a running node, and the topology that follows.

use std::sync::Arc;

use sigrelay_m2pa::Condition;
use sigrelay_pipeline::{Command, Shared};
use sigrelay_sctp::Ending;
use sigrelay_tables::LinkId;
use sigrelay_time::Time;

use crate::Signalling;
use crate::changes::Subject;
use crate::m3ua::peer::Peer;
use crate::m3ua::server::Server;

impl Signalling {
    /// The view that it has of the node.
    pub fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    /// Switches to a new topology, which keeps all the identifiers of the old one. The workers have
    /// it already.
    pub fn adopt(&mut self, now: Time, shared: Arc<Shared>) {
        self.now = now;
        // A worker's last notification about a removed link may have been lost to a full ring.
        for link in self.shared.topology.leaving(&shared.topology) {
            self.on_association_down(link, Ending::Shutdown);
        }
        let old = std::mem::replace(&mut self.shared, shared.clone());
        let (old, topology) = (&old.topology, &shared.topology);
        self.peers
            .extend(topology.links[old.links.len()..].iter().map(|link| Peer::new(topology, link)));
        self.servers.resize_with(topology.linksets.len(), Server::default);
        self.destinations.via.resize(topology.linksets.len(), Vec::new());
        self.transports.adopt(topology);
        self.mtp.adopt(topology);
        for (id, link) in topology.each_link().filter(|(id, _)| id.index() >= old.links.len()) {
            link.linksets.iter().for_each(|&(linkset, member)| {
                self.servers[linkset.index()].contexts[member] = None
            });
            self.changes.mark(Subject::Link(id));
        }
        old.leaving(topology).into_iter().for_each(|link| self.changes.mark(Subject::Link(link)));
        for (id, was) in (0..)
            .map(sigrelay_tables::LinksetId)
            .zip(&old.linksets)
            .filter(|(id, was)| topology[*id] != **was)
        {
            self.changes.mark(Subject::Linkset(id));
            if was.mtp.is_none() && !topology[id].retired {
                self.review_server(id, None);
            }
        }
    }

    /// Takes the next step with a link that is to leave: a changeover if it is M2PA's, and then the
    /// shutdown of its association. Returns whether it has left.
    pub fn see_off(&mut self, now: Time, link: LinkId) -> bool {
        self.now = now;
        if self.shared.topology[link].m2pa.is_some() {
            self.deactivate(link);
            let own = &self.mtp.links[link.index()];
            if !matches!(own.condition, Condition::OutOfService(_)) || own.is_changing_over() {
                return false;
            }
        }
        if !std::mem::replace(&mut self.peers[link.index()].is_closing, true) {
            self.command(Command::Close { link, aborts: false });
        }
        !self.peers[link.index()].connected
    }

    /// Aborts a link that has not finished leaving in time.
    pub fn cut_off(&mut self, now: Time, link: LinkId) {
        self.now = now;
        if self.mtp.links[link.index()].is_changing_over() {
            self.abandon_changeover(link);
        }
        self.mtp.links[link.index()].retire();
        self.timers.stop_for(link);
        self.command(Command::Close { link, aborts: true });
    }
}
