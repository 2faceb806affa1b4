//! The ISUP and MAP messages that the generator sends. Every number in them is fictional.

use sigrelay_wire::ber::encode;
use sigrelay_wire::tcap;

/// A message, and where its four-octet serial number goes.
pub(crate) struct Template {
    pub(crate) bytes: Vec<u8>,
    pub(crate) stamp: usize,
    /// Where the digits start of each number that is of the sender's network, or else zero.
    pub(crate) nodes: [usize; 2],
    /// Where the IMSI starts, or else zero; and whether it is of the sender's network.
    pub(crate) imsi: (usize, bool),
}

impl Template {
    fn new(bytes: Vec<u8>, stamp: usize) -> Self {
        let places = |wanted: &[u8]| {
            Vec::from_iter((0..bytes.len()).filter(|&at| bytes[at..].starts_with(wanted)))
        };
        let (nodes, own, visitor) = (places(&NODE[1..]), places(&IMSI), places(&VISITOR));
        let imsi = (own.iter().chain(&visitor).next().copied().unwrap_or(0), own.is_empty());
        Self { nodes: [0, 1].map(|at| nodes.get(at).copied().unwrap_or(0)), imsi, bytes, stamp }
    }

    /// The same, after these octets.
    pub(crate) fn behind(&self, head: &[u8]) -> Self {
        Self::new([head, &self.bytes].concat(), head.len() + self.stamp)
    }
}

/// 999 000 000 12, international.
const NUMBER: [u8; 7] = [0x91, 0x99, 0x09, 0x00, 0x00, 0x10, 0xf2];
/// 999 100 000 34.
const NODE: [u8; 7] = [0x91, 0x99, 0x19, 0x00, 0x00, 0x30, 0xf4];
/// 001-01 0000000001, a subscriber of the receivers; and 999-00 0000000001, one of the senders.
pub(crate) const IMSI: [u8; 8] = [0x00, 0x01, 0x01, 0x00, 0x00, 0x00, 0x00, 0xf1];
const VISITOR: [u8; 8] = [0x99, 0x09, 0x00, 0x00, 0x00, 0x00, 0x00, 0xf1];
/// The service information octet and the routing label.
const MTP_HEADER: usize = 5;

/// A call's messages, from the circuit code on. User-to-user information holds the serial number,
/// and brings the mean MSU to 100 octets.
pub(crate) fn isup() -> Vec<Template> {
    const USER_TO_USER: u8 = 0x20;
    let called = [8, 0x84, 0x10, 0x99, 0x39, 0x00, 0x00, 0x10, 0x02];
    let calling = [0x0a, 8, 0x84, 0x13, 0x99, 0x19, 0x00, 0x00, 0x10, 0x02];
    let initial_address =
        [&[0x01, 0x00, 0x20, 0x01, 0x0a, 0x00, 2, 10][..], &called, &calling].concat();
    let messages: [(&[u8], usize); 5] = [
        (&initial_address, 140),
        // Address complete, call progress, answer, and release with normal clearing.
        (&[0x06, 0x16, 0x14, 1], 80),
        (&[0x2c, 0x01, 1], 100),
        (&[0x09, 1], 70),
        (&[0x0c, 2, 4, 2, 0x80, 0x90], 110),
    ];
    let template = |(head, size): (&[u8], usize)| {
        let length = size - MTP_HEADER - 2 - head.len() - 3;
        let information: Vec<u8> = (0..length as u8).collect();
        let bytes = [&[0, 0], head, &[USER_TO_USER, length as u8], &information, &[0]].concat();
        let stamp = bytes.len() - 5;
        Template::new(bytes, stamp)
    };
    messages.map(template).into()
}

/// A TCAP Begin with a version 3 application context and one operation. Its transaction identifier
/// is the serial number.
fn begin(context: u8, operation: u8, argument: &[&[u8]]) -> Template {
    let name = encode(0xa1, &[&encode(0x06, &[&[0x04, 0, 0, 1, 0, context, 3]])]);
    let request = encode(0xa0, &[&encode(0x60, &[&[0x80, 2, 0x07, 0x80], &name])]);
    let external = encode(0x28, &[&encode(0x06, &[&[0x00, 0x11, 0x86, 0x05, 1, 1, 1]]), &request]);
    let invoke =
        encode(tcap::INVOKE, &[&[0x02, 1, 1, 0x02, 1, operation], &encode(0x30, argument)]);
    let parts = [
        encode(tcap::ORIGINATING_ID, &[&[0; 4]]),
        encode(tcap::DIALOGUE, &[&external]),
        encode(tcap::COMPONENTS, &[&invoke]),
    ]
    .concat();
    let bytes = encode(tcap::BEGIN, &[&parts]);
    let stamp = bytes.len() - parts.len() + 2;
    Template::new(bytes, stamp)
}

/// updateLocation, sendAuthenticationInfo, sendRoutingInfoForSM, mt-ForwardSM and
/// insertSubscriberData (TS 29.002 17.7).
pub(crate) fn map() -> Vec<Template> {
    let (number, imsi) = (|tag| encode(tag, &[&NUMBER]), |tag| encode(tag, &[&IMSI]));
    let node = |tag| encode(tag, &[&NODE]);
    let sent_at = [0x62, 0x10, 0x10, 0x21, 0x00, 0x00, 0x00];
    let text = b"a short message";
    // SMS-DELIVER with eight-bit data (TS 23.040 9.2.2.1).
    let deliver =
        encode(0x04, &[&[0x04, 11], &NUMBER, &[0x00, 0x04], &sent_at, &[text.len() as u8], text]);
    let teleservices = encode(0xa6, &[&[0x04, 1, 0x11, 0x04, 1, 0x21, 0x04, 1, 0x22]]);
    vec![
        begin(1, 2, &[&imsi(0x04), &node(0x81), &node(0x04)]),
        begin(14, 56, &[&imsi(0x80), &[0x02, 1, 5]]),
        begin(20, 45, &[&number(0x80), &[0x81, 1, 0xff], &node(0x82)]),
        begin(25, 44, &[&imsi(0x80), &node(0x84), &deliver]),
        begin(
            16,
            7,
            &[
                &encode(0x80, &[&VISITOR]),
                &number(0x81),
                &[0x82, 1, 0x0a, 0x83, 1, 0],
                &teleservices,
            ],
        ),
    ]
}

/// anyTimeInterrogation, asking where a subscriber is.
pub(crate) fn location_query() -> Template {
    let subscriber = encode(0xa0, &[&encode(0x81, &[&NUMBER])]);
    begin(29, 71, &[&subscriber, &[0xa1, 2, 0x80, 0], &encode(0x83, &[&NUMBER])])
}
