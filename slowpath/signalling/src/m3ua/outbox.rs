//! Sends management messages, and tells the ASPs of changes to destinations at a limited rate.
//!
//! Announcing thousands of destinations to thousands of ASPs at once would block the slow path for
//! seconds and overrun the interfaces. So each link's announcements are queued until its turn
//! comes, or until another message is sent to it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use sigrelay_pipeline::Command;
use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_time::RateLimit;
use sigrelay_wire::m3ua::{Builder, Kind, tag};
use sigrelay_wire::mtp3::{Affected, Reach};

use super::Timer;
use crate::context::Context;

/// The rate, in messages to all links together.
const EACH_SECOND: u64 = 100_000;
const AT_ONCE: usize = 1024;
const PAUSE: Duration = Duration::from_millis(1);
/// A link with more queued announcements than this gets them out of turn.
const MOST_OWED: usize = 64;
/// Point codes in one message, which keeps it within a packet.
const AFFECTED: usize = 256;

/// Announcements, in the order in which they are to be sent.
pub(super) type Statements = Arc<[(Reach, Affected)]>;

/// A link's peer, as a member of one linkset.
#[derive(Clone, Copy)]
pub(crate) struct Recipient {
    pub(crate) link: LinkId,
    pub(super) linkset: LinksetId,
    pub(super) context: Option<u32>,
}

impl Recipient {
    /// The start of a network management message to it.
    pub(crate) fn begin(self, cx: &Context, kind: Kind) -> Builder {
        let appearance = cx.topology[self.linkset].appearance;
        Builder::new(kind)
            .numbers(tag::APPEARANCE, appearance)
            .numbers(tag::ROUTING_CONTEXT, self.context)
    }
}

pub(super) fn kind_of(reach: Reach) -> Kind {
    match reach {
        Reach::Allowed => Kind::Dava,
        Reach::Restricted => Kind::Drst,
        Reach::Prohibited => Kind::Duna,
    }
}

pub(super) struct Outbox {
    owed: BTreeMap<LinkId, Vec<(Recipient, Statements)>>,
    /// The turns go on from here, so that new changes do not starve the later links.
    next: LinkId,
    pace: RateLimit,
}

impl Outbox {
    pub(super) fn new() -> Self {
        let pace = RateLimit::new(EACH_SECOND, AT_ONCE as u64);
        Self { owed: BTreeMap::new(), next: LinkId(0), pace }
    }

    pub(super) fn forget(&mut self, link: LinkId) {
        self.owed.remove(&link);
    }

    pub(super) fn send(&mut self, cx: &mut Context, link: LinkId, message: Builder) {
        self.catch_up(cx, link);
        let message = message.finish();
        // RFC 3868 4.5.1 keeps SUA's network management in order, and off stream 0.
        let is_ordered = cx.topology[link].protocol.is_sua() && message.get(2) == Some(&2);
        let command =
            if is_ordered { Command::Deliver { link, flow: 0 } } else { Command::Send { link } };
        cx.commands.push_back((command, message));
    }

    pub(super) fn send_affected(
        &mut self,
        cx: &mut Context,
        to: Recipient,
        kind: Kind,
        codes: &[Affected],
    ) {
        for codes in codes.chunks(AFFECTED) {
            let message =
                to.begin(cx, kind).numbers(tag::AFFECTED, codes.iter().map(|one| one.word()));
            self.send(cx, to.link, message);
        }
    }

    pub(super) fn state(
        &mut self,
        cx: &mut Context,
        to: Recipient,
        statements: &[(Reach, Affected)],
    ) {
        for alike in statements.chunk_by(|a, b| a.0 == b.0) {
            self.send_affected(
                cx,
                to,
                kind_of(alike[0].0),
                &Vec::from_iter(alike.iter().map(|said| said.1)),
            );
        }
    }

    /// A linkset is not told of the destinations that lie behind it.
    pub(super) fn announce(
        &mut self,
        cx: &mut Context,
        to: Recipient,
        statements: &[(Reach, Affected)],
    ) {
        let behind = cx.destinations.via(to.linkset);
        let beyond = statements.iter().filter(|(_, codes)| behind.binary_search(codes).is_err());
        let beyond = Vec::from_iter(beyond.copied());
        self.state(cx, to, &beyond);
    }

    /// The same, when the link's turn comes.
    pub(super) fn owe(&mut self, cx: &mut Context, to: Recipient, statements: Statements) {
        let owed = self.owed.entry(to.link).or_default();
        owed.push((to, statements));
        if owed.len() > MOST_OWED || cx.is_stopping {
            self.catch_up(cx, to.link);
        }
    }

    /// Sends a link all its queued announcements.
    fn catch_up(&mut self, cx: &mut Context, link: LinkId) {
        for (to, statements) in self.owed.remove(&link).unwrap_or_default() {
            // A change may have taken it out of that linkset.
            if cx.topology[link].linksets.iter().any(|&(own, _)| own == to.linkset) {
                self.announce(cx, to, &statements);
            }
        }
    }

    pub(super) fn continue_announcing(&mut self, cx: &mut Context) {
        while let Some((&link, debts)) = self.owed.range(self.next..).chain(&self.owed).next() {
            let messages = debts.iter().map(|(_, statements)| statements.len().div_ceil(AFFECTED));
            self.next = link;
            if !self.pace.allows_many(cx.now, messages.sum::<usize>().min(AT_ONCE)) {
                return cx.start(Timer::Announcements, PAUSE);
            }
            self.catch_up(cx, link);
        }
    }
}
