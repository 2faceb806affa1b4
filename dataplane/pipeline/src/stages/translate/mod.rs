//! Where a called party address leads: global title translation and its availability test (Q.714 2.4).

mod calling;
mod dialogues;
mod sharing;

use sigrelay_tables::portability::Title;
use sigrelay_tables::{
    Choice, Lookup, Particular, Sender, Subsystems, Target, Translation, Translations,
};
use sigrelay_wire::mtp3::{Label, Variant};
use sigrelay_wire::sccp::{Address, RouteOn, Ssn};
use sigrelay_wire::tcap;

use dialogues::Dialogue;
pub(crate) use dialogues::DialogueLearning;

use super::prelude::*;
use crate::message::Direction;
use crate::stages::Porting;
use crate::{Converter, Router};

/// How often a global title may translate to this node itself, to be translated again.
const MOST_ROUNDS: usize = 4;

/// The route to a target, which is `None` for this node.
type Reached = Result<Option<Choice>, Reason>;

#[derive(Clone, Copy, Debug, Default)]
pub struct Resolution {
    /// Its subsystem number is the one that the message goes on with.
    pub target: Target,
    /// `None` for a subsystem of this node.
    pub choice: Option<Choice>,
    /// The new global title, if it has changed.
    pub title: Option<Title>,
    /// The same for the calling party.
    pub calling_title: Option<Title>,
    pub couples: bool,
    /// Whether it goes into another network.
    pub crosses: bool,
    /// The variant of the target's network, if it crosses.
    variant: Variant,
}

impl Resolution {
    /// The called party address that the message goes on with.
    pub fn called<'b>(&self, old: &Address<'b>, buffer: &'b mut [u8; 16]) -> Address<'b> {
        let mut new = if self.crosses { old.in_network(self.variant) } else { *old };
        if let Some((nature, digits)) = self.title {
            new = new.with_title(nature, digits, buffer);
        }
        (new.route_on, new.ssn) = (self.target.route_on, self.target.ssn);
        if old.point_code.is_some() {
            new.set_point_code(self.target.point_code);
        }
        new
    }

    /// The calling party address that it goes on with, within its own network. One with a new global
    /// title routes on that alone.
    pub fn calling<'b>(&self, old: &Address<'b>, buffer: &'b mut [u8; 16]) -> Address<'b> {
        let Some((nature, digits)) = self.calling_title else { return *old };
        Address {
            route_on: RouteOn::GlobalTitle,
            point_code: None,
            ..old.with_title(nature, digits, buffer)
        }
    }
}

pub(crate) struct Translate<'t> {
    translations: &'t Translations,
    subsystems: &'t Subsystems,
    router: Router<'t>,
    converter: Converter<'t>,
}

impl<'t> Stage<'t> for Translate<'t> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        class.is_for_our_sccp().then_some(Depth::UserPart)
    }

    /// Q.714 2.4.5, step 1.
    #[inline(always)]
    fn prefetch(&self, message: &mut Message<'_, 't>, (): &mut (), fetches: &mut Fetches) -> bool {
        let (nature, digits) = match (&message.porting, message.sccp.called_title()) {
            (Porting::Asked, _) => return true,
            (porting, _) if let Some(titles) = porting.titles() => titles.translated,
            (_, title)
                if let Some((_, nature)) = message.address_to_translate().zip(title.nature()) =>
            {
                (nature, title.digits().unwrap_or_default())
            }
            _ => return false,
        };
        message.translation = self.translations.look_up(message.network, nature, digits);
        message.translation.as_mut().map(|lookup| lookup.prefetch(fetches)).is_some()
    }

    #[inline(always)]
    fn prefetch_more(
        &self,
        message: &mut Message<'_, 't>,
        (): &mut (),
        fetches: &mut Fetches,
    ) -> bool {
        let Some(lookup) = &mut message.translation else {
            return self.prefetch_ported(message, fetches);
        };
        if lookup.narrow(fetches).is_some_and(|result| result.keeps_dialogues) {
            self.prefetch_dialogue(message, fetches);
        }
        false
    }

    #[inline(always)]
    fn run(
        &self,
        message: &Message<'_, 't>,
        _: &(),
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Step {
        let Some(called) = message.sccp.called() else { return Step::Next };
        let resolved = match message.address_to_translate() {
            Some(_) => self.translate(message, called, edit, cx),
            None => self.route_on_dpc(message, called, edit, cx),
        };
        resolved.map_or_else(Step::Fail, |()| Step::Next)
    }
}

