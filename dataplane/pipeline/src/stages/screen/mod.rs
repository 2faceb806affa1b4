//! The firewall's stage: opens a message as far as the rules look, has it judged, and acts.

mod contents;
mod enforce;
mod express;
mod foresight;
mod hearing;
mod learn;
mod prepare;
mod purpose;
mod reading;
mod segments;

use arrayvec::ArrayVec;
use sigrelay_tables::screen::{Facts, Fields, Gate, Mode};
use sigrelay_tables::{LinksetId, Network, Translation};
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::{Msu, PointCode, Si};
use sigrelay_wire::sccp::{Address, Form, Message, Service, Unitdata};

use contents::Contents;
use foresight::Way;
use hearing::Hearing;
pub(crate) use hearing::Ruling;
pub use hearing::{Fate, Finding};
pub(crate) use prepare::{Inlet, Prepared, Ways};
pub use segments::{Released, Segments};

use super::translate::Direction;
use super::{Origin, Query, Resolution, Sink, Stages};
use crate::{Outcome, Reason};

/// An MSU's SCCP message, as far as it has been opened.
#[derive(Clone, Copy)]
pub(crate) struct Opened<'m> {
    /// `None` if it is malformed, or nothing needs it.
    pub(super) message: Option<Message<'m>>,
    /// These two are set only where the rules look into SCCP.
    called: Title,
    calling: Title,
    contents: Contents<'m>,
}

impl Opened<'_> {
    pub(crate) const NOTHING: Self = Self {
        message: None,
        called: Title::Absent,
        calling: Title::Absent,
        contents: Contents::Closed,
    };
}

/// The global title of an address.
#[derive(Clone, Copy)]
enum Title {
    Absent,
    Unreadable,
    /// In international form.
    Known(Digits),
}

impl Title {
    #[inline(always)]
    fn digits(self) -> Option<Digits> {
        if let Self::Known(digits) = self { Some(digits) } else { None }
    }
}

/// A message before the rules.
pub(super) struct Case<'c> {
    from: LinksetId,
    gate: &'c Gate,
    network: &'c Network,
    msu: &'c Msu<'c>,
    is_for_us: bool,
    opened: &'c Opened<'c>,
    /// Its translation, if that is known to be a plain one.
    pub(super) plain: Option<&'c Translation>,
    /// Whether the message has been put together from segments.
    is_joined: bool,
    /// Whether to find out even what no rule asks of its operation.
    reads_all: bool,
}

impl<'c> Case<'c> {
    #[inline(always)]
    fn wants(&self) -> Option<Fields> {
        (!self.reads_all).then_some(self.gate.wants)
    }

    /// The called address, and the calling one.
    #[inline(always)]
    fn addresses(&self) -> Option<(&'c Address<'c>, Option<&'c Address<'c>>)> {
        self.opened.message.as_ref()?.addresses()
    }
}

