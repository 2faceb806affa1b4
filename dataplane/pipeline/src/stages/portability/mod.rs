//! Number portability (MNP): the relay by a called global title, answers to queries, and calls.

mod answers;
mod calls;

use sigrelay_tables::Translations;
use sigrelay_tables::portability::{self as tables, Asked, Format, Numbers, Relayed, Title};
use sigrelay_wire::Digits;
use sigrelay_wire::sccp::GlobalTitle;

pub(crate) use answers::{Queries, SriAnswers};
pub(crate) use calls::CallPortability;

use super::prelude::*;
use crate::Event;
use crate::message::Direction;

/// The octet of a called party number that says E.164.
const ISDN_PLAN: u8 = 0x10;

/// What number portability makes of a called global title.
#[derive(Default)]
#[repr(u8)]
pub(crate) enum Porting {
    /// It is not looked up.
    #[default]
    None,
    /// Its part of the table is being fetched.
    Asked,
    Known(Ported),
}

pub(crate) struct Ported {
    /// In international form, with no routing number.
    number: Digits,
    routing: Option<Digits>,
    /// Whether it is ported to another network.
    is_elsewhere: bool,
    /// `None` if the global title is translated as it came.
    titles: Result<Option<Titles>, Reason>,
}

pub(crate) struct Titles {
    pub(crate) translated: Title,
    pub(crate) sent: Title,
    /// The shortest prefix that may translate it. What has been relayed here needs one that has our
    /// routing number, or it could leave again with that taken off.
    pub(crate) least_prefix: usize,
}

impl Porting {
    pub(crate) fn titles(&self) -> Option<&Titles> {
        if let Self::Known(Ported { titles: Ok(titles), .. }) = self {
            titles.as_ref()
        } else {
            None
        }
    }

    /// The number that the called global title stands for, if that title changes.
    pub(crate) fn number(&self) -> Option<Digits> {
        if let Self::Known(Ported { number, titles: Ok(Some(_)), .. }) = self {
            Some(*number)
        } else {
            None
        }
    }
}

pub(crate) struct Portability<'t> {
    translations: &'t Translations,
    numbers: &'t Numbers,
}

impl<'t> Portability<'t> {
    pub(crate) fn new(&Tables { translations, numbers, .. }: &Tables<'t>) -> Self {
        Self { translations, numbers }
    }

    fn settings(&self) -> Option<&'t tables::Portability> {
        self.translations.portability.as_ref().filter(|settings| settings.relay.is_some())
    }

    /// What the called global title would ask of the table, if it had these digits.
    fn ask(&self, message: &Message, digits: Digits) -> Option<Asked> {
        let title =
            GlobalTitle { digits: Some(digits), nature: message.sccp.called_title().nature()? };
        self.settings()?.ask(message.from?, message.address_to_translate()?.ssn, title)
    }

    /// A global title of format 2 cannot say that its last digit is a filler. The number without
    /// it is taken if only that one is ported.
    #[cold]
    fn without_filler(&self, message: &Message, whole: Option<&Asked>) -> Option<Asked> {
        let digits = message.sccp.called_title().digits()?;
        let is_listed = |asked: &Asked| self.numbers.get(asked.number.value).is_some();
        (digits.iter().last() == Some(0) && !whole.is_some_and(is_listed)).then_some(())?;
        self.ask(message, digits.prefix(digits.len() - 1)).filter(is_listed)
    }

    fn look_up(&self, message: &Message, whole: Option<&Asked>) -> Option<Ported> {
        let (settings, nature) = (self.settings()?, message.sccp.called_title().nature()?);
        let odd = if nature.gti == 2 { self.without_filler(message, whole) } else { None };
        let asked = odd.as_ref().or(whole)?;
        let (number, routing) = (asked.number.digits, self.numbers.get(asked.number.value));
        let titles = |translated: Title, sent| {
            let has_code =
                settings.relay.as_ref().is_some_and(|relay| relay.shape.format != Format::RnCcNsn);
            let after =
                number.len() - if has_code { settings.numbering.country_code.len() } else { 0 };
            let least_prefix = asked.sent_to.map_or(0, |_| translated.1.len() - after);
            Ok(Some(Titles { translated, sent, least_prefix }))
        };
        let relayed = settings.relay(asked, routing);
        let titles = match relayed {
            Relayed::Unported if self.translations.has_table(message.network, nature) => Ok(None),
            // A form that has no table of its own is translated as the international one.
            Relayed::Unported => titles(asked.international(), asked.international()),
            Relayed::Ported { by, title, .. } => titles(by, title),
            Relayed::Loop => Err(Reason::PortabilityLoop),
            Relayed::TooLong => Err(Reason::TooLong),
        };
        let is_elsewhere = matches!(relayed, Relayed::Ported { is_own: false, .. });
        Some(Ported { number, routing, is_elsewhere, titles })
    }
}

impl Stage<'_> for Portability<'_> {
    type Lookup = Option<Asked>;

    fn needs(&self, class: &Class) -> Option<Depth> {
        (class.is_for_our_sccp() && self.settings().is_some()).then_some(Depth::UserPart)
    }

    fn prefetch(
        &self,
        message: &mut Message,
        asked: &mut Option<Asked>,
        fetches: &mut Fetches,
    ) -> bool {
        let Some(GlobalTitle { nature, digits: Some(digits) }) =
            message.sccp.called_title().get().filter(|_| message.direction == Direction::Onward)
        else {
            return false;
        };
        *asked = self.ask(message, digits);
        match asked {
            Some(asked) => self.numbers.prefetch(asked.number.value, fetches),
            None if nature.gti == 2 => {}
            None => return false,
        }
        message.porting = Porting::Asked;
        true
    }

    fn prefetch_more(
        &self,
        message: &mut Message,
        asked: &mut Option<Asked>,
        _: &mut Fetches,
    ) -> bool {
        message.porting =
            self.look_up(message, asked.as_ref()).map_or(Porting::None, Porting::Known);
        false
    }

    fn run(
        &self,
        message: &Message,
        _: &Option<Asked>,
        _: &mut Edit,
        cx: &mut impl Context,
    ) -> Step {
        let Porting::Known(ported) = &message.porting else { return Step::Next };
        cx.note(Event::LookedUp(ported.number, ported.routing));
        if let Err(reason) = ported.titles { Step::Fail(reason) } else { Step::Next }
    }
}
