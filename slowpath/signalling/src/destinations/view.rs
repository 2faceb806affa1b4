//! The routes and the service of each linkset, and what follows from them.

use std::sync::Arc;

use sigrelay_tables::{Choice, Hop, LinksetId, NetworkId, Routes, Service, Topology};
use sigrelay_wire::mtp3::{Affected, PointCode, Reach};

pub(crate) type Place = (NetworkId, Affected);

/// The routes of one routing key that share its traffic, given each route's handicap.
pub(crate) fn in_use(hops: &[Hop], handicap: impl Fn(&Hop) -> Option<u8>) -> Vec<&Hop> {
    let rank = |hop: &Hop| Some((handicap(hop)?, hop.rank()));
    let best = hops.iter().filter_map(rank).min();
    hops.iter().filter(|hop| best.is_some() && rank(hop) == best).collect()
}

pub(crate) struct View {
    topology: Arc<Topology>,
    routes: Arc<Routes>,
    /// What the workers have been told of each linkset, or are about to be.
    services: Vec<Service>,
    /// For each linkset, the destinations that it leads to, in order.
    via: Vec<Vec<Affected>>,
}

impl View {
    pub(super) fn new(topology: Arc<Topology>, routes: Arc<Routes>) -> Self {
        let mut new = Self {
            topology: topology.clone(),
            routes: routes.clone(),
            services: Vec::new(),
            via: Vec::new(),
        };
        new.adopt(topology);
        new.set_routes(routes);
        new
    }

    pub(super) fn adopt(&mut self, topology: Arc<Topology>) {
        self.services.resize(topology.linksets.len(), Service::Down);
        self.via.resize(topology.linksets.len(), Vec::new());
        self.topology = topology;
    }

    pub(super) fn set_routes(&mut self, routes: Arc<Routes>) {
        self.via.iter_mut().for_each(Vec::clear);
        for destination in routes.destinations() {
            destination
                .hops()
                .for_each(|hop| self.via[hop.linkset.index()].push(destination.codes));
        }
        self.via.iter_mut().for_each(Vec::dedup);
        self.routes = routes;
    }

    pub(super) fn set_service(&mut self, linkset: LinksetId, service: Service) {
        self.services[linkset.index()] = service;
    }

    pub(crate) fn routes(&self) -> &Arc<Routes> {
        &self.routes
    }

    pub(crate) fn service(&self, linkset: LinksetId) -> Service {
        self.services[linkset.index()]
    }

    /// The destinations that a linkset leads to, in order.
    pub(crate) fn via(&self, linkset: LinksetId) -> &[Affected] {
        &self.via[linkset.index()]
    }

    /// Those of them that lie inside some point codes.
    pub(crate) fn behind(&self, linkset: LinksetId, codes: Affected) -> Vec<Affected> {
        let via = self.via(linkset);
        let first = via.partition_point(|one| one.point_code < codes.point_code);
        let near = via[first..].iter().take_while(|one| codes.range().contains(&one.point_code));
        near.copied().filter(|&one| codes.covers(one)).collect()
    }

    /// Whether exactly these point codes are a destination.
    pub(crate) fn is_destination(&self, (network, codes): Place) -> bool {
        self.routes.covering(network, codes).is_some_and(|to| to.codes == codes)
    }

    pub(crate) fn is_routed(&self, place: Place) -> bool {
        let (network, codes) = self.real(place);
        self.routes.hops(network, codes).next().is_some()
    }

    /// A route, once for each routing key that it serves. They are all in one state.
    pub(crate) fn hops(
        &self,
        (network, codes): Place,
        linkset: LinksetId,
    ) -> impl Iterator<Item = &Hop> {
        self.routes.hops(network, codes).filter(move |hop| hop.linkset == linkset)
    }

    pub(crate) fn hop(&self, place: Place, linkset: LinksetId) -> Option<&Hop> {
        self.hops(place, linkset).next()
    }

    pub(crate) fn handicap(&self, hop: &Hop) -> Option<u8> {
        Choice::handicap(self.service(hop.linkset), hop.reach())
    }

    /// Resolves an alias to its real destination. Any other destination is returned unchanged.
    pub(crate) fn real(&self, place @ (network, codes): Place) -> Place {
        self.routes.real_range(network, codes).unwrap_or(place)
    }

    /// A point's code in its own network, and then its alias in each other network.
    pub(crate) fn names(&self, network: NetworkId, code: PointCode) -> Vec<(NetworkId, PointCode)> {
        let aliases = self.routes.aliases(network, code.into());
        [(network, code)]
            .into_iter()
            .chain(aliases.map(|(other, alias)| (other, alias.point_code)))
            .collect()
    }

    /// The point code by which another node knows this one.
    pub(crate) fn known_as(&self, network: NetworkId, to: PointCode) -> PointCode {
        let route = self.routes.hops(network, to).next();
        route.map_or(self.topology[network].point_code, |hop| self.topology[hop.linkset].local)
    }

    pub(crate) fn reach(&self, place: Place) -> Reach {
        let (network, codes) = self.real(place);
        if codes.mask == 0 && self.topology[network].is_own(codes.point_code) {
            return Reach::Allowed;
        }
        let open = self
            .routes
            .hops(network, codes)
            .filter(|hop| self.service(hop.linkset) != Service::Down);
        open.map(Hop::reach).min().unwrap_or(Reach::Prohibited)
    }
}
