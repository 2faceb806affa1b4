//! Looks up the called number of an IAM in transit, and writes its routing number in.

use arrayvec::ArrayVec;
use sigrelay_counters::Fault;
use sigrelay_tables::Topology;
use sigrelay_tables::portability::{Dialled, Format, Iam, Numbers, Portability};
use sigrelay_wire::isup::{self, kind, parameter};
use sigrelay_wire::mtp3::{Si, Variant};
use sigrelay_wire::{Buffer, Digits};

use super::ISDN_PLAN;
use crate::Event;
use crate::stages::prelude::*;

/// Bit M, in the second octet of the forward call indicators.
const TRANSLATED: u8 = 0x10;
/// The values of the number portability forward information that say that a query has been made.
const NOT_PORTED: u8 = 2;
const PORTED: u8 = 3;

/// The called number of an IAM that has not been looked up before.
fn untranslated(
    portability: &Portability,
    iam: &Iam,
    message: &isup::Message<'_>,
) -> Option<Dialled> {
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
    message: &isup::Message<'_>,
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

pub(crate) struct CallPortability<'t> {
    settings: Option<(&'t Portability, &'t Iam)>,
    numbers: &'t Numbers,
    topology: &'t Topology,
}

impl<'t> CallPortability<'t> {
    pub(crate) fn new(&Tables { translations, numbers, topology, .. }: &Tables<'t>) -> Self {
        let settings =
            translations.portability.as_ref().and_then(|all| Some((all, all.iam.as_ref()?)));
        Self { settings, numbers, topology }
    }

    fn called(&self, call: &isup::Message<'_>) -> Option<Dialled> {
        let (portability, iam) =
            self.settings.filter(|_| call.kind == kind::IAM && !call.is_passed_along)?;
        untranslated(portability, iam, call)
    }

    /// Returns `Some` if it has written another IAM.
    fn port(
        &self,
        message: &Message,
        edit: &Edit,
        out: &mut Buffer,
        cx: &mut impl Context,
    ) -> Option<()> {
        let (settings @ (portability, iam), variant) =
            (self.settings?, self.topology[message.network].isup);
        let call = edit.isup(message, variant)?;
        let number = self.called(&call)?;
        let routing = self.numbers.get(number.value);
        cx.note(Event::LookedUp(number.digits, routing));
        // With digits still to come, it may yet be a ported number.
        let length = number.digits.len() - portability.numbering.country_code.len();
        let is_complete = isup::is_complete(call.variable()) || portability.lengths.ends_at(length);
        (routing.is_some() || iam.marks_unported && is_complete).then_some(())?;
        let written = write_ported(settings, variant, &call, (number.digits, routing), out)
            .filter(|()| edit.has_room(self.topology, &message.origin(), out.len()));
        if written.is_none() && routing.is_some() {
            cx.note(Event::Failed(Fault::Unported));
        }
        written
    }
}

impl Stage<'_> for CallPortability<'_> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        let (_, iam) = self.settings.filter(|_| class.si == Si::ISUP)?;
        iam.takes(class.from?).then_some(Depth::UserPart)
    }

    #[inline(never)]
    fn prefetch(&self, message: &mut Message, (): &mut (), fetches: &mut Fetches) -> bool {
        if let Some(number) = message.isup.as_ref().and_then(|call| self.called(call)) {
            self.numbers.prefetch(number.value, fetches);
        }
        false
    }

    #[inline(never)]
    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        let out = &mut Buffer::new();
        if self.port(message, edit, out, cx).is_some() {
            edit.set_data(out);
        }
        Step::Next
    }
}
