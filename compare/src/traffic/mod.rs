//! Random traffic: several exchanges of messages at a time, interleaved and bundled into frames.

mod address;
mod ber;
mod dialogues;
mod isup;
mod mtp;
mod operations;
mod sccp;
mod tcap;

use std::cell::Cell;
use std::time::Duration;

use crate::dice::Dice;
use crate::network::{INSIDE, OUTSIDE, Site, Variant};
use crate::numbering::{Operator, SUBSCRIBERS};

/// What the MSUs of a frame may add up to, so that they fit an IP packet.
const FRAME_OCTETS: usize = 40_000;
/// No link would take a longer MSU.
const LONGEST: usize = 4200;

#[derive(Clone)]
pub(crate) struct Msu {
    pub(crate) opc: u32,
    pub(crate) dpc: u32,
    pub(crate) si: u8,
    pub(crate) ni: u8,
    pub(crate) priority: u8,
    pub(crate) sls: u8,
    pub(crate) data: Vec<u8>,
}

pub(crate) struct Frame {
    pub(crate) time: Duration,
    pub(crate) msus: Vec<Msu>,
}

struct Traffic<'t> {
    dice: &'t Dice,
    site: &'t Site,
    /// The network in which each of our subscribers last tried to register.
    locations: [Cell<Operator>; SUBSCRIBERS],
}

impl Traffic<'_> {
    /// The point code of a sender, which decides the linkset that its MSUs come on.
    fn neighbour(&self) -> u32 {
        match self.dice.below(10) {
            ..4 => self.site.home.code(self.dice.pick(&OUTSIDE)),
            4..8 => self.site.home.code(self.dice.pick(&INSIDE)),
            _ => self.site.other_code(self.dice),
        }
    }

    /// An MSU with no data yet.
    fn label(&self, si: u8, [opc, dpc]: [u32; 2]) -> Msu {
        let (dice, home) = (self.dice, &self.site.home);
        let sls = dice.octet() & if home.variant == Variant::Ansi { 255 } else { 15 };
        let priority = dice.pick(&[0, 0, 0, 1, 2, 3]);
        Msu { opc, dpc, si, ni: home.indicator, priority, sls, data: Vec::new() }
    }

    /// The messages of one exchange, from its last to its first.
    fn exchange(&self) -> Vec<Msu> {
        let mut msus = match self.dice.below(100) {
            ..14 => dialogues::update(self),
            14..68 => dialogues::operation(self),
            68..84 => dialogues::other(self),
            84..92 => isup::call(self),
            _ => mtp::message(self),
        };
        msus.reverse();
        msus
    }

    fn spoil_label(&self, msu: &mut Msu) {
        let dice = self.dice;
        match dice.below(10) {
            ..3 => msu.ni = dice.below(4) as u8,
            3 => msu.opc = self.site.own_code(dice),
            4 => msu.opc = self.neighbour(),
            5 => msu.dpc = self.site.own_code(dice),
            6 => msu.si = dice.below(20) as u8,
            7 => (msu.sls, msu.priority) = (dice.octet(), dice.below(6) as u8),
            8 => msu.opc |= 1 << self.site.home.variant.bits(),
            _ => msu.dpc |= 1 << self.site.home.variant.bits(),
        }
    }

    fn mutate(&self, data: &mut Vec<u8>) {
        let dice = self.dice;
        let at = dice.below(if dice.percent(30) { data.len().min(12) } else { data.len() });
        match dice.below(8) {
            _ if data.is_empty() => {}
            0 => data.truncate(at),
            1 => data.insert(at, dice.octet()),
            2 => _ = data.remove(at),
            3 => data[at] = dice.pick(&[0, 1, 0x7f, 0x80, 0x81, 0xff]),
            4 => data[at] = data[at].wrapping_add(dice.pick(&[1, 255])),
            5 => data[at] = dice.octet(),
            _ => data[at] ^= 1 << dice.below(8),
        }
    }

    /// Mostly short, but now and then longer than a segment, an update or a journey takes.
    fn pause(&self) -> Duration {
        let most = match self.dice.below(200) {
            0 => 2_000_000_000,
            1 => 100_000_000,
            2..=5 => 8_000_000,
            6..=40 => 200_000,
            _ => 2000,
        };
        Duration::from_micros(self.dice.below(most) as u64)
    }
}

pub(crate) fn frames(dice: &Dice, site: &Site, mut messages: usize) -> Vec<Frame> {
    let locations = std::array::from_fn(|_| Operator::foreign(dice).into());
    let traffic = Traffic { dice, site, locations };
    let mut exchanges = vec![Vec::new(); dice.pick(&[1, 2, 5, 12, 40])];
    let (mutated, largest) = (dice.pick(&[0, 2, 5, 20]), dice.pick(&[4, 24, 60, 60]));
    let (mut frames, mut time) = (Vec::new(), Duration::from_secs(1_000_000_000));
    // The clock barely moves while these are sent.
    let mut crowd = if dice.percent(4) { dialogues::crowd(&traffic) } else { Vec::new() };
    while messages > 0 {
        let (count, mut msus, mut octets) = (dice.within(1..=largest).min(messages), Vec::new(), 0);
        while msus.len() < count && octets < FRAME_OCTETS {
            let at = dice.below(exchanges.len());
            let source =
                if !crowd.is_empty() && dice.percent(70) { &mut crowd } else { &mut exchanges[at] };
            let Some(mut msu) = source.pop() else {
                exchanges[at] = traffic.exchange();
                continue;
            };
            if dice.unusual() && dice.percent(40) {
                traffic.spoil_label(&mut msu);
            }
            while dice.percent(mutated) {
                traffic.mutate(&mut msu.data);
            }
            msu.data.truncate(LONGEST);
            octets += msu.data.len();
            msus.push(msu);
        }
        messages -= msus.len();
        time += if crowd.is_empty() { traffic.pause() } else { Duration::from_micros(1) };
        frames.push(Frame { time, msus });
    }
    frames
}
