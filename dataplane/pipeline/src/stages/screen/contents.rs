//! Opens the data of a connectionless message: its transaction, and the first of its components.

use std::hint::cold_path;

use sigrelay_tables::screen::{Application, Field, Fields};
use sigrelay_wire::map::{self, Identities, Operation};
use sigrelay_wire::sccp::{Service, Ssn, Unitdata};
use sigrelay_wire::tcap::{self, Component, Dialogue};
use sigrelay_wire::{Malformed, cap};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Kind {
    /// An error, a reject, or no component at all.
    #[default]
    Other,
    Invoke(Operation),
    Result(Option<Operation>),
}

/// One component.
#[derive(Clone, Copy, Default)]
pub(super) struct Piece {
    pub(super) kind: Kind,
    pub(super) identities: Identities,
    pub(super) unreadable: Fields,
}

impl Piece {
    /// `reads` says whether the argument is worth opening, and `is_cap` how.
    #[inline(always)]
    fn read(
        &mut self,
        component: Option<Result<Component<'_>, Malformed>>,
        reads: bool,
        is_cap: bool,
    ) {
        let found = &mut self.identities;
        let read = match component {
            None | Some(Ok(Component::Failure)) => Ok(()),
            Some(Err(_)) => return self.unreadable = Fields::COMPONENT,
            Some(Ok(Component::Invoke(call))) => {
                self.kind = Kind::Invoke(call.0);
                match (reads, is_cap) {
                    (false, _) => Ok(()),
                    (true, false) => map::argument(call, found),
                    (true, true) => cap::argument(call, found),
                }
            }
            Some(Ok(Component::Result(contents))) => {
                let Ok(call) = tcap::result(contents) else {
                    return self.unreadable = Fields::ARGUMENT | Field::MapResult;
                };
                self.kind = Kind::Result(call.map(|call| call.0));
                call.filter(|_| reads && !is_cap).map_or(Ok(()), |call| map::result(call, found))
            }
        };
        self.note(read);
    }

    #[inline(always)]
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
pub(super) struct Transaction<'m> {
    pub(super) message: tcap::Message<'m>,
    pub(super) dialogue: Dialogue<'m>,
    /// Whether the dialogue portion cannot be read.
    pub(super) is_obscure: bool,
    /// Read as MAP.
    pub(super) first: Piece,
    pub(super) has_more: bool,
}

impl<'m> Transaction<'m> {
    /// Becomes that of this data, in place. Returns whether the data is one.
    #[inline(always)]
    pub(super) fn read(&mut self, data: &'m [u8], reads_argument: bool) -> bool {
        let Some((message, dialogue, call)) = tcap::Message::usual_begin(data) else {
            cold_path();
            return self.read_any(data, reads_argument);
        };
        (self.message, self.dialogue, self.is_obscure, self.has_more) =
            (message, dialogue, false, false);
        self.first.unreadable = Fields::NONE;
        self.first.identities.clear();
        self.first.read(Some(Ok(Component::Invoke(call))), reads_argument, false);
        true
    }

    #[inline(never)]
    fn read_any(&mut self, data: &'m [u8], reads_argument: bool) -> bool {
        let Ok(mut message) = tcap::Message::parse(data) else { return false };
        self.message = message;
        (self.dialogue.context, self.dialogue.information, self.is_obscure) = (None, &[], false);
        if let Some(portion) = message.dialogue {
            self.is_obscure = self.dialogue.read(portion, message.package == tcap::ABORT).is_err();
        }
        (self.first.kind, self.first.unreadable) = (Kind::Other, Fields::NONE);
        self.first.identities.clear();
        self.first.read(message.components.next(), reads_argument, false);
        self.has_more = !message.components.is_empty();
        if self.may_refer() {
            self.first.refer_to(self.reference(false));
        }
        true
    }

    /// Whether it has at most one component, and all of it can be read.
    #[inline(always)]
    pub(super) fn is_simple(&self) -> bool {
        !self.has_more && !self.is_obscure && self.first.unreadable.is_empty()
    }

    #[inline(always)]
    pub(super) fn asks_routing(&self) -> bool {
        self.first.kind == Kind::Invoke(Operation(map::RoutingQuestion::OPERATION))
    }

    #[inline(always)]
    fn may_refer(&self) -> bool {
        self.is_obscure || !self.dialogue.information.is_empty()
    }

    /// The subscriber that the dialogue is opened for.
    #[cold]
    fn reference(&self, is_cap: bool) -> Result<Identities, Malformed> {
        match (self.is_obscure, is_cap) {
            (true, _) => Err(Malformed("TCAP dialogue portion cannot be read")),
            (false, true) => Ok(Identities::default()),
            (false, false) => map::reference(&self.dialogue),
        }
    }

    /// There is always one.
    pub(super) fn pieces(&self, is_cap: bool) -> impl Iterator<Item = Piece> {
        let components = self.message.components;
        components.is_empty().then_some(None).into_iter().chain(components.map(Some)).map(
            move |component| {
                let mut piece = Piece::default();
                piece.read(component, true, is_cap);
                if self.may_refer() {
                    piece.refer_to(self.reference(is_cap));
                }
                // Version 1 names the subscriber in an operation of its own, before the others.
                if self.message.dialogue.is_none()
                    && !is_cap
                    && self.first.kind == Kind::Invoke(Operation::BEGIN_SUBSCRIBER_ACTIVITY)
                {
                    piece.refer_to(Ok(self.first.identities));
                }
                piece
            },
        )
    }

    /// Whether a CAP subsystem would take it. Only a dialogue's first messages name the context.
    #[inline(always)]
    pub(super) fn may_be_cap(&self) -> bool {
        let opens = matches!(self.message.package, tcap::BEGIN | tcap::UNIDIRECTIONAL);
        !self.is_obscure && self.dialogue.context.map_or(!opens, cap::has_context)
    }
}

#[derive(Clone, Copy)]
#[allow(clippy::large_enum_variant, reason = "a worker may not allocate")]
pub(super) enum Contents<'m> {
    /// Not looked into, or not data that the far end would act on.
    Closed,
    Plain(Application),
    Unreadable,
    Tcap(Transaction<'m>),
}

impl<'m> Contents<'m> {
    #[inline(always)]
    pub(super) fn open(&mut self, unitdata: &Unitdata<'m>, reads_argument: bool) {
        if let Service::Returned(_) = unitdata.service {
            return;
        }
        *self = Self::Tcap(Transaction::default());
        // A segment could be the start or the middle of anything.
        if let Self::Tcap(own) = self
            && (unitdata.is_segment() || !own.read(unitdata.data, reads_argument))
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
            data if unitdata.is_segment() || tcap::resembles_itu(data) => Self::Unreadable,
            data if tcap::is_ansi(data) => Self::Plain(Application::Ansi),
            _ if is_other_user => Self::Plain(Application::Other),
            _ => Self::Unreadable,
        }
    }
}