impl<'t> Translate<'t> {
    pub(crate) fn new(tables @ &Tables { translations, subsystems, .. }: &Tables<'t>) -> Self {
        Self { translations, subsystems, router: tables.router(), converter: tables.converter() }
    }

    #[inline(never)]
    fn prefetch_ported(&self, message: &mut Message<'_, 't>, fetches: &mut Fetches) -> bool {
        self.prefetch(message, &mut (), fetches)
    }

    #[inline(never)]
    fn prefetch_dialogue(&self, message: &Message, fetches: &mut Fetches) {
        if let Some((all, dialogue)) =
            self.translations.dialogues().zip(Dialogue::of(message, None))
        {
            dialogue.keys().for_each(|key| all.prefetch(key, fetches));
        }
    }

    #[inline(never)]
    fn route_on_dpc(
        &self,
        message: &Message<'_, 't>,
        called @ &Address { route_on, ssn, .. }: &Address<'_>,
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Result<(), Reason> {
        let (own, dpc, is_own) =
            (message.network, message.own_dpc.unwrap_or(message.msu.label.dpc), message.is_for_us);
        let (network, point_code) = self.router.routes.real(own, dpc).unwrap_or((own, dpc));
        let target = Target { network, point_code, is_own, ssn, route_on, ..Target::default() };
        let (choice, crosses) = (self.reach(message, None, &target), network != own);
        cx.tried(&target, choice);
        let title = self.converter.title_in([own, network], called, None)?;
        let variant = self.router.topology[network].variant;
        *edit.resolve() = Resolution {
            target,
            choice: choice?,
            title,
            calling_title: None,
            couples: crosses,
            crosses,
            variant,
        };
        Ok(())
    }

    #[inline(always)]
    fn translate(
        &self,
        message: &Message<'_, 't>,
        called: &Address<'_>,
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Result<(), Reason> {
        let lookup = message.translation.as_ref().ok_or(Reason::NoTranslationTable)?;
        message.sccp.called_title().digits().ok_or(Reason::NoTranslation)?;
        let ported = message.porting.titles();
        let (title, least) =
            (ported.map(|titles| &titles.sent), ported.map_or(0, |titles| titles.least_prefix));
        let to =
            self.translate_once(message, lookup, (called.ssn, [title, None], least), edit, cx)?;
        if to.target.is_own | to.crosses {
            return self.translate_further(message, called, edit, cx);
        }
        Ok(())
    }

    #[inline(always)]
    fn calling_title(
        &self,
        message: &Message,
        result: &Translation,
        so_far: Option<&Title>,
    ) -> Result<Option<Title>, Reason> {
        let Some(changes) = &result.calling else { return Ok(so_far.copied()) };
        calling::rewritten(changes, self.router.topology[message.network].variant, message, so_far)
    }

    /// `ssn` and the two global titles are what the message has so far, and `least` is the shortest prefix that counts.
    #[inline(always)]
    fn translate_once<'e>(
        &self,
        message: &Message<'_, 't>,
        lookup: &Lookup<'t>,
        (ssn, [title, calling], least): (Option<Ssn>, [Option<&Title>; 2], usize),
        edit: &'e mut Edit,
        cx: &mut impl Context,
    ) -> Result<&'e Resolution, Reason> {
        let found = lookup.finish(|| self.sender(message)).filter(|found| found.length >= least);
        cx.translated(lookup.nature(), lookup.digits(), found);
        let result = found.ok_or(Reason::NoTranslation)?.result;
        let (target, choice) = match &result.targets[..] {
            [only] if !result.keeps_dialogues => (only, self.try_target(message, ssn, only, cx)?),
            _ => sharing::share(
                self.translations,
                message,
                (result, || self.calling_title(message, result, calling)),
                |one| self.try_target(message, ssn, one, cx),
            )?,
        };
        let crosses = target.network != message.network;
        let to = edit.resolve();
        (to.target, to.choice, to.title) = (*target, choice, None);
        (to.target.ssn, to.couples, to.crosses) =
            (target.ssn.or(ssn), result.couples | crosses, crosses);
        if let Some(rewrite) = &result.rewrite {
            let (nature, digits) = title.copied().unwrap_or((lookup.nature(), lookup.digits()));
            let is_whole = message.sccp.called().is_some_and(|called| !called.has_long_title());
            to.title =
                Some(rewrite.apply(nature, digits).filter(|_| is_whole).ok_or(Reason::TooLong)?);
        } else if let Some(&title) = title {
            to.title = Some(title);
        }
        to.calling_title = self.calling_title(message, result, calling)?;
        Ok(to)
    }

