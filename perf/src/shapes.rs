//! The MAP traffic with one thing about each message changed, to measure what that costs the node.

use sigrelay_wire::mtp3::Msu;

use crate::source::{Arrival, Outgoing, Source};
use crate::traffic::{CALLED, CALLING, DATA, Outline};
use crate::unitdata::{self, Draft, Envelope, Form, Number, Numbering, Party};
use crate::{Peers, Traffic};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Shape {
    /// A point code in the calling address
    CallingPointCode,
    /// A national number in the calling address
    NationalCalling,
    Xudt,
    /// One XUDT among nine UDTs
    SomeXudt,
    Ludt,
    /// Two XUDT segments
    TwoSegments,
    /// The Invoke twice
    TwoComponents,
    /// TCAP's lengths in the indefinite form
    IndefiniteLengths,
    /// Plain, but the node is to put 00 after the first three called digits
    Rewritten,
}

/// The node must translate each number to a receiver, and to routing on SSN 6.
pub struct Shaped {
    traffic: Traffic,
    shape: Shape,
    draft: Draft,
    /// How many MSUs have been sent.
    sent: u64,
}

/// Writes one of the plain traffic's Begins in that shape, and returns its length.
fn reshape(begin: &[u8], shape: Shape, out: &mut [u8]) -> usize {
    /// The transaction identifier and the dialogue portion.
    const OPENING: usize = 38;
    let (opening, portion) = begin[2 + usize::from(begin[1] == 0x81)..].split_at(OPENING);
    let (invoke, mut length) = (&portion[2..], 0);
    let mut put = |octets: &[u8]| {
        out[length..][..octets.len()].copy_from_slice(octets);
        length += octets.len();
    };
    match shape {
        Shape::IndefiniteLengths => {
            let parts = [&[0x62, 0x80], opening, &[0x6c, 0x80, 0xa1, 0x80], &invoke[2..], &[0; 6]];
            parts.into_iter().for_each(put);
        }
        Shape::TwoComponents => {
            // X.690 8.1.3: from 128 on, a length takes two octets.
            let extra = |length: usize| &[0x81][..usize::from(length > 127)];
            let both = 2 * invoke.len();
            let whole = OPENING + 2 + extra(both).len() + both;
            let head = [&[0x62], extra(whole), &[whole as u8], opening];
            let portion = [&[0x6c], extra(both), &[both as u8], invoke];
            // The second has an invoke identifier of its own.
            let second = [&invoke[..4], &[2], &invoke[5..]];
            head.into_iter().chain(portion).chain(second).for_each(put);
        }
        _ => put(begin),
    }
    length
}

impl Shaped {
    /// `traffic` is MAP alone, routed by global title.
    pub fn new(traffic: Traffic, shape: Shape) -> Self {
        Self { traffic, shape, draft: Draft::default(), sent: 0 }
    }

    /// The serial number that an MSU's message has in the plain traffic, and the MSU's form.
    fn message(&self, serial: u64) -> (u64, Form) {
        match self.shape {
            Shape::TwoSegments => {
                (serial / 2, [Form::FirstSegment, Form::SecondSegment][serial as usize % 2])
            }
            // Senders take turns, so every tenth would fall to only some of them.
            Shape::SomeXudt if sigrelay_tables::mix(0, serial) < u64::MAX / 10 => {
                (serial, Form::Xudt)
            }
            Shape::Xudt => (serial, Form::Xudt),
            Shape::Ludt => (serial, Form::Ludt),
            _ => (serial, Form::Udt),
        }
    }
}

/// Drafts an MSU of a message, as it is sent or as it should arrive.
fn compose<'t>(
    (traffic, shape): (&'t Traffic, Shape),
    (message, form): (u64, Form),
    is_translated: bool,
    draft: &mut Draft,
) -> Outline<'t> {
    let (outline, mut plain) = (traffic.outline(message), [0; 256]);
    let plain = &mut plain[..outline.length()];
    traffic.fill(&outline, plain);
    let number = |at: usize| Number::from_octets(std::array::from_fn(|octet| plain[at + octet]));
    let (mut called, mut calling) = (Party::new(number(CALLED), 6), Party::new(number(CALLING), 7));
    called.routes_on_ssn = is_translated;
    match shape {
        Shape::CallingPointCode => calling.point_code = Some(outline.label.opc.0 as u16),
        Shape::NationalCalling => calling.numbering = Numbering::National,
        Shape::Rewritten => called.is_rewritten = is_translated,
        _ => {}
    }
    let length = reshape(&plain[DATA..], shape, &mut draft.data);
    draft.wrap(
        length,
        &Envelope { form, called, calling, reference: message as u32, is_translated },
    );
    outline
}

impl Source for Shaped {
    fn peers(&self) -> &Peers {
        self.traffic.peers()
    }

    fn flows(&self) -> Option<usize> {
        self.traffic.flows()
    }

    fn prepare(&mut self, serial: u64, _is_last: bool) -> Option<Outgoing> {
        let Outline { sender, label, .. } =
            compose((&self.traffic, self.shape), self.message(serial), false, &mut self.draft);
        Some(Outgoing {
            serial,
            sender,
            label,
            length: self.draft.len(),
            blocked: false,
            content: 0,
        })
    }

    fn write(&self, _msu: &Outgoing, out: &mut [u8]) {
        self.draft.write(out);
    }

    fn advance(&mut self) {
        self.sent += 1;
    }

    fn is_mid_message(&self) -> bool {
        self.message(self.sent).1 == Form::SecondSegment
    }

    fn identify(&mut self, next: u64, connection: usize, msu: &Msu<'_>) -> Arrival {
        let mut find = || {
            let (receiver, (form, mark)) =
                (self.peers().receiver(connection)?, unitdata::mark(msu.data)?);
            // The latest serial number that ends in the bits which the mark has room for.
            let (low, mask) = match form {
                Form::FirstSegment => (2 * mark, (1 << 25) - 1),
                Form::SecondSegment => (2 * mark + 1, (1 << 25) - 1),
                _ => (mark, u32::MAX),
            };
            let latest = next.checked_sub(1)?;
            let serial = latest.checked_sub(((latest as u32).wrapping_sub(low) & mask).into())?;
            let outline =
                compose((&self.traffic, self.shape), self.message(serial), true, &mut self.draft);
            let dpc = self.peers().receivers[receiver].point_code;
            (self.draft.equals(msu.data)
                && self.peers().is_translated(&outline.label, &msu.label, dpc))
            .then(|| Arrival::Sent { serial, flow: self.traffic.flow(&outline, msu, receiver) })
        };
        find().unwrap_or(Arrival::Unknown)
    }
}
