//! What each MSU holds. All of it follows from the MSU's serial number, so the receiver can check
//! every octet without being told.

use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si, Sls, Variant};
use sigrelay_wire::sccp::{self, Address, Form, RouteOn, Service, Ssn, Unitdata};

use crate::source::{Arrival, Outgoing, Source};
use crate::templates::{self, Template};
use crate::{Peer, Peers, Summary};

pub(crate) const SLS_VALUES: usize = 16;
const NUMBER_DIGITS: usize = 14;
/// A number, as BCD.
pub(crate) type Number = [u8; NUMBER_DIGITS / 2];
/// Where the called digits, the calling digits and the data are in our UDT.
pub(crate) const CALLED: usize = 11;
pub(crate) const CALLING: usize = CALLED + size_of::<Number>() + 6;
pub(crate) const DATA: usize = CALLING + size_of::<Number>() + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Mix {
    Isup,
    Map,
    /// Half of each.
    Both,
    /// Whole dialogues between a mobile network and its roaming partners
    Roaming,
}

/// How MAP is addressed. ISUP always goes by point code.
#[derive(Clone, Debug)]
pub enum Routing {
    PointCode,
    /// To the node itself, which translates numbers under these prefixes.
    GlobalTitle {
        node: PointCode,
        prefixes: Vec<Digits>,
    },
}

/// Divides by multiplying. That is exact while the dividend times the divisor is below 2^63.
#[derive(Clone, Copy)]
struct Divisor {
    value: u64,
    inverse: u64,
}

impl Divisor {
    fn new(value: usize) -> Self {
        Self { value: value as u64, inverse: (1u64 << 63).div_ceil(value as u64) }
    }

    #[inline]
    fn divide(self, dividend: u64) -> (u64, usize) {
        let quotient = ((u128::from(dividend) * u128::from(self.inverse)) >> 63) as u64;
        (quotient, (dividend - quotient * self.value) as usize)
    }
}

pub struct Traffic {
    peers: Peers,
    /// Of the senders and of the receivers.
    counts: [Divisor; 2],
    /// Whether translated MSUs come with a routing number.
    is_ported: bool,
    templates: Vec<(Si, Template)>,
    /// A template for each value of a random octet.
    deck: [u8; 256],
    /// The template that the node is expected to discard.
    blocked: u8,
    /// Each a power of two long.
    called: Vec<Number>,
    calling: Vec<Number>,
}

/// One MSU, apart from its octets.
#[derive(Clone, Copy)]
pub(crate) struct Outline<'t> {
    pub(crate) sender: usize,
    pub(crate) label: Label,
    pub(crate) blocked: bool,
    template: &'t Template,
    serial: u64,
    /// Its low octet chooses the template.
    random: usize,
}

impl Outline<'_> {
    #[inline]
    pub(crate) fn length(&self) -> usize {
        self.template.bytes.len()
    }

    /// Q.704 2.2.4: the SLS is the low four bits of the circuit code.
    #[inline]
    fn circuit(&self) -> [u8; 2] {
        (self.random as u16 >> 8 << 4 | u16::from(self.label.sls.0)).to_le_bytes()
    }

    /// Whether these are all its octets, if it is ISUP. That has its serial number just before its last one.
    #[inline]
    fn is_call(&self, data: &[u8]) -> bool {
        let [a, b, c, d] = (self.serial as u32).to_be_bytes();
        let (bytes, end) = (&self.template.bytes, self.template.stamp);
        data.len() == bytes.len()
            && data[..2] == self.circuit()
            && data[end..] == [a, b, c, d, 0]
            && data[2..end] == bytes[2..end]
    }
}

/// At least `least` numbers under the prefixes, in random order, so that walking the list hits the
/// node's table at random.
pub(crate) fn numbers(
    prefixes: &[Digits],
    least: usize,
    random: &mut fastrand::Rng,
) -> Vec<Number> {
    let complete = |&(mut digits): &Digits| {
        while let Some(longer) = digits.with(random.u8(0..10)) {
            digits = longer;
        }
        let mut number = Number::default();
        number.iter_mut().zip(digits.bcd()).for_each(|(place, octet)| *place = octet);
        number
    };
    let count = prefixes.len().max(least).next_power_of_two();
    let mut numbers: Vec<Number> = prefixes.iter().cycle().take(count).map(complete).collect();
    random.shuffle(&mut numbers);
    numbers
}

