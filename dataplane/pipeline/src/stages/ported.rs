//! Number portability in SCCP: the relay by a called title, and the answers to queries.

use sigrelay_cpu::Fetches;
use sigrelay_tables::LinksetId;
use sigrelay_tables::portability::{Asked, Dialled, Format, Portability, Relayed, Sri, Title};
use sigrelay_wire::map::{PortabilityStatus, RoutingAnswer, RoutingQuestion};
use sigrelay_wire::mtp3::Msu;
use sigrelay_wire::sccp::{GlobalTitle, Message, RouteOn, Service, Ssn, Unitdata};
use sigrelay_wire::tcap::{Elements, Question};
use sigrelay_wire::{Digits, Number, cap, isup};

use super::translate::{Direction, Origin, Query};
use super::{Act, Sink, Stages};
use crate::{Outcome, Reason};

/// The octet of a called party number that says E.164.
pub(super) const ISDN_PLAN: u8 = 0x10;

/// What number portability makes of a called title.
#[derive(Clone, Copy)]
pub(super) struct Ported {
    /// In international form, with no routing number.
    pub(super) number: Digits,
    /// The title to translate, and the one to go on with.
    pub(super) by: Title,
    pub(super) title: Title,
    /// The shortest prefix that may translate it. What has been relayed here needs one that has our
    /// routing number, or it could leave again with that taken off.
    pub(super) least: usize,
}

