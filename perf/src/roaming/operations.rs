//! The arguments and results of MAP (TS 29.002 17.7) and of CAP phase 2, and the messages of ISUP.
//!
//! MAP version 2, CAP and ISUP are checked against tshark, not against their specifications.

use sigrelay_wire::ber::encode;

use super::tcap::Operation;
use super::template::Field;

/// An international E.164 number as an AddressString.
pub(super) fn address(tag: u8, field: Field) -> Vec<u8> {
    encode(tag, &[&[0x91], &field.blank()])
}

fn imsi(tag: u8) -> Vec<u8> {
    encode(tag, &[&Field::Imsi.blank()])
}

fn sequence(fields: &[&[u8]]) -> Vec<u8> {
    encode(0x30, fields)
}

/// The other party of a short message or a call: 999 000 000 12, international.
const CORRESPONDENT: [u8; 7] = [0x91, 0x99, 0x09, 0x00, 0x00, 0x10, 0xf2];

/// Text in the seven-bit alphabet (TS 23.038 6.1.2), of characters that ASCII has in the same places.
fn septets(text: &str) -> Vec<u8> {
    let bit = |at: usize| text.as_bytes().get(at / 7).map_or(0, |code| code >> (at % 7) & 1);
    let octet = |at: usize| (0..8).fold(0, |octet, place| octet | bit(8 * at + place) << place);
    (0..(7 * text.len()).div_ceil(8)).map(octet).collect()
}

pub(super) fn send_authentication_info(version: u8) -> Operation {
    (56, if version == 2 { imsi(0x04) } else { sequence(&[&imsi(0x80), &[0x02, 1, 1]]) })
}

/// Two triplets, or one quintuplet.
pub(super) fn authentication_sets(version: u8) -> Operation {
    let string = |length: &u8| encode(0x04, &[&Vec::from_iter(0..*length)]);
    let set = |lengths: &[u8]| sequence(&[&Vec::from_iter(lengths.iter().flat_map(string))]);
    match version {
        2 => (56, sequence(&[&set(&[16, 4, 8]), &set(&[16, 4, 8])])),
        _ => (56, encode(0xa3, &[&encode(0xa1, &[&set(&[16, 8, 16, 16, 16])])])),
    }
}

pub(super) fn update_location(version: u8) -> Operation {
    let camel_phases: &[u8] = if version == 2 { &[] } else { &[0xa6, 4, 0x80, 2, 6, 0xc0] };
    let (msc, vlr) = (address(0x81, Field::OpenerMsc), address(0x04, Field::Opener));
    (2, sequence(&[&imsi(0x04), &msc, &vlr, camel_phases]))
}

pub(super) fn location_updated() -> Operation {
    (2, sequence(&[&address(0x04, Field::Answerer)]))
}

pub(super) fn cancel_location(version: u8) -> Operation {
    (3, if version == 2 { imsi(0x04) } else { encode(0xa3, &[&imsi(0x04), &[0x0a, 1, 0]]) })
}

/// insertSubscriberData with the MSISDN, the category, the status and the teleservices.
pub(super) fn insert_profile() -> Operation {
    let teleservices = encode(0xa6, &[&[0x04, 1, 0x11, 0x04, 1, 0x21, 0x04, 1, 0x22]]);
    let msisdn = address(0x81, Field::Msisdn);
    (7, sequence(&[&msisdn, &[0x82, 1, 0x0a, 0x83, 1, 0], &teleservices]))
}

/// insertSubscriberData with two kinds of call barring, provisioned for speech.
pub(super) fn insert_services() -> Operation {
    let features = sequence(&[&sequence(&[&[0x83, 1, 0x10, 0x84, 1, 0x04]])]);
    let barring = |code| encode(0xa1, &[&[0x04, 1, code], &features]);
    (7, sequence(&[&encode(0xa7, &[&barring(0x92), &barring(0x93)])]))
}

pub(super) fn inserted() -> Operation {
    (7, sequence(&[]))
}

pub(super) fn send_routing_info_for_sm() -> Operation {
    let (msisdn, centre) = (address(0x80, Field::Msisdn), address(0x82, Field::Opener));
    (45, sequence(&[&msisdn, &[0x81, 1, 0xff], &centre]))
}

pub(super) fn routing_info_for_sm() -> Operation {
    (45, sequence(&[&imsi(0x04), &encode(0xa0, &[&address(0x81, Field::Answerer)])]))
}

/// With the flag that says that the subscriber was not reachable.
pub(super) fn inform_service_centre() -> Operation {
    (63, sequence(&[&[0x03, 2, 2, 0x40]]))
}

/// With an SMS-DELIVER (TS 23.040 9.2.2.1). Version 2 has one operation for both directions.
pub(super) fn mt_forward_sm(version: u8) -> Operation {
    let (text, sent_at) =
        ("Your code is 123456. Do not share it.", [0x62, 0x10, 0x10, 0x21, 0, 0, 0]);
    let head = [&[0x04, 11][..], &CORRESPONDENT, &[0, 0], &sent_at, &[text.len() as u8]].concat();
    let (centre, deliver) = (address(0x84, Field::Opener), encode(0x04, &[&head, &septets(text)]));
    (if version == 2 { 46 } else { 44 }, sequence(&[&imsi(0x80), &centre, &deliver]))
}

