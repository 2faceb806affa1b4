//! Holds a message to the ISUP profiles of the linksets that it comes on and leaves by.

use arrayvec::ArrayVec;
use sigrelay_tables::Topology;
use sigrelay_tables::isup::{Agreement, Profile, Profiles, Service};
use sigrelay_wire::Buffer;
use sigrelay_wire::isup::{self, kind, parameter};
use sigrelay_wire::mtp3::Si;

use crate::stages::prelude::*;
use crate::{Event, reply};

/// The closed user group call indicator, where the call may not leave its group.
const CONFINED: u8 = 3;

/// Whether user-to-user indicators ask for a service without which the call is not wanted.
fn is_essential(indicators: &[u8]) -> bool {
    matches!(indicators, [bits, ..] if bits & 1 == 0 && [1, 3, 5].iter().any(|at| bits >> at & 3 == 3))
}

/// What is to be done about each service in this message, by the strictest of the profiles.
fn agreements(
    profiles: &[&Profile],
    message: &isup::Message<'_>,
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
    message: &isup::Message<'_>,
    out: &'b mut Buffer,
    cx: &mut impl Context,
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
            cx.note(Event::Removed(name));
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

pub(crate) struct IsupProfiles<'t> {
    profiles: &'t Profiles,
    topology: &'t Topology,
    is_for_rewritten: bool,
}

impl<'t> IsupProfiles<'t> {
    pub(crate) fn new(&Tables { policies, topology, .. }: &Tables<'t>) -> Self {
        Self { profiles: &policies.isup, topology, is_for_rewritten: false }
    }

    /// The same, for only those messages that a stage has rewritten since.
    pub(crate) fn for_rewritten(self) -> Self {
        Self { is_for_rewritten: true, ..self }
    }

    #[inline(never)]
    fn apply(&self, message: &Message, edit: &mut Edit, cx: &mut impl Context) -> Step {
        let (origin, Some((choice, _))) = (&message.origin(), edit.route()) else {
            return Step::Next;
        };
        let Some(from) = origin.from else { return Step::Next };
        let profiles: ArrayVec<_, 2> =
            [from, choice.linkset].into_iter().filter_map(|one| self.profiles.of(one)).collect();
        if profiles.is_empty() {
            return Step::Next;
        }
        let (out, call) =
            (&mut Buffer::new(), edit.isup(message, self.topology[origin.network].isup));
        let kept =
            call.ok_or(Reason::MalformedIsup).and_then(|call| screened(&profiles, &call, out, cx));
        match (kept, origin.data) {
            (Ok(new), _) => new.into_iter().for_each(|new| edit.set_data(new)),
            (
                Err(reason @ (Reason::ServiceNotAgreed | Reason::UnknownGroup)),
                &[low, high, kind::IAM, ..],
            ) => {
                // From a transit network: the user is not a member of the group, or the facility is rejected.
                let cause = if reason == Reason::UnknownGroup { 87 } else { 29 };
                let release = [low, high, kind::REL, 2, 0, 2, 0x83, 0x80 | cause];
                return reply::send_back((from, &origin.label), &release, reason, cx);
            }
            (Err(reason), _) => return Step::Drop(reason),
        }
        edit.take_rewritten();
        Step::Next
    }
}

impl Stage<'_> for IsupProfiles<'_> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        (class.si == Si::ISUP && !self.profiles.all.is_empty()).then_some(Depth::UserPart)
    }

    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        if self.is_for_rewritten && !edit.take_rewritten() {
            Step::Next
        } else {
            self.apply(message, edit, cx)
        }
    }
}
