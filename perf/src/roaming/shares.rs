//! How much of the mix is of each kind. The shares are our own assumption, not a measurement.

use super::scripts::{Kind, Script, Variety};
use crate::unitdata::Form;

/// Of the lawful TCAP dialogues, in percent.
const DIALOGUES: [(Kind, usize); 6] = [
    (Kind::Authentication, 25),
    (Kind::LocationUpdate, 20),
    (Kind::TerminatedSms, 30),
    (Kind::OriginatedSms, 10),
    (Kind::CamelCall, 10),
    (Kind::Ussd, 5),
];
/// One dialogue in a hundred is the Begin of one of these. The last three come from a network
/// where the subscriber is not.
const VIOLATIONS: [Kind; 5] = [
    Kind::AnyTimeInterrogation,
    Kind::ProvideSubscriberInfo,
    Kind::OriginatedSms,
    Kind::CamelCall,
    Kind::Ussd,
];
/// Of all MSUs.
const ISUP: f64 = 0.10;

// Of the dialogues.
const POINT_CODES: f64 = 0.20;
const NATIONAL: f64 = 0.10;
const INDEFINITE: f64 = 0.10;
/// With USSD, which has no other version, this makes 20% of MAP.
const VERSION_2: f64 = 0.153;
/// With CAMEL's, this gives 15% of the messages several components.
const BUNDLED: f64 = 0.57;
/// Of the terminated short messages, those that our own centre sends to a partner.
const OUTBOUND: f64 = 1.0 / 3.0;

// Of the messages.
const XUDT: f64 = 0.25;
/// This makes 5% of all. CAMEL's are whole, since a translation that keeps dialogues does not look
/// into segments.
const SEGMENTED: f64 = 0.057;

/// A dialogue, apart from its numbers.
#[derive(Clone, Copy)]
pub(super) struct Pattern {
    pub(super) kind: Kind,
    /// Its place among the scripts.
    pub(super) script: u8,
    pub(super) has_point_codes: bool,
    pub(super) is_national: bool,
    /// Whether our own network opens it.
    pub(super) is_outbound: bool,
    pub(super) is_violation: bool,
}

/// The scripts, and some ten thousand patterns in random order.
pub(super) fn patterns() -> (Vec<Script>, Vec<Pattern>) {
    let (mut random, mut scripts) = (fastrand::Rng::with_seed(1), Vec::<Script>::new());
    let mut pattern = |kind, is_violation| {
        let mut has = |share| kind != Kind::IsupCall && random.f64() < share;
        let variety = Variety {
            kind,
            version: if has(VERSION_2) && !matches!(kind, Kind::CamelCall | Kind::Ussd) {
                2
            } else {
                3
            },
            is_bundled: has(BUNDLED) && matches!(kind, Kind::LocationUpdate | Kind::TerminatedSms),
            is_indefinite: has(INDEFINITE),
        };
        let script =
            scripts.iter().position(|known| known.variety == variety).unwrap_or_else(|| {
                scripts.push(Script::new(variety));
                scripts.len() - 1
            });
        let pattern = Pattern {
            kind,
            script: script as u8,
            has_point_codes: has(POINT_CODES),
            is_national: has(NATIONAL),
            is_outbound: has(OUTBOUND) && kind == Kind::TerminatedSms,
            is_violation,
        };
        (pattern, if is_violation { 1 } else { scripts[script].steps.len() })
    };
    let lawful = DIALOGUES.into_iter().flat_map(|(kind, share)| vec![(kind, false); 99 * share]);
    let unlawful = VIOLATIONS.into_iter().cycle().take(100).map(|kind| (kind, true));
    let (mut all, lengths): (Vec<_>, Vec<_>) =
        lawful.chain(unlawful).map(|(kind, is_violation)| pattern(kind, is_violation)).unzip();
    let sccp = lengths.iter().sum::<usize>() as f64 * 1.05;
    let (call, length) = pattern(Kind::IsupCall, false);
    all.extend(vec![call; (sccp * ISUP / (1.0 - ISUP)) as usize / length]);
    random.shuffle(&mut all);
    (scripts, all)
}

/// The form of a message's first MSU, by a random number.
pub(super) fn form(random: u16, may_segment: bool) -> Form {
    let bound = |share: f64| (share * 65536.0) as u16;
    match random {
        _ if random < bound(XUDT) => Form::Xudt,
        _ if random < bound(XUDT + SEGMENTED) && may_segment => Form::FirstSegment,
        _ => Form::Udt,
    }
}
