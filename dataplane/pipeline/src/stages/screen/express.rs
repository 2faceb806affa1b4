//! The short way for the usual message: a plain UDT with one component, which the rules only allow or
//! discard, and which goes on to another node with little changed.
//!
//! It decides nothing that the long way would not, and leaves any other message untouched for that.
//! A debug build checks each one's facts against the long way's.

use sigrelay_cpu::Fetches;
use sigrelay_tables::portability::{Asked, Relayed, Title};
use sigrelay_tables::screen::{Action, Facts, Field, Fields, Mode};
use sigrelay_tables::{LinksetId, Lookup};
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::{Label, Msu, Si};
use sigrelay_wire::sccp::{self, GlobalTitle, RouteOn, Ssn, UsualAddress, UsualUnitdata};

use super::contents::Transaction;
use super::reading::{set_label, set_transaction};
use super::{Fate, Finding, Stages};
use crate::{Act, Outcome, Payload, Purpose, Reason, Sink};

/// What is found out about an MSU ahead of its turn.
#[derive(Clone, Copy, Default)]
pub(crate) struct Prepared<'m, 't> {
    pub(crate) lookup: Option<Lookup<'t>>,
    pub(crate) is_usual: bool,
    /// These are left from an earlier MSU, unless it is usual; the second also unless it is opened.
    message: UsualUnitdata,
    transaction: Transaction<'m>,
    is_opened: bool,
    /// Whether its called title is looked up among the ported numbers.
    is_asked: bool,
    /// For a usual message of which that is so: the question, the answer, and any new title.
    asked: Option<Asked>,
    routing: Option<Digits>,
    title: Option<Title>,
}

impl<'t> Prepared<'_, 't> {
    /// The translation of the title as it came, unless that may not be the one to use.
    #[inline(always)]
    pub(crate) fn unported_lookup(&self) -> Option<&Lookup<'t>> {
        self.lookup.as_ref().filter(|_| !self.is_asked)
    }
}

#[derive(Clone, Copy)]
struct Rerouted<'m>(&'m [u8], Option<(RouteOn, Ssn)>, Option<&'m Title>);

impl Payload for Rerouted<'_> {
    #[inline(always)]
    fn octet(self, at: usize) -> u8 {
        self.0.octet(at)
    }

    #[inline(always)]
    fn length(self) -> usize {
        match self.2 {
            Some(&(_, digits)) => UsualUnitdata::retitled_length(self.0, digits),
            None => self.0.len(),
        }
    }

    #[inline(always)]
    fn write(self, out: &mut [u8]) {
        match self.2 {
            Some(&(nature, digits)) => UsualUnitdata::retitle(self.0, nature, digits, out),
            None => out.copy_from_slice(self.0),
        }
        if let Some((route_on, ssn)) = self.1 {
            UsualUnitdata::reroute(out, route_on, ssn);
        }
    }
}

/// Sets the seven fields of an address from `first` on, but for the point code that it lacks.
#[inline(always)]
fn set_address(facts: &mut Facts, first: Field, address: &UsualAddress) {
    let nature = address.nature();
    facts.set(first, address.route_on() as u8);
    for (at, value) in
        [address.ssn().0, nature.gti, nature.tt, nature.np, nature.nai].into_iter().enumerate()
    {
        facts.set(first.plus(2 + at), value);
    }
}

