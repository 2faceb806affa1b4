//! Opens the data of a connectionless message: its transaction, and the first of its components.

use std::hint::cold_path;

use sigrelay_tables::screen::{Application, Field, Fields};
use sigrelay_wire::map::{self, Identities, Operation};
use sigrelay_wire::sccp::{Ssn, Unitdata};
use sigrelay_wire::tcap::{self, Dialogue};
use sigrelay_wire::{Malformed, cap};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    /// An error, a reject, or no component at all.
    #[default]
    Other,
    Invoke(Operation),
    Result(Option<Operation>),
}

/// What is known of one TCAP component.
#[derive(Clone, Copy, Default)]
pub(crate) struct Component {
    pub(crate) kind: Kind,
    pub(crate) identities: Identities,
    pub(crate) unreadable: Fields,
}

impl Component {
    /// `reads` says whether the argument is worth opening, and `is_cap` how.
    #[inline(always)]
    fn read(
        &mut self,
        component: Option<Result<tcap::Component<'_>, Malformed>>,
        reads: bool,
        is_cap: bool,
    ) {
        let found = &mut self.identities;
        let read = match component {
            None | Some(Ok(tcap::Component::Failure)) => Ok(()),
            Some(Err(_)) => return self.unreadable = Fields::COMPONENT,
            Some(Ok(tcap::Component::Invoke(call))) => {
                self.kind = Kind::Invoke(call.0);
                match (reads, is_cap) {
                    (false, _) => Ok(()),
                    (true, false) => map::argument(call, found),
                    (true, true) => cap::argument(call, found),
                }
            }
            Some(Ok(tcap::Component::Result(contents))) => {
                let Ok(call) = tcap::result(contents) else {
                    return self.unreadable = Fields::ARGUMENT | Field::MapResult;
                };
                self.kind = Kind::Result(call.map(|call| call.0));
                call.filter(|_| reads && !is_cap).map_or(Ok(()), |call| map::result(call, found))
            }
        };
        self.note(read);
    }

    fn note(&mut self, read: Result<(), Malformed>) {
        if read.is_err() {
            cold_path();
            (self.identities, self.unreadable) =
                (Identities::default(), self.unreadable | Fields::ARGUMENT);
        }
    }

    #[cold]
    fn refer_to(&mut self, subscriber: Result<Identities, Malformed>) {
        let adopts = if let Kind::Invoke(operation) = self.kind {
            operation.takes_reference()
        } else {
            true
        };
        let joined = subscriber.and_then(|subscriber| self.identities.join(&subscriber, adopts));
        self.note(joined);
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Transaction<'m> {
    pub(crate) message: tcap::Message<'m>,
    pub(crate) dialogue: Dialogue<'m>,
    /// Whether the dialogue portion cannot be read.
    pub(crate) has_bad_dialogue: bool,
    /// Read as MAP.
    pub(crate) first: Component,
    pub(crate) has_more: bool,
}

impl<'m> Transaction<'m> {
    /// Fills in an empty one. Returns whether the data is a transaction.
    #[inline(always)]
    fn read(&mut self, data: &'m [u8], reads_argument: bool) -> bool {
        let Some((message, dialogue, call)) = tcap::Message::usual_begin(data) else {
            cold_path();
            return self.read_any(data, reads_argument);
        };
        (self.message, self.dialogue) = (message, dialogue);
        self.first.read(Some(Ok(tcap::Component::Invoke(call))), reads_argument, false);
        true
    }

    #[inline(never)]
    fn read_any(&mut self, data: &'m [u8], reads_argument: bool) -> bool {
        let Ok(mut message) = tcap::Message::parse(data) else { return false };
        self.message = message;
        if let Some(portion) = message.dialogue {
            self.has_bad_dialogue =
                self.dialogue.read(portion, message.package == tcap::ABORT).is_err();
        }
        self.first.read(message.components.next(), reads_argument, false);
        self.has_more = !message.components.is_empty();
        if self.may_refer() {
            self.first.refer_to(self.reference(false));
        }
        true
    }

    fn may_refer(&self) -> bool {
        self.has_bad_dialogue || !self.dialogue.information.is_empty()
    }

    /// The subscriber that the dialogue is opened for.
    #[cold]
    fn reference(&self, is_cap: bool) -> Result<Identities, Malformed> {
        match (self.has_bad_dialogue, is_cap) {
            (true, _) => Err(Malformed("TCAP dialogue portion cannot be read")),
            (false, true) => Ok(Identities::default()),
            (false, false) => map::reference(&self.dialogue),
        }
    }

    /// A transaction with no component gives an empty one.
    pub(crate) fn components(&self, is_cap: bool) -> impl Iterator<Item = Component> {
        let components = self.message.components;
        let mut first = Some(&self.first).filter(|_| !is_cap);
        components.is_empty().then_some(None).into_iter().chain(components.map(Some)).map(
            move |component| {
                let mut own = first.take().copied().unwrap_or_else(|| {
                    let mut own = Component::default();
                    own.read(component, true, is_cap);
                    if self.may_refer() {
                        own.refer_to(self.reference(is_cap));
                    }
                    own
                });
                // Version 1 names the subscriber in an operation of its own, before the others.
                if self.message.dialogue.is_none()
                    && !is_cap
                    && self.first.kind == Kind::Invoke(Operation::BEGIN_SUBSCRIBER_ACTIVITY)
                {
                    own.refer_to(Ok(self.first.identities));
                }
                own
            },
        )
    }

    /// Whether a CAP subsystem would take it. Only a dialogue's first messages name the context.
    pub(crate) fn may_be_cap(&self) -> bool {
        let opens = matches!(self.message.package, tcap::BEGIN | tcap::UNIDIRECTIONAL);
        !self.has_bad_dialogue && self.dialogue.context.map_or(!opens, cap::has_context)
    }
}

#[derive(Clone, Copy, Default)]
#[repr(u8)]
#[allow(clippy::large_enum_variant, reason = "a worker may not allocate")]
pub(crate) enum Contents<'m> {
    /// Not looked into, or not data that the far end would act on.
    #[default]
    Closed,
    Plain(Application),
    Unreadable,
    Tcap(Transaction<'m>),
}

impl<'m> Contents<'m> {
    #[inline(always)]
    pub(super) fn open(&mut self, unitdata: &Unitdata<'m>, is_segment: bool, reads_argument: bool) {
        // A segment could be the start or the middle of anything.
        if is_segment {
            return *self = Self::Unreadable;
        }
        *self = Self::Tcap(Transaction::default());
        if let Self::Tcap(own) = self
            && !own.read(unitdata.data, reads_argument)
        {
            *self = Self::other(unitdata);
        }
    }

    #[cold]
    fn other(unitdata: &Unitdata<'_>) -> Self {
        // SCMG and ISUP (Q.713 3.4.2.2); RANAP, RNSAP, PCAP and the BSSAP family (TS 23.003 8.2).
        let is_other_user = matches!(unitdata.called.ssn, Some(Ssn(1 | 3 | 142 | 143 | 249..=254)));
        // The sender chooses the SSN, and a translation may change it, so it excuses only data that
        // is plainly not TCAP.
        match unitdata.data {
            data if tcap::resembles_itu(data) => Self::Unreadable,
            data if tcap::is_ansi(data) => Self::Plain(Application::Ansi),
            _ if is_other_user => Self::Plain(Application::Other),
            _ => Self::Unreadable,
        }
    }
}
