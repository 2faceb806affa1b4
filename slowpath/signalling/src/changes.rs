//! Reports the states of links, paths, linksets, destinations and subsystems as they change.
//!
//! Changes to one subject are merged until they are taken, so at most one waits for each subject.

use std::collections::{BTreeMap, BTreeSet};

use sigrelay_tables::{LinkId, LinksetId, NetworkId, Topology};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::Ssn;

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
    /// What keeps a link out of service.
    pub cause: Option<String>,
    /// How often each event has occurred since the last report. The state itself may be unchanged.
    pub events: Events,
}

pub type Events = BTreeMap<&'static str, u32>;

#[derive(Default)]
pub(crate) struct Changes {
    is_watched: bool,
    marked: BTreeSet<Subject>,
    told: BTreeMap<Subject, (&'static str, Option<String>)>,
    events: BTreeMap<Subject, Events>,
}

impl Subject {
    /// Its kind of object, and its name.
    fn describe(self, topology: &Topology) -> (&'static str, String) {
        let point = |(network, codes): Place| {
            format!("{} {}", topology[network].name, topology[network].variant.show(codes))
        };
        match self {
            Self::Link(id) => ("link", topology[id].name.clone()),
            Self::Path(id, at) => {
                ("path", format!("{} {}", topology[id].name, topology[id].sctp.remote[at]))
            }
            Self::Linkset(id) => ("linkset", topology[id].name.clone()),
            Self::Destination(place) => ("destination", point(place)),
            Self::Subsystem(network, code, ssn) => {
                ("subsystem", format!("{} SSN {}", point((network, code.into())), ssn.0))
            }
        }
    }
}

impl Changes {
    /// Nothing is marked before this.
    pub(crate) fn watch(&mut self) {
        self.is_watched = true;
    }

    pub(crate) fn count(&mut self, link: LinkId, event: &'static str) {
        if self.is_watched {
            self.mark(Subject::Link(link));
            *self.events.entry(Subject::Link(link)).or_default().entry(event).or_default() += 1;
        }
    }

    pub(crate) fn mark(&mut self, subject: Subject) {
        self.marked.extend(self.is_watched.then_some(subject));
    }

    /// Notes that a linkset or its links may have changed.
    pub(crate) fn mark_linkset(&mut self, topology: &Topology, id: LinksetId) {
        let links = topology[id].links.iter().map(|&link| Subject::Link(link));
        links.chain([Subject::Linkset(id)]).for_each(|subject| self.mark(subject));
    }

    pub(crate) fn mark_paths(&mut self, topology: &Topology, id: LinkId) {
        let count = if topology[id].tcp.is_some() { 0 } else { topology[id].sctp.remote.len() };
        (0..count).for_each(|at| self.mark(Subject::Path(id, at)));
    }

    pub(crate) fn first_marked(&self) -> Option<Subject> {
        self.marked.first().copied()
    }

    /// Offers a subject's state, if it is news. Returns whether the subject is dealt with.
    pub(crate) fn offer(
        &mut self,
        (topology, at): (&Topology, Time),
        subject: Subject,
        (state, cause): (Option<&'static str>, Option<String>),
        take: impl FnOnce(Change) -> bool,
    ) -> bool {
        let events = self.events.get(&subject).cloned().unwrap_or_default();
        if state.map(|state| (state, &cause))
            != self.told.get(&subject).map(|(state, cause)| (*state, cause))
            || !events.is_empty()
        {
            let (object, name) = subject.describe(topology);
            if !take(Change { at, object, name, state, cause: cause.clone(), events }) {
                return false;
            }
            self.events.remove(&subject);
            match state {
                Some(state) => self.told.insert(subject, (state, cause)),
                None => self.told.remove(&subject),
            };
        }
        self.marked.remove(&subject)
    }
}