/// A message that the rules would judge as they would the one of this query.
fn standing_for(Query { called, calling, data, direction }: Query<'_>) -> Message<'_> {
    let service =
        if direction == Direction::Onward { Service::Class(0) } else { Service::Returned(0) };
    match calling.filter(|_| !data.is_empty()) {
        Some(&calling) => Message::Unitdata(Unitdata {
            form: Form::Plain,
            service,
            hops: 0,
            called: *called,
            calling,
            data,
            options: &[],
        }),
        None => Message::ConnectionRequest { called: *called, calling: calling.copied() },
    }
}

impl<'t> Stages<'t> {
    #[inline(always)]
    fn learns(&self) -> bool {
        self.screen.settings.operators.is_some()
    }

    /// Whether a linkset's messages come before the rules, or are learned from.
    #[inline(always)]
    pub(super) fn watches(&self, from: LinksetId) -> bool {
        !self.screen.gate(from).wants.is_empty() || self.learns()
    }

    #[inline(always)]
    fn opens(&self, wants: Fields) -> bool {
        wants.meets(Fields::TCAP | Fields::SCMG) || self.learns()
    }

    #[inline(always)]
    fn reads_arguments(&self, wants: Fields) -> bool {
        wants.meets(Fields::ARGUMENT) || self.learns()
    }

    /// Reads an MSU as far as the stages will need.
    #[inline(always)]
    pub(super) fn open<'m>(&self, from: LinksetId, msu: &Msu<'m>, opened: &mut Opened<'m>) {
        let (wants, network) =
            (self.screen.gate(from).wants, &self.topology[self.topology[from].network]);
        let is_read = wants.meets(Fields::SCCP) || self.learns();
        if msu.label.si == Si::SCCP && (is_read || network.is_own(msu.label.dpc)) {
            opened.message = Message::parse(network.variant, msu.data).ok();
            if is_read {
                self.open_further(wants, opened);
            }
        }
    }

    #[inline(always)]
    fn title(&self, address: &Address<'_>) -> Title {
        let Some(title) = address.global_title() else { return Title::Absent };
        let Some(number) = title.number() else { return Title::Unreadable };
        Title::Known(self.screen.settings.numbering.international(number))
    }

    #[inline(always)]
    fn open_further(
        &self,
        wants: Fields,
        Opened { message, called, calling, contents }: &mut Opened<'_>,
    ) {
        let Some((to, from)) = message.as_ref().and_then(Message::addresses) else { return };
        *called = self.title(to);
        if let Some(from) = from {
            *calling = self.title(from);
        }
        if let Some(Message::Unitdata(unitdata)) = message
            && self.opens(wants)
        {
            contents.open(unitdata, self.reads_arguments(wants));
        }
    }

    #[inline(never)]
    fn opened<'m>(&self, wants: Fields, message: Option<Message<'m>>) -> Opened<'m> {
        let mut opened = Opened { message, ..Opened::NOTHING };
        self.open_further(wants, &mut opened);
        opened
    }

    fn reopened<'m>(&self, wants: Fields, from: LinksetId, msu: &Msu<'m>) -> Opened<'m> {
        let variant = self.topology[self.topology[from].network].variant;
        self.opened(
            wants,
            Message::parse(variant, msu.data).ok().filter(|_| msu.label.si == Si::SCCP),
        )
    }

    #[inline(always)]
    pub(super) fn case<'c>(
        &self,
        from: LinksetId,
        msu: &'c Msu<'c>,
        opened: &'c Opened<'c>,
    ) -> Case<'c>
    where
        't: 'c,
    {
        let network = &self.topology[self.topology[from].network];
        Case {
            from,
            gate: self.screen.gate(from),
            network,
            msu,
            is_for_us: network.is_own(msu.label.dpc),
            opened,
            plain: None,
            is_joined: false,
            reads_all: false,
        }
    }

    /// Judges a message, and learns from it if it passes.
    #[inline(always)]
    pub(super) fn judge(&self, case: &Case<'_>, ruling: &mut Ruling, sink: &mut impl Sink) {
        if !case.gate.wants.is_empty() {
            self.hear(case, ruling, sink);
        }
        if let (Fate::Pass, Contents::Tcap(transaction), Title::Known(calling)) =
            (ruling.fate, &case.opened.contents, case.opened.calling)
        {
            self.learn(case.gate.side, transaction, case.opened.called.digits(), calling);
        }
    }

    #[inline(always)]
    fn hear(&self, case: &Case<'_>, ruling: &mut Ruling, sink: &mut impl Sink) {
        let foreseen;
        let way = if self.needs_way(case) {
            foreseen = self.foresee(case);
            ruling.judged = foreseen.dpc;
            Some(&foreseen)
        } else {
            None
        };
        let new_dpc =
            ruling.judged.filter(|&dpc| dpc != case.msu.label.dpc && self.screen.names_dpc(dpc));
        // The default action is not for the management of the linkset itself.
        let ceiling = if case.is_for_us && case.msu.label.si.is_mtp() {
            self.screen.count()
        } else {
            u32::MAX
        };
        let mut hearing =
            Hearing { ruling, ceiling, new_dpc, is_second: false, acted: ArrayVec::new() };
        self.read(
            case,
            way,
            #[inline(always)]
            |facts, place| hearing.hear(self, case, facts, place, sink),
        );
    }

    #[inline(never)]
    fn judge_rarely(&self, case: &Case<'_>, sink: &mut impl Sink) -> Ruling {
        let mut ruling = Ruling::default();
        self.judge(case, &mut ruling, sink);
        ruling
    }

    /// Judges one of MTP's own, and returns its outcome unless it is to go on its way.
    pub(super) fn screen_management(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        sink: &mut impl Sink,
    ) -> Option<Result<Outcome, Reason>> {
        self.enforce(
            &self.judge_rarely(&self.case(from, msu, &Opened::NOTHING), sink),
            from,
            msu,
            sink,
        )
    }

    /// An MSU with the wrong network indicator goes nowhere, but the rules may count and report it.
    #[cold]
    pub(super) fn screen_foreign(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        sink: &mut impl Sink,
    ) -> Reason {
        let opened = self.reopened(self.screen.gate(from).wants, from, msu);
        let case = &self.case(from, msu, &opened);
        let mut ruling = Ruling::default();
        self.hear(case, &mut ruling, sink);
        if ruling.captures {
            sink.capture(from, msu);
        }
        if let Fate::Drop(reason) = ruling.fate { reason } else { Reason::WrongNetwork }
    }

    /// Judges what an application server on SUA asks to have sent, as the MSU that it stands for.
    /// A return is left to the caller.
    pub fn admit(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        message: Message<'_>,
        sink: &mut impl Sink,
    ) -> Fate {
        let opened = self.opened(self.screen.gate(from).wants, Some(message));
        let mut ruling = self.judge_rarely(&self.case(from, msu, &opened), sink);
        if matches!((ruling.fate, message), (Fate::Redirect(_), Message::ConnectionRequest { .. }))
        {
            ruling.fate = Fate::Drop(Reason::Screened);
        }
        match (self.enforce(&ruling, from, msu, sink), ruling.fate) {
            (Some(Err(reason)), Fate::Redirect(_)) => Fate::Drop(reason),
            (_, fate) => fate,
        }
    }

    /// Whether `holds` for every field of an MSU, with one of its components.
    pub(crate) fn has_facts(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        mut holds: impl FnMut(&Facts) -> bool,
    ) -> bool {
        let (opened, gate) = (
            self.reopened(Fields::ALL, from, msu),
            Gate { wants: Fields::ALL, ..*self.screen.gate(from) },
        );
        let (case, mut found) =
            (Case { gate: &gate, reads_all: true, ..self.case(from, msu, &opened) }, false);
        self.read(&case, Some(&self.foresee(&case)), |facts, _| {
            found |= holds(facts);
            !found
        });
        found
    }

    /// Every field of an MSU, for each of its components.
    pub fn facts(&self, from: LinksetId, msu: &Msu<'_>) -> Vec<Facts> {
        let mut all = Vec::new();
        self.has_facts(from, msu, |facts| {
            all.push(*facts);
            false
        });
        all
    }

    /// Judges a relayed message again, if it is going where its hearing did not foresee.
    #[inline(always)]
    pub(super) fn screen_again(
        &self,
        origin: &Origin<'_>,
        query: Query<'_>,
        to: &Resolution,
        sink: &mut impl Sink,
    ) -> Result<(), Reason> {
        let (Some((from, octets)), dpc) = (origin.arrival, to.target.point_code) else {
            return Ok(());
        };
        let gate = self.screen.gate(from);
        if gate.mode != Mode::On || gate.wants.is_empty() {
            return Ok(());
        }
        // A sender chooses where its return or its answer goes, so one that leaves by another way is as its own.
        let is_astray = query.direction.is_from_here() && {
            let mut ways_back = self
                .routes
                .hops(origin.network, origin.label.opc)
                .map(|hop| hop.linkset)
                .chain([from]);
            !ways_back.any(|way| to.choice.is_some_and(|choice| choice.linkset == way))
        };
        // The sender's network may know the point by another code.
        let alias = to
            .crosses
            .then(|| self.routes.known_in(origin.network, to.target.network, dpc))
            .flatten();
        let is_new = |&dpc: &PointCode| {
            is_astray || origin.judged != Some(dpc) && self.screen.names_dpc(dpc)
        };
        let mut unjudged = [dpc].into_iter().chain(alias).filter(is_new).peekable();
        if unjudged.peek().is_none() {
            return Ok(());
        }
        let message = match octets {
            [_, ..] if !is_astray => {
                Message::parse(self.topology[origin.network].variant, octets).ok()
            }
            _ => Some(standing_for(query)),
        };
        unjudged.try_for_each(|dpc| {
            self.hear_again(
                from,
                &Msu { label: origin.label, data: octets },
                message,
                (dpc, to),
                sink,
            )
        })
    }

    /// Whatever a rule would do but let it pass, it is dropped.
    #[cold]
    fn hear_again(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        message: Option<Message<'_>>,
        (dpc, to): (PointCode, &Resolution),
        sink: &mut impl Sink,
    ) -> Result<(), Reason> {
        let (opened, mut ruling) =
            (self.opened(self.screen.gate(from).wants, message), Ruling::default());
        let case = &self.case(from, msu, &opened);
        let mut hearing = Hearing {
            ruling: &mut ruling,
            ceiling: u32::MAX,
            new_dpc: Some(dpc),
            is_second: true,
            acted: ArrayVec::new(),
        };
        self.read(case, Some(&Way::of(Some(*to))), |facts, place| {
            hearing.hear(self, case, facts, place, sink)
        });
        match ruling.fate {
            Fate::Pass => Ok(()),
            Fate::Drop(reason) => Err(reason),
            Fate::Redirect(_) | Fate::Return(_) => Err(Reason::Screened),
        }
    }
}
