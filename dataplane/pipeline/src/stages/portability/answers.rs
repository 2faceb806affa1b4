//! Answers from the table of ported numbers: to SRI and SRI-SM, and to InitialDP.

use sigrelay_tables::portability::{Numbers, Portability, Sri};
use sigrelay_tables::{Network, Ssns, Topology};
use sigrelay_wire::map::{PortabilityStatus, RoutingAnswer, RoutingQuestion};
use sigrelay_wire::sccp::Service;
use sigrelay_wire::tcap::{Elements, Question};
use sigrelay_wire::{Digits, Number, cap, isup};

use super::{ISDN_PLAN, Ported, Porting};
use crate::Event;
use crate::stages::prelude::*;

/// The query that a message is, if it is a whole one.
fn question<'m>(message: &Message<'m, '_>) -> Option<Question<'m>> {
    matches!(message.sccp.unitdata()?.service, Service::Class(_)).then_some(())?;
    Question::parse(message.user_data())
}

/// With no `end`, the answer would have been too long.
fn answer(end: Option<Elements>, edit: &mut Edit) -> Step {
    let Some(octets) = end.as_ref().and_then(Elements::octets) else {
        return Step::Fail(Reason::TooLong);
    };
    edit.set_data(octets);
    Step::Answer
}

/// `routing` is that of another network, or of ours, or absent.
fn routing_answer(
    (portability, sri): (&Portability, &Sri),
    number: Digits,
    routing: Option<Digits>,
) -> Option<RoutingAnswer> {
    let is_held = sri.own_numbers.iter().any(|&prefix| number.starts_with(prefix));
    // The values for our own subscribers are not for this operation.
    let status = match routing {
        _ if sri.own_numbers.is_empty() => None,
        Some(routing) if portability.own.contains(&routing) => None,
        Some(_) if is_held => Some(PortabilityStatus::OwnNumberPortedOut),
        Some(_) => Some(PortabilityStatus::ForeignNumberPortedToForeignNetwork),
        None => (!is_held).then_some(PortabilityStatus::NotKnownToBePorted),
    };
    let roaming_number = match routing {
        None => Number::International(number),
        Some(routing) => (match sri.shape.nai {
            4 => Number::International,
            3 => Number::National,
            _ => Number::Unknown,
        })(portability.write(sri.shape.format, number, routing)?),
    };
    let own_imsi =
        routing.and_then(|routing| sri.imsis.binary_search_by_key(&routing, |one| one.0).ok());
    let imsi = own_imsi.map_or(sri.imsi, |at| sri.imsis[at].1);
    Some(RoutingAnswer { imsi, roaming_number, msisdn: number, status })
}

/// Answers an SRI that would be relayed to another network.
pub(crate) struct SriAnswers<'t>(Option<&'t Portability>);

impl<'t> SriAnswers<'t> {
    pub(crate) fn new(tables: &Tables<'t>) -> Self {
        let answers = |settings: &&Portability| {
            settings.relay.as_ref().is_some_and(|relay| relay.answers_sri)
        };
        Self(tables.translations.portability.as_ref().filter(answers))
    }

    #[inline(never)]
    fn answer(
        &self,
        message: &Message,
        &Ported { number, routing, .. }: &Ported,
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Option<Step> {
        let (settings, question) = (self.0?, question(message)?);
        let question = RoutingQuestion::of(&question).filter(|question| !question.needs_hlr())?;
        let found = routing_answer((settings, settings.sri.as_ref()?), number, routing);
        cx.note(Event::LookedUp(number, routing));
        Some(answer(found.and_then(|found| question.answer(&found)), edit))
    }
}

impl Stage<'_> for SriAnswers<'_> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        (class.is_for_our_sccp() && self.0.is_some()).then_some(Depth::UserPart)
    }

    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        match &message.porting {
            Porting::Known(ported) if ported.is_elsewhere => {
                self.answer(message, ported, edit, cx).unwrap_or(Step::Next)
            }
            _ => Step::Next,
        }
    }
}

/// Takes the messages for a subsystem that answers from the table.
pub(crate) struct Queries<'t> {
    settings: Option<&'t Portability>,
    numbers: &'t Numbers,
    topology: &'t Topology,
}

impl<'t> Queries<'t> {
    pub(crate) fn new(&Tables { translations, numbers, topology, .. }: &Tables<'t>) -> Self {
        Self { settings: translations.portability.as_ref(), numbers, topology }
    }

    #[inline(never)]
    fn prefetch_subject(&self, message: &Message, fetches: &mut Fetches) -> Option<()> {
        let question = question(message)?;
        let subject = match RoutingQuestion::of(&question) {
            Some(routing) => routing.msisdn(),
            None => cap::called(question.call).ok()?,
        };
        self.numbers.prefetch(self.settings?.dialled(subject?)?.value, fetches);
        Some(())
    }

    #[inline(never)]
    fn answer(&self, message: &Message, edit: &mut Edit, cx: &mut impl Context) -> Step {
        let (Some(question), Some(settings)) = (question(message), self.settings) else {
            return Step::Fail(Reason::Unanswerable);
        };
        let mut look_up = |number: Number| {
            let number = settings.dialled(number)?;
            let routing = self.numbers.get(number.value);
            cx.note(Event::LookedUp(number.digits, routing));
            Some((number.digits, routing))
        };
        let end =
            match (RoutingQuestion::of(&question).zip(settings.sri.as_ref()), question.call.0.0) {
                (Some((routing, sri)), _) => match routing.msisdn() {
                    Some(msisdn) => {
                        let (number, found) = look_up(msisdn)
                            .unwrap_or((settings.numbering.international(msisdn), None));
                        routing_answer((settings, sri), number, found)
                            .and_then(|found| routing.answer(&found))
                    }
                    None => Some(question.reject(true)),
                },
                (None, cap::INITIAL_DP) => {
                    match cap::called(question.call).map(|called| called.and_then(look_up)) {
                        Ok(Some((number, Some(routing)))) => {
                            let digits = settings.write(settings.connect.format, number, routing);
                            let to = digits.map(|digits| {
                                isup::write_number(settings.connect.nai, ISDN_PLAN, digits)
                            });
                            to.map(|to| cap::instruction(&question, Some(&to)))
                        }
                        Ok(_) => Some(cap::instruction(&question, None)),
                        Err(_) => Some(question.reject(true)),
                    }
                }
                (None, _) if matches!(question.context, Some([4, 0, 0, 1, 0, ..50, _])) => {
                    Some(question.refuse())
                }
                (None, _) => Some(question.reject(false)),
            };
        answer(end, edit)
    }
}

impl Stage<'_> for Queries<'_> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        let answers = |network: &Network| network.answering != Ssns::default();
        (class.is_for_our_sccp() && self.topology.networks.iter().any(answers))
            .then_some(Depth::UserPart)
    }

    fn prefetch(&self, message: &mut Message, (): &mut (), fetches: &mut Fetches) -> bool {
        let (ssn, network) = (message.sccp.called().and_then(|called| called.ssn), message.network);
        if ssn.is_some_and(|ssn| self.topology[network].answering.contains(ssn)) {
            self.prefetch_subject(message, fetches);
        }
        false
    }

    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        let here = edit.resolution().filter(|to| to.choice.is_none()).map(|to| &to.target);
        if here.is_some_and(|to| {
            to.ssn.is_some_and(|ssn| self.topology[to.network].answering.contains(ssn))
        }) {
            return self.answer(message, edit, cx);
        }
        Step::Next
    }
}