/// Eight digits from 0 to 7, for 24 bits.
#[inline]
fn subscriber(number: u32) -> [u8; 4] {
    let halves = number & 0xfff | number << 4 & 0x0fff_0000;
    let pairs = halves & 0x003f_003f | halves << 2 & 0x3f00_3f00;
    (pairs & 0x0707_0707 | pairs << 1 & 0x7070_7070).to_le_bytes()
}

/// The octets of [`Traffic::imsi`].
pub(crate) fn imsi(number: u32) -> [u8; 8] {
    let mut octets = templates::IMSI;
    octets[3..7].copy_from_slice(&subscriber(number));
    octets
}

/// Puts a TCAP message in a class 1 UDT from a VLR to an HLR.
fn in_unitdata(tcap: Template, route_on: RouteOn) -> (Si, Template) {
    let mut title = [0; 3 + size_of::<Number>()];
    title[..3].copy_from_slice(&[0, 0x12, 4]);
    let address = |ssn, route_on| Address {
        route_on,
        ssn: Some(Ssn(ssn)),
        gti: 4,
        title: &title,
        ..Address::default()
    };
    let (called, calling) = (address(6, route_on), address(7, RouteOn::GlobalTitle));
    let (form, service) = (Form::Plain, Service::Class(1));
    let message =
        Unitdata { form, service, hops: 0, called, calling, data: &tcap.bytes, options: &[] };
    (Si::SCCP, tcap.behind(&message.to_vec().unwrap_or_default()[..DATA]))
}

impl Traffic {
    pub const LONGEST_PREFIX: usize = NUMBER_DIGITS;

    /// One of the 2^24 IMSIs of the receivers' network that the MAP traffic names.
    pub fn imsi(number: u32) -> Digits {
        Digits::from_bcd(&imsi(number), true)
    }

    /// There must be a sender, a receiver and, for global titles, a prefix. `blocked` is the share
    /// of location queries, which are expected not to arrive. [`Mix::Roaming`] has a source of its
    /// own, [`crate::Roaming`].
    pub fn new(
        senders: Vec<Peer>,
        receivers: Vec<Peer>,
        indicator: u8,
        mix: Mix,
        routing: Routing,
        blocked: f64,
    ) -> Self {
        let fictional =
            |digit| [9, 9, 9, digit].iter().try_fold(Digits::default(), |all, &one| all.with(one));
        let (translator, route_on, prefixes) = match routing {
            Routing::PointCode => (None, RouteOn::Ssn, Vec::from_iter(fictional(3))),
            Routing::GlobalTitle { node, prefixes } => (Some(node), RouteOn::GlobalTitle, prefixes),
        };
        let mut templates = Vec::new();
        if mix != Mix::Map {
            templates.extend(templates::isup().into_iter().map(|template| (Si::ISUP, template)));
        }
        if mix != Mix::Isup {
            templates.extend(templates::map().into_iter().map(|tcap| in_unitdata(tcap, route_on)));
        }
        let (allowed, cards) = (templates.len(), (blocked * 256.0).round() as usize);
        templates.push(in_unitdata(templates::location_query(), route_on));
        let mut random = fastrand::Rng::with_seed(1);
        Self {
            counts: [senders.len(), receivers.len()].map(Divisor::new),
            peers: Peers { senders, receivers, translator, indicator, ..Peers::default() },
            is_ported: false,
            templates,
            deck: std::array::from_fn(
                |card| if card < cards { allowed } else { card % allowed } as u8,
            ),
            blocked: allowed as u8,
            called: numbers(&prefixes, 4096, &mut random),
            calling: numbers(fictional(1).as_slice(), 4096, &mut random),
        }
    }

