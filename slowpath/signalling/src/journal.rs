//! What has lately happened to each link, and what its peer does wrong above SCTP.

use std::collections::VecDeque;

use sigrelay_tables::{LinkId, Topology};
use sigrelay_time::Time;

/// How many entries a link keeps.
const KEPT: usize = 32;

pub(crate) struct Entry {
    /// When it last happened.
    pub(crate) at: Time,
    pub(crate) text: String,
    /// How often it has happened in a row.
    pub(crate) count: u64,
}

#[derive(Default)]
struct Record {
    entries: VecDeque<Entry>,
    state: &'static str,
    fault: Option<(Time, String)>,
    /// Whether the link has not been in service since that fault.
    is_standing: bool,
}

#[derive(Default)]
pub(crate) struct Journal(Vec<Record>);

pub(crate) fn is_in_service(state: &str) -> bool {
    matches!(state, "active" | "available")
}

impl Journal {
    pub(crate) fn adopt(&mut self, topology: &Topology) {
        self.0.resize_with(topology.links.len(), Record::default);
    }

    pub(crate) fn note(&mut self, at: Time, link: LinkId, text: String) {
        let entries = &mut self.0[link.index()].entries;
        match entries.back_mut().filter(|last| last.text == text) {
            Some(last) => (last.at, last.count) = (at, last.count + 1),
            None => {
                entries.drain(..entries.len().saturating_sub(KEPT - 1));
                entries.push_back(Entry { at, text, count: 1 });
            }
        }
    }

    pub(crate) fn blame(&mut self, at: Time, link: LinkId, text: String) {
        let own = &mut self.0[link.index()];
        (own.fault, own.is_standing) = (Some((at, text)), !is_in_service(own.state));
    }

    pub(crate) fn on_state(&mut self, at: Time, link: LinkId, state: &'static str) {
        let own = &mut self.0[link.index()];
        // ASP Up has been accepted, and a standby goes no further.
        let has_come_up = (own.state, state) == ("connected", "inactive");
        own.is_standing &= !is_in_service(state) && !has_come_up;
        if std::mem::replace(&mut own.state, state) != state {
            self.note(at, link, format!("it is {}", state.replace('-', " ")));
        }
    }

    /// The last fault, even if the link has come into service since.
    pub(crate) fn last_fault(&self, link: LinkId) -> Option<&(Time, String)> {
        self.0[link.index()].fault.as_ref()
    }

    pub(crate) fn standing_fault(&self, link: LinkId) -> Option<&(Time, String)> {
        self.last_fault(link).filter(|_| self.0[link.index()].is_standing)
    }

    pub(crate) fn entries(&self, link: LinkId) -> impl Iterator<Item = &Entry> {
        self.0[link.index()].entries.iter()
    }
}
