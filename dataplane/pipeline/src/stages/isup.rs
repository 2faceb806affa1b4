//! ISUP in transit, where a profile or number portability applies to it. A message that they do not
//! change goes on as it came.

use arrayvec::ArrayVec;
use sigrelay_cpu::Fetches;
use sigrelay_tables::isup::{Agreement, Profile, Service};
use sigrelay_tables::portability::{Dialled, Format, Iam, Portability};
use sigrelay_tables::{Choice, LinksetId};
use sigrelay_wire::isup::{self, Message, kind, parameter};
use sigrelay_wire::mtp3::{Label, Msu, Si, Variant};
use sigrelay_wire::{Buffer, Digits, sccp};

use super::ported::ISDN_PLAN;
use super::{Act, Sink, Stages};
use crate::{Fault, Outcome, Reason};

/// Bit M, in the second octet of the forward call indicators.
const TRANSLATED: u8 = 0x10;
/// The values of the number portability forward information that say that a query has been made.
const NOT_PORTED: u8 = 2;
const PORTED: u8 = 3;
/// The closed user group call indicator, where the call may not leave its group.
const CONFINED: u8 = 3;

/// Whether user-to-user indicators ask for a service without which the call is not wanted.
fn is_essential(indicators: &[u8]) -> bool {
    matches!(indicators, [bits, ..] if bits & 1 == 0 && [1, 3, 5].iter().any(|at| bits >> at & 3 == 3))
}

/// What is to be done about each service in this message, by the strictest of the profiles.
fn agreements(
    profiles: &[&Profile],
    message: &Message<'_>,
) -> Result<[Agreement; Service::ALL.len()], Reason> {
    let mut all = std::array::from_fn(|at| {
        profiles.iter().map(|one| one.agreements[at]).max().unwrap_or_default()
    });
    let mut refused =
        Service::ALL.iter().zip(all).filter(|&(_, agreement)| agreement != Agreement::Allow);
    if refused.clone().any(|(service, _)| service.messages.contains(&message.kind)) {
        return Err(Reason::ServiceNotAgreed);
    }
    if message.kind != kind::IAM {
        return Ok(all);
    }
    let values =
        |wanted| message.options().filter(move |&(name, _)| name == wanted).map(|(_, value)| value);
    let requests =
        || values(parameter::OPTIONAL_FORWARD_INDICATORS).filter_map(|value| value.first());
    let is_confined = requests().any(|bits| bits & 3 == CONFINED);
    let uses = |service: &Service| {
        message.options().any(|(name, value)| service.has(name, value))
            || requests().any(|bits| bits & service.request != 0)
    };
    if refused.any(|(service, agreement)| agreement == Agreement::Release && uses(service))
        || all[Service::CUG] != Agreement::Allow && is_confined
        || all[Service::UUS] != Agreement::Allow
            && values(parameter::USER_TO_USER_INDICATORS).any(is_essential)
    {
        return Err(Reason::ServiceNotAgreed);
    }
    let is_known = |code: &[u8]| profiles.iter().all(|profile| profile.knows_group(code));
    let lacks_code =
        uses(&Service::ALL[Service::CUG]) && message.option(parameter::INTERLOCK_CODE).is_none();
    if !values(parameter::INTERLOCK_CODE).all(is_known) || lacks_code && !is_known(&[]) {
        // One with outgoing access goes on as an ordinary call.
        all[Service::CUG] =
            (!is_confined).then_some(Agreement::Remove).ok_or(Reason::UnknownGroup)?;
    }
    Ok(all)
}