    /// Gives the MSUs this variant's routing label. What follows it stays ITU's.
    #[must_use]
    pub fn in_variant(self, variant: Variant) -> Self {
        Self { peers: Peers { variant, ..self.peers }, ..self }
    }

    /// Where MAP is addressed to a capability point code: the nodes that share it.
    #[must_use]
    pub fn translated_by(self, relays: Vec<PointCode>) -> Self {
        Self { peers: Peers { relays, ..self.peers }, ..self }
    }

    #[must_use]
    pub(crate) fn ported(self, is_ported: bool) -> Self {
        Self { is_ported, ..self }
    }

    #[must_use]
    pub fn with_idle(self, idle: Vec<Peer>) -> Self {
        Self { peers: Peers { idle, ..self.peers }, ..self }
    }

    /// Senders take turns, and each one's SLS values go to the receivers in turn.
    #[inline(always)]
    pub(crate) fn outline(&self, serial: u64) -> Outline<'_> {
        let (turn, sender) = self.counts[0].divide(serial);
        let mixed = serial.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let random = ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32) as usize;
        let card = self.deck[random & 255];
        let (si, template) = &self.templates[usize::from(card)];
        let Peers { senders, receivers, translator, .. } = &self.peers;
        let receiver = receivers[self.counts[1].divide(sender as u64 + turn).1].point_code;
        let dpc = translator.filter(|_| *si == Si::SCCP).unwrap_or(receiver);
        let sls = Sls(turn as u8 % SLS_VALUES as u8);
        let label = self.peers.label(senders[sender].point_code, dpc, *si, sls);
        Outline { sender, label, blocked: card == self.blocked, template, serial, random }
    }

    #[inline]
    fn called(&self, serial: u64) -> &Number {
        &self.called[serial as usize & (self.called.len() - 1)]
    }

    #[inline(always)]
    pub(crate) fn fill(&self, outline: &Outline<'_>, out: &mut [u8]) {
        let Outline { template, serial, random, label, .. } = *outline;
        out.copy_from_slice(&template.bytes);
        out[template.stamp..][..4].copy_from_slice(&(serial as u32).to_be_bytes());
        if label.si == Si::ISUP {
            out[..2].copy_from_slice(&outline.circuit());
        } else {
            let called = self.called(serial);
            out[CALLED..][..called.len()].copy_from_slice(called);
            let calling = &self.calling[random >> 8 & (self.calling.len() - 1)];
            out[CALLING..][..called.len()].copy_from_slice(calling);
            template
                .nodes
                .iter()
                .filter(|&&at| at > 0)
                .for_each(|&at| out[at..][..5].copy_from_slice(&calling[..5]));
            if let (at @ 1.., is_visitor) = template.imsi {
                let imsi = &mut out[at..][..8];
                imsi[3..7].copy_from_slice(&subscriber(
                    (serial.wrapping_mul(0xd6e8_feb8_6659_fd93) >> 40) as u32,
                ));
                if is_visitor {
                    // The two digits after 9991 in the calling number are the network code.
                    (imsi[1], imsi[2]) = (calling[2] << 4 | 9, calling[2] >> 4);
                }
            }
        }
    }

    /// The MSU with this serial number.
    pub fn sample(&self, serial: u64) -> (Label, Vec<u8>) {
        let outline = self.outline(serial);
        let mut data = vec![0; outline.length()];
        self.fill(&outline, &mut data);
        (outline.label, data)
    }

    /// The low half of an MSU's serial number.
    #[inline]
    fn stamp(msu: &Msu<'_>) -> Option<u32> {
        let place = if msu.label.si == Si::ISUP {
            msu.data.get(msu.data.len().checked_sub(5)?..)?
        } else {
            let tcap = msu.data.get(5 + usize::from(*msu.data.get(4)?)..)?;
            tcap.get(if *tcap.get(1)? < 0x80 { 4 } else { 5 }..)?
        };
        place.first_chunk().copied().map(u32::from_be_bytes)
    }

    /// Names the MSUs that must keep their order with this one. What is translated has another DPC,
    /// and so an order of its own.
    #[inline]
    pub(crate) fn flow(&self, outline: &Outline<'_>, msu: &Msu<'_>, receiver: usize) -> usize {
        let pair = receiver * self.peers.senders.len() + outline.sender;
        2 * (pair * SLS_VALUES + usize::from(outline.label.sls.0))
            + usize::from(outline.label.dpc != msu.label.dpc)
    }

    /// Whether `msu` is that message, changed no more than a translation may change it, and has
    /// come to the right receiver.
    #[inline(always)]
    fn matches(&self, outline: &Outline<'_>, msu: &Msu<'_>, receiver: usize) -> bool {
        let dpc = self.peers.receivers[receiver].point_code;
        if outline.label.si == Si::ISUP {
            return msu.label == outline.label && dpc == msu.label.dpc && outline.is_call(msu.data);
        }
        let mut expected = [0; 256];
        let expected = &mut expected[..outline.length()];
        self.fill(outline, expected);
        if Some(outline.label.dpc) != self.peers.translator {
            return msu.label == outline.label && dpc == msu.label.dpc && msu.data == expected;
        }
        let (Ok(sccp::Message::Unitdata(got)), sent) =
            (sccp::Message::parse(self.peers.variant, msu.data), outline.label)
        else {
            return false;
        };
        let called = &expected[CALLED - 3..CALLED + size_of::<Number>()];
        let is_called = match self.is_ported {
            false => got.called.title == called,
            true => {
                got.called.global_title().and_then(|title| title.digits).is_some_and(|digits| {
                    digits.len() > NUMBER_DIGITS
                        && digits.after(digits.len() - 8)
                            == Digits::from_bcd(&called[called.len() - 4..], false)
                })
            }
        };
        self.peers.is_translated(&sent, &msu.label, dpc)
            && got.service == Service::Class(1)
            && is_called
            && got.calling.title == &expected[CALLING - 3..CALLING + size_of::<Number>()]
            && got.data == &expected[DATA..]
    }
}