impl<'t> Stages<'t> {
    /// Reads a usual message, and for any other begins the translation. What it is going to look up
    /// is fetched meanwhile.
    #[inline(always)]
    pub(crate) fn prepare<'m>(
        &self,
        from: LinksetId,
        msu: &Msu<'m>,
        out: &mut Prepared<'m, 't>,
        fetches: &mut Fetches,
    ) {
        (out.lookup, out.is_usual, out.is_asked) = (None, false, false);
        let may_be_ported = self.translations.portability.is_some();
        if msu.label.si != Si::SCCP {
            if may_be_ported {
                self.fetch_called(from, msu, fetches);
            }
            return;
        }
        let (wants, network) = (self.screen.gate(from).wants, self.topology[from].network);
        let is_for_us = self.topology[network].is_own(msu.label.dpc);
        if !is_for_us && !self.watches(from) {
            return;
        }
        match out.message.read(msu.data) {
            Some(data) => {
                let UsualUnitdata { called, calling } = &out.message;
                if is_for_us && may_be_ported {
                    let title =
                        GlobalTitle { nature: called.nature(), digits: Some(called.digits) };
                    out.asked = self.fetch_number(from, Some(called.ssn()), title, data, fetches);
                    out.is_asked = out.asked.is_some();
                }
                if is_for_us && !out.is_asked {
                    out.lookup = self.translations.look_up(network, called.nature(), called.digits);
                }
                out.is_opened = self.opens(wants) || out.is_asked && self.answers_relayed();
                out.is_usual = !out.is_opened
                    || out.transaction.read(data, self.reads_arguments(wants))
                        && out.transaction.is_simple();
                if out.is_opened && out.is_usual {
                    self.fetch_memory(&out.transaction, calling.digits, fetches);
                }
            }
            None if is_for_us => {
                out.lookup = self.look_ahead(from, msu);
                out.is_asked = may_be_ported && self.fetch_number_rarely(from, msu, fetches);
            }
            None => {}
        }
        if let Some(lookup) = &out.lookup {
            lookup.fetch_filter();
        }
    }

    /// Looks a usual message's number up, and begins its translation. With none begun, it takes the
    /// long way.
    #[inline(always)]
    pub(crate) fn prepare_ported(
        &self,
        from: LinksetId,
        out: &mut Prepared<'_, 't>,
        fetches: &mut Fetches,
    ) {
        let (true, Some(asked), Some(portability)) =
            (out.is_usual && out.is_asked, &out.asked, &self.translations.portability)
        else {
            return;
        };
        let called = &out.message.called;
        out.routing = self.numbers.get(asked.number.value);
        let (nature, digits) = match portability.relay(asked, out.routing) {
            _ if asked.sent_to.is_some() => return,
            Relayed::Unported => {
                out.title = None;
                (called.nature(), called.digits)
            }
            Relayed::Ported { by, title, is_own }
                if is_own || !(self.answers_relayed() && out.transaction.asks_routing()) =>
            {
                out.title = Some(title);
                by
            }
            _ => return,
        };
        out.lookup = self.translations.look_up(self.topology[from].network, nature, digits);
        out.lookup.iter().for_each(|lookup| lookup.queue_filter(fetches));
    }

    /// As [`Stages::purpose`], with no more read than has to be.
    #[inline(always)]
    pub(crate) fn purpose_prepared(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        prepared: &Prepared<'_, 't>,
    ) -> Purpose {
        let ssns = [prepared.message.called.ssn(), prepared.message.calling.ssn()];
        match prepared.is_usual && prepared.is_opened {
            true => self.purpose_of(&prepared.transaction, ssns),
            false => self.purpose(from, msu),
        }
    }

    #[inline(never)]
    fn look_ahead(&self, from: LinksetId, msu: &Msu<'_>) -> Option<Lookup<'t>> {
        let network = self.topology[from].network;
        self.look_up(network, &sccp::called_address(self.topology[network].variant, msu.data)?).ok()
    }

    /// `facts` is only room to work in. Returns `None`, with nothing done, unless the message has
    /// taken the short way.
    #[inline(always)]
    pub(in crate::stages) fn express(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        prepared: &Prepared<'_, 't>,
        facts: &mut Facts,
        sink: &mut impl Sink,
    ) -> Option<Outcome> {
        let (Prepared { message: UsualUnitdata { called, calling }, transaction, .. }, label) =
            (prepared, &msu.label);
        self.check_label(from, label).ok()?;
        let (gate, network) = (self.screen.gate(from), self.topology[from].network);
        let title = prepared.title.as_ref().filter(|_| prepared.is_asked);
        let (choice, onward, change) = if self.topology[network].is_own(label.dpc) {
            (called.route_on() == RouteOn::GlobalTitle && self.translations.dialogues().is_none())
                .then_some(())?;
            let (target, choice) = self.plain_way(
                network,
                msu,
                Some(called.ssn()),
                prepared.lookup.as_ref()?.plain()?,
            )?;
            // A longer title may need another type of message.
            let longest = self.topology[choice.linkset].longest_message(self.topology);
            (title.is_none() || Rerouted(msu.data, None, title).length() <= longest)
                .then_some(())?;
            let onward = Label {
                opc: self.topology[choice.linkset].local,
                dpc: target.point_code,
                ..*label
            };
            (choice, onward, Some((target.route_on, target.ssn.unwrap_or(called.ssn()))))
        } else {
            (self.route_onward(from, msu).ok()?, *label, None)
        };
        if !gate.wants.is_empty() {
            (!gate.wants.meets(Fields::ONWARD)
                && !self.is_special(change.map_or(called.ssn(), |(_, ssn)| ssn)))
            .then_some(())?;
            facts.clear();
            set_label(facts, from, gate, &self.topology[network], label);
            facts.set(Field::SccpType, 0x09u8);
            if gate.wants.meets(Fields::CALLED) {
                set_address(facts, Field::CalledRouteOn, called);
            }
            set_address(facts, Field::CallingRouteOn, calling);
            let ported = prepared.asked.as_ref().filter(|_| title.is_some());
            facts.set_digits(
                Field::Called,
                ported.map_or(called.digits, |asked| asked.number.digits),
            );
            facts.set_digits(Field::Calling, calling.digits);
            let sender = self.screen.settings.operators.as_ref().map(
                #[inline(always)]
                |operators| operators.of_number(calling.digits),
            );
            facts.set_optional(Field::CallingOwner, sender.map(|sender| sender.owner()));
            if prepared.is_opened {
                set_transaction(facts, transaction, false);
                self.read_piece(Some(gate.wants), &transaction.first, sender.as_ref(), facts);
            }
            debug_assert!(self.has_same_facts(from, msu, facts));
            let first = self.screen.first(Mode::On, facts, 0..u32::MAX);
            if self.screen.has_trials() && self.has_trial(facts, first) {
                return None;
            }
            if let Some(rule) = first {
                let (action, is_test) = (self.screen.plain_action(rule)?, gate.mode == Mode::Test);
                let (fate, reports) = if action == Action::Allow {
                    (Fate::Pass, None)
                } else {
                    (Fate::Drop(Reason::Screened), Some(true))
                };
                sink.screened(from, msu, &Finding { rule, action, fate, is_test, reports });
                if fate != Fate::Pass && !is_test {
                    return Some(Outcome::Dropped(Reason::Screened));
                }
            }
        }
        if prepared.is_opened {
            self.learn(gate.side, transaction, Some(called.digits), calling.digits);
        }
        if let (true, Some(asked)) = (prepared.is_asked, &prepared.asked) {
            sink.did(Act::LookedUp(asked.number.digits, prepared.routing));
        }
        sink.send(choice, &onward, Rerouted(msu.data, change, title));
        Some(Outcome::Forwarded)
    }

    #[inline(never)]
    fn has_trial(&self, facts: &Facts, before: Option<u32>) -> bool {
        self.screen.first(Mode::Test, facts, 0..before.unwrap_or(u32::MAX)).is_some()
    }

    fn has_same_facts(&self, from: LinksetId, msu: &Msu<'_>, short: &Facts) -> bool {
        let (wants, mut count) = (self.screen.gate(from).wants, 0);
        let opened = self.reopened(wants, from, msu);
        let case = &self.case(from, msu, &opened);
        self.read(case, Some(&self.foresee(case)), |long, _| {
            // Another worker may have learned something meanwhile.
            let mut fields = wants.without(Fields::WHEREABOUTS).iter();
            let is_same = fields.all(|field| {
                (long.number(field), long.digits(field))
                    == (short.number(field), short.digits(field))
            });
            count += if is_same && long.unreadable == short.unreadable { 1 } else { 2 };
            true
        });
        count == 1
    }
}