/// The message as the profiles let it through, if that differs.
fn screened<'b>(
    profiles: &[&Profile],
    message: &Message<'_>,
    out: &'b mut Buffer,
    sink: &mut impl Sink,
) -> Result<Option<&'b [u8]>, Reason> {
    const OCTETS: &[u8; 256] = &{
        let (mut all, mut at) = ([0; 256], 0);
        while at < all.len() {
            (all[at], at) = (at as u8, at + 1);
        }
        all
    };
    let agreements = agreements(profiles, message)?;
    let refused =
        Service::ALL.iter().zip(agreements).filter(|&(_, agreement)| agreement != Agreement::Allow);
    let requests = refused.clone().fold(0, |all, (service, _)| all | service.request);
    let goes = |name: u8, value: &[u8]| {
        profiles.iter().any(|profile| profile.removes(message.kind, name))
            || refused.clone().any(|(service, _)| service.has(name, value))
    };
    let asks = |name: u8, value: &[u8]| {
        name == parameter::OPTIONAL_FORWARD_INDICATORS
            && value.first().is_some_and(|bits| bits & requests != 0)
    };
    if !message.options().any(|(name, value)| goes(name, value) || asks(name, value)) {
        return Ok(None);
    }
    let kept = message.options().filter_map(|(name, value)| match value {
        _ if goes(name, value) => {
            sink.did(Act::Removed(name));
            None
        }
        [bits, ..] if asks(name, value) => {
            Some((name, &OCTETS[usize::from(bits & !requests)..][..1]))
        }
        _ => Some((name, value)),
    });
    message.write(kept, out).ok_or(Reason::MalformedIsup)?;
    Ok(Some(out))
}

/// The called number of an IAM that has not been looked up before.
fn untranslated(portability: &Portability, iam: &Iam, message: &Message<'_>) -> Option<Dialled> {
    let status = message
        .option(parameter::PORTABILITY_INFORMATION)
        .and_then(|value| Some(value.first()? & 15));
    let is_translated = iam.marks_indicator && message.fixed[2] & TRANSLATED != 0
        || matches!(status, Some(NOT_PORTED | PORTED));
    portability.dialled(isup::number(message.variable()).ok().filter(|_| !is_translated)?)
}

/// Writes an IAM that has been looked up. `None` if there is no room.
fn write_ported(
    (portability, iam): (&Portability, &Iam),
    variant: Variant,
    message: &Message<'_>,
    (number, routing): (Digits, Option<Digits>),
    out: &mut Buffer,
) -> Option<()> {
    let (old, mut fixed) = (message.variable(), ArrayVec::<u8, 5>::try_from(message.fixed).ok()?);
    fixed[2] |= if iam.marks_indicator { TRANSLATED } else { 0 };
    let mut called = None;
    if let Some(routing) = routing {
        let digits = portability.write(iam.shape.format, number, routing)?;
        let digits = if isup::is_complete(old) { digits.with(15)? } else { digits };
        called = Some(isup::write_number(iam.shape.nai, old[1], digits));
    }
    // With only the routing number in its place, the number goes in a parameter of its own.
    let national =
        isup::write_number(3, ISDN_PLAN, number.after(portability.numbering.country_code.len()));
    let generic: ArrayVec<u8, 14> = [0xc0].into_iter().chain(national.iter().copied()).collect();
    let separate = match variant {
        Variant::Ansi => (parameter::GENERIC_NUMBER, &generic[..]),
        _ => (parameter::CALLED_DIRECTORY_NUMBER, &national[..]),
    };
    let status = [0x80 | if routing.is_some() { PORTED } else { NOT_PORTED }];
    let added = [
        Some(separate).filter(|_| routing.is_some() && iam.shape.format == Format::Rn),
        iam.marks_parameter.then_some((parameter::PORTABILITY_INFORMATION, &status[..])),
    ];
    // What said that no query had been made is out of date.
    let kept = message.options().filter(|&(name, _)| name != parameter::PORTABILITY_INFORMATION);
    let mut new = message.with_variable(called.as_deref().unwrap_or(old));
    new.fixed = &fixed;
    new.write(kept.chain(added.into_iter().flatten()), out)
}

