//! Reports the states of links, paths, linksets, destinations and subsystems as they change.
//!
//! Changes to one subject are merged until they are taken, so at most one waits for each subject.

use std::collections::{BTreeMap, BTreeSet};

use sigrelay_tables::{LinkId, LinksetId, NetworkId, Service};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{PointCode, Reach};
use sigrelay_wire::sccp::Ssn;

use crate::Signalling;
use crate::destinations::Place;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Subject {
    Link(LinkId),
    /// With the place of its address in the link's `remote`.
    Path(LinkId, usize),
    Linkset(LinksetId),
    Destination(Place),
    Subsystem(NetworkId, PointCode, Ssn),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub at: Time,
    /// `link`, `path`, `linkset`, `destination` or `subsystem`.
    pub object: &'static str,
    pub name: String,
    /// `None` once it is gone.
    pub state: Option<&'static str>,
    /// How often each event has occurred since the last report. The state itself may be unchanged.
    pub events: Events,
}

pub type Events = BTreeMap<&'static str, u32>;

#[derive(Default)]
pub(crate) struct Changes {
    is_watched: bool,
    marked: BTreeSet<Subject>,
    told: BTreeMap<Subject, &'static str>,
    events: BTreeMap<Subject, Events>,
}

impl Changes {
    pub(crate) fn count(&mut self, link: LinkId, event: &'static str) {
        if self.is_watched {
            self.mark(Subject::Link(link));
            *self.events.entry(Subject::Link(link)).or_default().entry(event).or_default() += 1;
        }
    }

    pub(crate) fn mark(&mut self, subject: Subject) {
        self.marked.extend(self.is_watched.then_some(subject));
    }
}

impl Signalling {
    /// Notes that a linkset or its links may have changed.
    pub(crate) fn mark_linkset(&mut self, id: LinksetId) {
        let links = self.shared.topology[id].links.iter().map(|&link| Subject::Link(link));
        links.chain([Subject::Linkset(id)]).for_each(|subject| self.changes.mark(subject));
    }

    pub(crate) fn mark_paths(&mut self, id: LinkId) {
        let link = &self.shared.topology[id];
        let count = if link.tcp.is_some() { 0 } else { link.sctp.remote.len() };
        (0..count).for_each(|at| self.changes.mark(Subject::Path(id, at)));
    }

    /// From now on, every state is offered, and then each change.
    pub fn watch(&mut self) {
        self.changes.is_watched = true;
        self.shared.clone().topology.each_linkset().for_each(|(id, _)| self.mark_linkset(id));
        self.shared.clone().topology.each_link().for_each(|(id, _)| self.mark_paths(id));
        let places = self
            .destinations
            .routes
            .destinations()
            .iter()
            .map(|to| Subject::Destination((to.network, to.codes)));
        let prohibited = self
            .sccp
            .states
            .prohibited()
            .map(|(network, point, ssn)| Subject::Subsystem(network, point, ssn));
        self.changes.marked.extend(places.chain(prohibited));
    }

    fn state_of(&self, subject: Subject) -> Option<&'static str> {
        let topology = &self.shared.topology;
        match subject {
            Subject::Link(id) => (!topology[id].retired).then(|| self.link_state(id)),
            Subject::Path(id, at) => self.transports.path_state(id, at),
            Subject::Linkset(id) => (!topology[id].retired).then(|| match self.service(id) {
                Service::Up => "up",
                Service::Pending => "pending",
                Service::Down => "down",
            }),
            Subject::Destination(place @ (network, codes)) => {
                self.destinations.routes.covering(network, codes).filter(|to| to.codes == codes)?;
                Some(match self.reach(place) {
                    Reach::Allowed => "accessible",
                    Reach::Restricted => "restricted",
                    Reach::Prohibited => "inaccessible",
                })
            }
            Subject::Subsystem(network, point, ssn) => {
                self.trouble(network, point).prohibited.contains(ssn).then_some("prohibited")
            }
        }
    }

    fn name_of(&self, subject: Subject) -> (&'static str, String) {
        let topology = &self.shared.topology;
        let point = |(network, codes): Place| {
            format!("{} {}", topology[network].name, topology[network].variant.show(codes))
        };
        match subject {
            Subject::Link(id) => ("link", topology[id].name.clone()),
            Subject::Path(id, at) => {
                ("path", format!("{} {}", topology[id].name, topology[id].sctp.remote[at]))
            }
            Subject::Linkset(id) => ("linkset", topology[id].name.clone()),
            Subject::Destination(place) => ("destination", point(place)),
            Subject::Subsystem(network, code, ssn) => {
                ("subsystem", format!("{} SSN {}", point((network, code.into())), ssn.0))
            }
        }
    }

    /// Offers some of the changes, until one is not taken. Returns whether more could be taken at once.
    pub fn offer_changes(&mut self, mut take: impl FnMut(Change) -> bool) -> bool {
        for _ in 0..256 {
            let Some(&subject) = self.changes.marked.first() else { return false };
            let state = self.state_of(subject);
            let events = self.changes.events.get(&subject).cloned().unwrap_or_default();
            if state != self.changes.told.get(&subject).copied() || !events.is_empty() {
                let (object, name) = self.name_of(subject);
                if !take(Change { at: self.now, object, name, state, events }) {
                    return false;
                }
                self.changes.events.remove(&subject);
                match state {
                    Some(state) => self.changes.told.insert(subject, state),
                    None => self.changes.told.remove(&subject),
                };
            }
            self.changes.marked.pop_first();
        }
        true
    }
}
