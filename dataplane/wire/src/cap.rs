//! CAP (3GPP TS 29.078): its operations and contexts, and the identities in those that open a dialogue.

use crate::ber::{CONSTRUCTED, OCTET_STRING, Reader, SEQUENCE};
use crate::map::Part::{CallingParty, Is, NumberOrText, Within};
use crate::map::{Identities, Layout, Part, Role};
use crate::tcap::{Call, Context, Elements, Question};
use crate::{Digits, Malformed, Names, Number, isup};

/// TS 23.003 8.2.
pub const SSN: u8 = 146;

/// INAP has the same three codes.
pub const INITIAL_DP: u8 = 0;
const CONNECT: u8 = 20;
const CONTINUE: u8 = 31;

/// Clause 5.3.
pub const OPERATIONS: Names = &[
    (0, "initialDP"),
    (16, "assistRequestInstructions"),
    (17, "establishTemporaryConnection"),
    (18, "disconnectForwardConnection"),
    (19, "connectToResource"),
    (20, "connect"),
    (22, "releaseCall"),
    (23, "requestReportBCSMEvent"),
    (24, "eventReportBCSM"),
    (27, "collectInformation"),
    (31, "continue"),
    (32, "initiateCallAttempt"),
    (33, "resetTimer"),
    (34, "furnishChargingInformation"),
    (35, "applyCharging"),
    (36, "applyChargingReport"),
    (41, "callGap"),
    (44, "callInformationReport"),
    (45, "callInformationRequest"),
    (46, "sendChargingInformation"),
    (47, "playAnnouncement"),
    (48, "promptAndCollectUserInformation"),
    (49, "specializedResourceReport"),
    (53, "cancel"),
    (55, "activityTest"),
    (60, "initialDPSMS"),
    (61, "furnishChargingInformationSMS"),
    (62, "connectSMS"),
    (63, "requestReportSMSEvent"),
    (64, "eventReportSMS"),
    (65, "continueSMS"),
    (66, "releaseSMS"),
    (67, "resetTimerSMS"),
    (70, "activityTestGPRS"),
    (71, "applyChargingGPRS"),
    (72, "applyChargingReportGPRS"),
    (73, "cancelGPRS"),
    (74, "connectGPRS"),
    (75, "continueGPRS"),
    (76, "entityReleasedGPRS"),
    (77, "furnishChargingInformationGPRS"),
    (78, "initialDPGPRS"),
    (79, "releaseGPRS"),
    (80, "eventReportGPRS"),
    (81, "requestReportGPRSEvent"),
    (82, "resetTimerGPRS"),
    (83, "sendChargingInformationGPRS"),
    (86, "dFCWithArgument"),
    (88, "continueWithArgument"),
    (90, "disconnectLeg"),
    (93, "moveLeg"),
    (95, "splitLeg"),
    (96, "entityReleased"),
    (97, "playTone"),
];

/// Whether a context is one of phases 1 and 2, or lies under the arcs of phases 3 and 4 (5.6).
pub fn has_context(Context(name): Context) -> bool {
    let octets = name.bits().to_le_bytes();
    matches!(octets, [4, 0, 0, 1, 0, 50..=52, ..] | [4, 0, 0, 1, 20..=23, 3, ..])
}

/// A context tag above 30.
const fn long(number: u8) -> u16 {
    u16::from_le_bytes([0x9f, number])
}

const LOCATION: Part = Within(&Layout::new(&[], &[(0x81, Is(Role::Vlr))]));
const CALL: Layout = Layout::new(
    &[],
    &[
        (0x83, CallingParty),
        (long(50), Is(Role::Imsi)),
        (long(52), LOCATION),
        (long(55), Is(Role::Msc)),
    ],
);
const SHORT_MESSAGE: Layout = Layout::new(
    &[],
    &[
        (0x82, NumberOrText),
        (0x84, Is(Role::Imsi)),
        (0x85, LOCATION),
        (0x87, Is(Role::Smsc)),
        (0x8f, Is(Role::Msc)),
        (0x90, Is(Role::Sgsn)),
    ],
);
const PACKET: Layout = Layout::new(&[], &[(0x82, Is(Role::Msisdn)), (0x83, Is(Role::Imsi))]);

/// Adds those of an Invoke to `found`.
pub fn argument((operation, parameter): Call<'_>, found: &mut Identities) -> Result<(), Malformed> {
    let layout = match operation.0 {
        0 => &CALL,
        60 => &SHORT_MESSAGE,
        78 => &PACKET,
        _ => return Ok(()),
    };
    let sequence = parameter.filter(|parameter| parameter.tag == SEQUENCE);
    found
        .walk(layout, Reader(sequence.ok_or(Malformed("CAP argument is not a sequence"))?.contents))
}

/// A called party BCD number (TS 24.008 10.5.4.7).
fn dialled(octets: &[u8]) -> Result<Number, Malformed> {
    const WRONG: Malformed = Malformed("CAP called party BCD number cannot be read");
    let (first, digits) = octets.split_first().ok_or(WRONG)?;
    let digits = Digits::from_tbcd(digits).ok_or(WRONG)?;
    Ok(match first >> 4 & 7 {
        0 => Number::Unknown(digits),
        1 => Number::International(digits),
        2 => Number::National(digits),
        _ => Number::Other(digits),
    })
}

/// The called number of an InitialDP, of CAP or of INAP, if it has one.
pub fn called((_, parameter): Call<'_>) -> Result<Option<Number>, Malformed> {
    let sequence = parameter.filter(|parameter| parameter.tag == SEQUENCE);
    let mut fields = Reader(sequence.ok_or(Malformed("CAP argument is not a sequence"))?.contents);
    let mut found = None;
    while let Some(identifier) = fields.identifier() {
        let element = fields.read()?;
        if element.tag & !CONSTRUCTED == 0x82 {
            return element.string::<32, _>(isup::number).map(Some);
        } else if identifier == long(56) {
            found = Some(element.string::<41, _>(dialled)?);
        }
    }
    Ok(found)
}

/// The End with a Connect to this called party number, or else with a Continue.
pub fn instruction(question: &Question<'_>, to: Option<&[u8]>) -> Elements {
    let Some(number) = to else { return question.instruct(CONTINUE, |_| {}) };
    question.instruct(CONNECT, |out| {
        out.nest(SEQUENCE, |argument| argument.nest(0xa0, |list| list.put(OCTET_STRING, number)))
    })
}