impl Stages<'_> {
    #[inline(always)]
    pub(super) fn looks_into_isup(&self) -> bool {
        !self.screen.settings.isup.all.is_empty()
            || self.translations.portability.as_ref().is_some_and(|all| all.iam.is_some())
    }

    fn porting_calls(&self, from: LinksetId, data: &[u8]) -> Option<(&Portability, &Iam)> {
        let portability =
            self.translations.portability.as_ref().filter(|_| isup::kind(data) == Ok(kind::IAM))?;
        Some((portability, portability.iam.as_ref().filter(|iam| iam.takes(from))?))
    }

    /// Asks for the part of the table that an IAM will need.
    #[inline(never)]
    pub(super) fn fetch_called(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        fetches: &mut Fetches,
    ) -> Option<()> {
        let (portability, iam) =
            self.porting_calls(from, msu.data).filter(|_| msu.label.si == Si::ISUP)?;
        let message =
            Message::parse(self.topology[self.topology[from].network].isup, msu.data).ok()?;
        self.numbers.prefetch(untranslated(portability, iam, &message)?.value, fetches);
        Some(())
    }

    /// Returns whether it has written another IAM.
    fn port_call(
        &self,
        from: LinksetId,
        data: &[u8],
        longest: usize,
        out: &mut Buffer,
        sink: &mut impl Sink,
    ) -> Option<()> {
        let (settings @ (portability, iam), variant) =
            (self.porting_calls(from, data)?, self.topology[self.topology[from].network].isup);
        let message = Message::parse(variant, data).ok()?;
        let number = untranslated(portability, iam, &message)?;
        let routing = self.routing_number(number, sink);
        // With digits still to come, it may yet be a ported number.
        let length = number.digits.len() - portability.numbering.country_code.len();
        let is_complete =
            isup::is_complete(message.variable()) || portability.lengths.ends_at(length);
        (routing.is_some() || iam.marks_unported && is_complete).then_some(())?;
        let written = write_ported(settings, variant, &message, (number.digits, routing), out)
            .filter(|()| out.len() <= longest);
        if written.is_none() && routing.is_some() {
            sink.did(Act::Failed(Fault::Unported));
        }
        written
    }

    /// Sends a user's MSU on by this route and with this label.
    #[inline(never)]
    pub(super) fn carry_call(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        (choice, label): (Choice, &Label),
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        let mut buffers = [const { Buffer::new_const() }; 3];
        let edited = match msu.label.si {
            Si::ISUP => self.edit_call(from, msu, (choice.linkset, label), &mut buffers, sink),
            _ => Ok(msu.data),
        };
        match (edited, msu.data) {
            (Ok(data), _) => sink.send(choice, label, data),
            (
                Err(reason @ (Reason::ServiceNotAgreed | Reason::UnknownGroup)),
                &[low, high, kind::IAM, ..],
            ) => {
                // From a transit network: the user is not a member of the group, or the facility is rejected.
                let cause = if reason == Reason::UnknownGroup { 87 } else { 29 };
                return self.send_back(
                    from,
                    msu,
                    &[low, high, kind::REL, 2, 0, 2, 0x83, 0x80 | cause],
                    reason,
                    sink,
                );
            }
            (Err(reason), _) => return Err(reason),
        }
        Ok(Outcome::Forwarded)
    }

    fn edit_call<'b>(
        &self,
        from: LinksetId,
        msu: &Msu<'b>,
        (to, label): (LinksetId, &Label),
        [first, second, third]: &'b mut [Buffer; 3],
        sink: &mut impl Sink,
    ) -> Result<&'b [u8], Reason> {
        let [here, there] =
            [from, to].map(|linkset| &self.topology[self.topology[linkset].network]);
        let profiles: ArrayVec<_, 2> =
            [from, to].into_iter().filter_map(|one| self.screen.settings.isup.of(one)).collect();
        let parse = |data| Message::parse(here.isup, data).map_err(|_| Reason::MalformedIsup);
        let mut data = msu.data;
        if !profiles.is_empty() {
            data = screened(&profiles, &parse(data)?, first, sink)?.unwrap_or(data);
        }
        // One that came longer than a narrowband link allows has come over broadband ones.
        let longest = Some(sccp::longest_narrowband(there.variant))
            .filter(|&most| msu.data.len() <= most)
            .unwrap_or(usize::MAX);
        let ends = [(from, &msu.label), (to, label)];
        let follows = self.follow_call(ends, data, longest, second, sink);
        if follows.or_else(|| self.port_call(from, data, longest, second, sink)).is_some() {
            data = screened(&profiles, &parse(second)?, third, sink)?.unwrap_or(second);
        }
        Ok(data)
    }
}