/// With an SMS-SUBMIT (TS 23.040 9.2.2.2). Version 2 has no IMSI.
pub(super) fn mo_forward_sm(version: u8) -> Operation {
    let text = "Landed safely, will call later";
    let submit = [&[0x01, 1, 11][..], &CORRESPONDENT, &[0, 0, text.len() as u8], &septets(text)];
    let (centre, author) = (address(0x84, Field::Answerer), address(0x82, Field::Msisdn));
    let imsi = if version == 2 { Vec::new() } else { imsi(0x04) };
    (46, sequence(&[&centre, &author, &encode(0x04, &submit), &imsi]))
}

pub(super) const PROCESS_USSD_REQUEST: u8 = 59;
pub(super) const USSD_REQUEST: u8 = 60;

/// The argument or the result of either of those.
pub(super) fn ussd(code: u8, text: &str) -> Operation {
    (code, sequence(&[&[0x04, 1, 0x0f], &encode(0x04, &[&septets(text)])]))
}

/// The destination reference that names the subscriber by IMSI.
pub(super) fn subscriber_reference() -> Vec<u8> {
    encode(0x80, &[&[0x96], &Field::Imsi.blank()])
}

pub(super) fn any_time_interrogation() -> Operation {
    let subscriber = encode(0xa0, &[&address(0x81, Field::Msisdn)]);
    (71, sequence(&[&subscriber, &[0xa1, 2, 0x80, 0], &address(0x83, Field::Opener)]))
}

pub(super) fn provide_subscriber_info() -> Operation {
    (70, sequence(&[&imsi(0x80), &[0xa2, 2, 0x80, 0]]))
}

/// For a speech call that the subscriber has dialled.
pub(super) fn initial_dp() -> Operation {
    let long_tag = |first: u8, element: Vec<u8>| [vec![first], element].concat();
    let fields: [&[u8]; 10] = [
        &[0x80, 1, 1],
        &encode(0x83, &[&[0x04, 0x13], &Field::Msisdn.blank()]),
        &[0x85, 1, 0x0a],
        &[0xbb, 5, 0x80, 3, 0x80, 0x90, 0xa3],
        &[0x9c, 1, 2],
        &long_tag(0x9f, imsi(50)),
        &long_tag(0xbf, encode(52, &[&[0x02, 1, 0], &address(0x81, Field::Opener)])),
        &[0x9f, 54, 4, 0, 0, 0, 1],
        &long_tag(0x9f, address(55, Field::OpenerMsc)),
        &long_tag(0x9f, encode(56, &[&CORRESPONDENT])),
    ];
    (0, sequence(&fields))
}

/// An event of a call: its type, its leg, and 1 if the call goes on without waiting for an answer.
pub(super) struct Event(u8, u8, u8);

pub(super) const ANSWER: Event = Event(7, 2, 1);
pub(super) const DISCONNECT: Event = Event(9, 1, 0);

pub(super) fn request_report_bcsm_event() -> Operation {
    let event = |Event(kind, leg, mode)| {
        sequence(&[&[0x80, 1, kind, 0x81, 1, mode, 0xa2, 3, 0x80, 1, leg]])
    };
    (23, sequence(&[&encode(0xa0, &[&event(ANSWER), &event(DISCONNECT)])]))
}

pub(super) fn event_report_bcsm(Event(kind, leg, mode): Event) -> Operation {
    (24, sequence(&[&[0x80, 1, kind, 0xa3, 3, 0x81, 1, leg, 0xa4, 3, 0x80, 1, mode]]))
}

/// Grants five minutes.
pub(super) fn apply_charging() -> Operation {
    (35, sequence(&[&[0x80, 6, 0xa0, 4, 0x80, 2, 0x0b, 0xb8], &[0xa2, 3, 0x80, 1, 1]]))
}

/// The call has ended after one.
pub(super) fn apply_charging_report() -> Operation {
    let fields = [0xa0, 3, 0x81, 1, 1, 0xa1, 4, 0x80, 2, 0x02, 0x58, 0x82, 1, 0];
    (36, encode(0x04, &[&encode(0xa0, &[&fields])]))
}

pub(super) fn continue_call() -> Operation {
    (31, Vec::new())
}

/// IAM, ACM, ANM, REL with normal clearing, and RLC, from the circuit code on.
pub(super) fn isup_call() -> [Vec<u8>; 5] {
    let (called, calling) = (Field::Msisdn.blank(), Field::Opener.blank());
    let fixed = [0x01, 0x00, 0x20, 0x01, 0x0a, 0x00, 2, 11];
    let initial = [&fixed[..], &[9, 0x04, 0x10], &called, &[0x0a, 9, 0x04, 0x13], &calling, &[0]];
    let messages: [&[u8]; 5] = [
        &initial.concat(),
        &[0x06, 0x16, 0x14, 0],
        &[0x09, 0],
        &[0x0c, 2, 0, 2, 0x80, 0x90],
        &[0x10, 0],
    ];
    messages.map(|message| [&Field::Circuit.blank(), message].concat())
}