    /// Goes on from a translation to this node itself, or into another network.
    #[inline(never)]
    fn translate_further(
        &self,
        message: &Message<'_, 't>,
        called: &Address<'_>,
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Result<(), Reason> {
        let (network, first) =
            (message.network, message.translation.ok_or(Reason::NoTranslationTable)?);
        for round in 1..=MOST_ROUNDS {
            let to = edit.resolve();
            let Resolution { target, title, calling_title, .. } = *to;
            if !target.is_own || target.route_on == RouteOn::Ssn {
                to.variant = self.router.topology[target.network].variant;
                to.title = self.converter.title_in([network, target.network], called, title)?;
                return Ok(());
            }
            let (nature, digits) = title.unwrap_or((first.nature(), first.digits()));
            let lookup = self
                .translations
                .look_up(network, nature, digits)
                .ok_or(Reason::NoTranslationTable)?;
            if round < MOST_ROUNDS {
                self.translate_once(
                    message,
                    &lookup,
                    (target.ssn, [title.as_ref(), calling_title.as_ref()], 0),
                    edit,
                    cx,
                )?;
            }
        }
        Err(Reason::TranslationLoop)
    }

    #[inline(always)]
    fn try_target(
        &self,
        message: &Message,
        ssn: Option<Ssn>,
        target: &Target,
        cx: &mut impl Context,
    ) -> Reached {
        let reached = self.reach(message, ssn, target);
        cx.tried(target, reached);
        reached
    }

    /// Q.714 2.4.5, steps 3 and 4. `given` is the message's own SSN.
    #[inline(always)]
    fn reach(&self, message: &Message, given: Option<Ssn>, target: &Target) -> Reached {
        let (ssn, is_final) = (target.ssn.or(given), target.route_on == RouteOn::Ssn);
        if target.is_own {
            return if is_final { self.reach_subsystem(target, ssn) } else { Ok(None) };
        }
        // Management that was sent to a global title would arrive as if it were ours.
        if is_final
            && ssn.is_none_or(|ssn| {
                ssn == Ssn::UNKNOWN || ssn == Ssn::MANAGEMENT && target.ssn.is_none()
            })
        {
            return Err(Reason::NoTranslation);
        }
        // A routing key is for the message as it leaves.
        let (topology, &Target { network, point_code: dpc, .. }) = (self.router.topology, target);
        let label = message.label();
        let leaving = move |_| {
            let from = message.from.filter(|_| !message.direction.is_from_here());
            (
                Label { opc: topology[network].point_code, dpc, ..*label },
                Particular { from, ssn, cic: None },
            )
        };
        let choice = self.router.route_by(network, (dpc, label.sls), leaving)?;
        let trouble = self.subsystems.trouble(target.network, target.point_code);
        match trouble.map(|trouble| &trouble.prohibited) {
            Some(prohibited) if prohibited.contains(Ssn::MANAGEMENT) => {
                Err(Reason::SccpUnavailable)
            }
            Some(prohibited) if is_final && ssn.is_some_and(|ssn| prohibited.contains(ssn)) => {
                Err(Reason::SubsystemProhibited)
            }
            _ => Ok(Some(choice)),
        }
    }

    #[inline(never)]
    fn reach_subsystem(&self, target: &Target, ssn: Option<Ssn>) -> Reached {
        let (network, ssn) =
            (&self.router.topology[target.network], ssn.ok_or(Reason::NoTranslation)?);
        match self.subsystems.trouble(target.network, network.point_code) {
            _ if !network.equipped.contains(ssn) => Err(Reason::NoSubsystem),
            Some(trouble) if trouble.prohibited.contains(ssn) => Err(Reason::SubsystemProhibited),
            _ => Ok(None),
        }
    }

    /// What may choose among several tables.
    #[inline(never)]
    fn sender(&self, message: &Message<'_, 't>) -> Sender {
        let (origin, calling) = (&message.origin(), message.sccp.calling_title().digits());
        if message.direction.is_from_here() {
            let opc = self.router.topology[origin.network].point_code;
            return Sender { opc, calling, ..Sender::default() };
        }
        let mut operation = None;
        let is_read = message.direction == Direction::Onward
            && self.translations.selects_by_operation()
            && tcap::invocations(message.user_data(), |one| _ = operation.get_or_insert(one))
                .is_ok();
        Sender {
            from: origin.from,
            opc: origin.label.opc,
            calling,
            operation: operation.filter(|_| is_read),
        }
    }
}