/// The number that a query is about.
fn subject(question: &Question<'_>) -> Option<Number> {
    match RoutingQuestion::of(question) {
        Some(routing) => routing.msisdn(),
        None => cap::called(question.call).ok()?,
    }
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

impl Stages<'_> {
    #[inline(always)]
    pub(crate) fn relays_ported(&self) -> bool {
        self.translations.portability.as_ref().is_some_and(|all| all.relay.is_some())
    }

    /// Whether an SRI for a number of another network is answered, where it would be relayed.
    #[inline(always)]
    pub(super) fn answers_relayed(&self) -> bool {
        let relay = self.translations.portability.as_ref().and_then(|all| all.relay.as_ref());
        relay.is_some_and(|relay| relay.answers_sri)
    }

    /// Asks for the part of the table that a message for this node may need.
    #[inline(always)]
    pub(super) fn fetch_number(
        &self,
        from: LinksetId,
        ssn: Option<Ssn>,
        title: GlobalTitle,
        data: &[u8],
        fetches: &mut Fetches,
    ) -> Option<Asked> {
        let asked = self.translations.portability.as_ref()?.ask(from, ssn, title);
        match &asked {
            Some(asked) => self.numbers.prefetch(asked.number.value, fetches),
            None => _ = self.fetch_subject(from, ssn?, data, fetches),
        }
        asked
    }

    #[inline(always)]
    fn fetch_subject(
        &self,
        from: LinksetId,
        ssn: Ssn,
        data: &[u8],
        fetches: &mut Fetches,
    ) -> Option<()> {
        self.topology[self.topology[from].network].answering.contains(ssn).then_some(())?;
        let number =
            self.translations.portability.as_ref()?.dialled(subject(&Question::parse(data)?)?)?;
        self.numbers.prefetch(number.value, fetches);
        Some(())
    }

    /// The same for any form of message. Returns whether its title may be looked up.
    #[inline(never)]
    pub(super) fn fetch_number_rarely(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        fetches: &mut Fetches,
    ) -> bool {
        let variant = self.topology[self.topology[from].network].variant;
        let Ok(Message::Unitdata(Unitdata { called, data, .. })) =
            Message::parse(variant, msu.data)
        else {
            return false;
        };
        match called.global_title() {
            // One of format 2 may be asked about without its last digit.
            Some(title) => {
                self.fetch_number(from, called.ssn, title, data, fetches).is_some()
                    || title.nature.gti == 2
            }
            None => {
                called.ssn.and_then(|ssn| self.fetch_subject(from, ssn, data, fetches));
                false
            }
        }
    }

    pub(super) fn routing_number(&self, number: Dialled, sink: &mut impl Sink) -> Option<Digits> {
        let routing = self.numbers.get(number.value);
        sink.did(Act::LookedUp(number.digits, routing));
        routing
    }

    /// What a called title asks of the table, if anything.
    fn asked(&self, origin: &Origin<'_>, query: Query<'_>) -> Option<(&Portability, Asked)> {
        let (portability, (from, _)) = (self.translations.portability.as_ref()?, origin.arrival?);
        let title = query.called.global_title().filter(|_| query.direction == Direction::Onward)?;
        let ask = |digits| {
            portability.ask(from, query.called.ssn, GlobalTitle { digits: Some(digits), ..title })
        };
        let (digits, is_listed) =
            (title.digits?, |asked: &Asked| self.numbers.get(asked.number.value).is_some());
        let whole = ask(digits);
        // A title of format 2 cannot say that its last digit is a filler.
        let may_be_odd = title.nature.gti == 2
            && digits.iter().last() == Some(0)
            && !whole.as_ref().is_some_and(is_listed);
        let odd = may_be_odd.then(|| ask(digits.prefix(digits.len() - 1)).filter(is_listed));
        Some((portability, odd.flatten().or(whole)?))
    }

    /// `None` for a title that is translated as it came.
    pub(super) fn port_title(
        &self,
        origin: &Origin<'_>,
        query: Query<'_>,
        sink: &mut impl Sink,
    ) -> Result<Option<Ported>, Reason> {
        let Some((portability, asked)) = self.asked(origin, query) else { return Ok(None) };
        let (by, title) = match portability.relay(&asked, self.routing_number(asked.number, sink)) {
            // A form that has no table of its own fares as the international one.
            Relayed::Unported if self.look_up(origin.network, query.called).is_err() => {
                (asked.international(), asked.international())
            }
            Relayed::Unported => return Ok(None),
            Relayed::Ported { by, title, .. } => (by, title),
            Relayed::Loop => return Err(Reason::PortabilityLoop),
            Relayed::TooLong => return Err(Reason::TooLong),
        };
        let national = asked.number.digits.len() - portability.numbering.country_code.len();
        let format = portability.relay.as_ref().map(|relay| relay.shape.format);
        let after =
            if format == Some(Format::RnCcNsn) { asked.number.digits.len() } else { national };
        let least = asked.sent_to.map_or(0, |_| by.1.len() - after);
        Ok(Some(Ported { number: asked.number.digits, by, title, least }))
    }

    /// Answers an SRI that would be relayed to another network. `None` for any other message.
    pub(super) fn answer_for_hlr(
        &self,
        origin: &Origin<'_>,
        message: &Unitdata<'_>,
        sink: &mut impl Sink,
    ) -> Option<Result<Outcome, Reason>> {
        let is_whole = matches!(message.service, Service::Class(_)) && !message.is_segment();
        (self.answers_relayed() && is_whole && message.called.route_on == RouteOn::GlobalTitle)
            .then_some(())?;
        let question = Question::parse(message.data)?;
        let question = RoutingQuestion::of(&question).filter(|question| !question.needs_hlr())?;
        let (portability, asked) = self.asked(origin, Query::of_request(&message.called, None))?;
        let Relayed::Ported { is_own: false, .. } =
            portability.relay(&asked, self.numbers.get(asked.number.value))
        else {
            return None;
        };
        let (settings, routing) =
            ((portability, portability.sri.as_ref()?), self.routing_number(asked.number, sink));
        let end = routing_answer(settings, asked.number.digits, routing)
            .and_then(|answer| question.answer(&answer));
        Some(self.reply(origin, message, end, sink))
    }

    /// Takes a message for a subsystem that answers from the table.
    pub(super) fn answer_query(
        &self,
        origin: &Origin<'_>,
        message: &Unitdata<'_>,
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        let is_whole = matches!(message.service, Service::Class(_)) && !message.is_segment();
        let question =
            Question::parse(message.data).filter(|_| is_whole).ok_or(Reason::Unanswerable)?;
        let portability = self.translations.portability.as_ref().ok_or(Reason::Unanswerable)?;
        let mut look_up = |number: Number| {
            let number = portability.dialled(number)?;
            Some((number.digits, self.routing_number(number, sink)))
        };
        let end =
            match (RoutingQuestion::of(&question).zip(portability.sri.as_ref()), question.call.0.0)
            {
                (Some((routing, sri)), _) => match routing.msisdn() {
                    Some(msisdn) => {
                        let (number, found) = look_up(msisdn)
                            .unwrap_or((portability.numbering.international(msisdn), None));
                        routing_answer((portability, sri), number, found)
                            .and_then(|answer| routing.answer(&answer))
                    }
                    None => Some(question.reject(true)),
                },
                (None, cap::INITIAL_DP) => match cap::called(question.call)
                    .map(|called| called.and_then(look_up))
                {
                    Ok(Some((number, Some(routing)))) => {
                        let digits = portability.write(portability.connect.format, number, routing);
                        let to = digits.map(|digits| {
                            isup::write_number(portability.connect.nai, ISDN_PLAN, digits)
                        });
                        to.map(|to| cap::instruction(&question, Some(&to)))
                    }
                    Ok(_) => Some(cap::instruction(&question, None)),
                    Err(_) => Some(question.reject(true)),
                },
                (None, _) if matches!(question.context, Some([4, 0, 0, 1, 0, ..50, _])) => {
                    Some(question.refuse())
                }
                (None, _) => Some(question.reject(false)),
            };
        self.reply(origin, message, end, sink)
    }

    /// With no `end`, the answer would have been too long.
    fn reply(
        &self,
        origin: &Origin<'_>,
        query: &Unitdata<'_>,
        end: Option<Elements>,
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        let (own, mut calling) = (self.topology[origin.network].point_code, query.called);
        if calling.route_on == RouteOn::Ssn {
            calling.set_point_code(own);
        }
        let class = if let Service::Class(class) = query.service { class & 1 } else { 0 };
        let mut answer = Unitdata {
            service: Service::Class(class),
            hops: Unitdata::MOST_HOPS,
            called: query.calling,
            calling,
            data: end.as_ref().and_then(Elements::octets).ok_or(Reason::TooLong)?,
            options: &[],
            ..*query
        };
        let dpc = self.way_back(origin, &mut answer.called);
        let outcome = self.send_in(Direction::Answer, origin, dpc, answer, None, sink)?;
        sink.originated(usize::from(outcome == Outcome::Forwarded));
        Ok(Outcome::Consumed)
    }
}