impl Source for Traffic {
    fn peers(&self) -> &Peers {
        &self.peers
    }

    fn flows(&self) -> Option<usize> {
        Some(2 * self.peers.receivers.len() * self.peers.senders.len() * SLS_VALUES)
    }

    #[inline]
    fn prepare(&mut self, serial: u64, _is_last: bool) -> Option<Outgoing> {
        let outline @ Outline { sender, label, blocked, random, .. } = self.outline(serial);
        Some(Outgoing { serial, sender, label, length: outline.length(), blocked, content: random })
    }

    #[inline]
    fn write(&self, msu: &Outgoing, out: &mut [u8]) {
        let Outgoing { serial, sender, label, blocked, content: random, .. } = *msu;
        let (_, template) = &self.templates[usize::from(self.deck[random & 255])];
        self.fill(&Outline { sender, label, blocked, template, serial, random }, out);
    }

    #[inline(always)]
    fn identify(&mut self, next: u64, connection: usize, msu: &Msu<'_>) -> Arrival {
        let age = Self::stamp(msu).map(|stamp| u64::from((next as u32).wrapping_sub(stamp)));
        let serial = age.filter(|&age| age > 0).and_then(|age| next.checked_sub(age));
        let Some((serial, receiver)) = serial.zip(self.peers.receiver(connection)) else {
            return Arrival::Unknown;
        };
        let outline = self.outline(serial);
        match self.matches(&outline, msu, receiver) {
            false => Arrival::Unknown,
            true if outline.blocked => Arrival::Leak,
            true => Arrival::Sent { serial, flow: self.flow(&outline, msu, receiver) },
        }
    }

    #[inline]
    fn prefetch(&self, serial: u64) {
        sigrelay_cpu::prefetch(self.called(serial));
    }

    fn complete(&self, summary: &mut Summary) {
        let length = |&card: &u8| self.templates[usize::from(card)].1.bytes.len();
        let mean = self.deck.iter().map(length).sum::<usize>() as f64 / 256.0;
        summary.mean_octets = self.peers.variant.header_length() as f64 + mean;
    }
}
