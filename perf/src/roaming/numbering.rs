//! The numbers of the roaming mix, all of them fictional. `examples/roaming.toml` has the tables
//! that go with them.
//!
//! A number is 999, a digit for its range, and ten more. In a partner's, the first two of those
//! name the partner.

use anyhow::ensure;
use sigrelay_wire::Digits;

use crate::traffic;
use crate::unitdata::Number;

pub const HOME_RANGES: [u8; 4] = [3, 4, 5, 6];
pub const PARTNER_RANGES: [u8; 4] = [1, 7, 8, 9];
/// The node puts 00 before the national number of a called address in these.
pub const REWRITTEN_RANGES: [u8; 2] = [4, 7];
/// The range of the gsmSCF, whose translation keeps dialogues.
pub const SCF_RANGE: u8 = 0;

/// How many of our subscribers roam.
pub const ROAMERS: u32 = 1 << 20;

const COUNTRY: u64 = 0x999;
pub(super) const SCF: Number = Number(COUNTRY | (SCF_RANGE as u64) << 12 | 1 << 52);

pub(super) fn is_rewritten(number: Number) -> bool {
    REWRITTEN_RANGES.contains(&number.range())
}

/// One of our subscribers, numbered as in [`crate::Traffic::imsi`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Subscriber(pub u32);

impl Subscriber {
    /// The roamers are spread over the first ten million.
    pub(super) fn roamer(place: u32) -> Self {
        Self(9 * (place % ROAMERS))
    }

    pub(super) fn imsi(self) -> [u8; 8] {
        traffic::imsi(self.0)
    }

    pub(super) fn msisdn(self) -> Number {
        let [_, _, _, a, b, c, d, _] = self.imsi();
        Number::from_octets([0x99, HOME_RANGES[self.0 as usize % 4] << 4 | 9, a, b, c, d, 0])
    }

    /// The VLR that each of its location updates cancels.
    pub(super) fn previous(self) -> Number {
        let partner = (self.0 % 100) as u8;
        Number::from_octets([0x99, 0x19, (partner % 10) << 4 | (partner / 10), 0, 0, 0, 0x10])
    }

    /// The same, for a table of where subscribers were before the run.
    pub fn previous_vlr(self) -> Digits {
        Digits::from_bcd(&self.previous().octets(), false)
    }
}

/// E.214: the country code and the range of the MSISDN, and then the MSIN.
pub(super) fn mobile_global_title(imsi: [u8; 8], msisdn: Number) -> Number {
    Number(msisdn.0 & 0xffff | (u64::from_le_bytes(imsi) >> 20 & 0xff_ffff_ffff) << 16)
}

/// The same MSIN in network 999-NN, of the partner that has this number.
pub(super) fn imsi_at(partner: Number, imsi: [u8; 8]) -> [u8; 8] {
    (u64::from_le_bytes(imsi) & !0xf_ffff | (partner.0 >> 16 & 0xff) << 12 | COUNTRY).to_le_bytes()
}

/// A number of another partner.
pub(super) fn elsewhere(number: Number) -> Number {
    let digit = ((number.0 >> 16 & 15) + 1) % 10;
    Number(number.0 & !(15 << 16) | digit << 16)
}

/// Numbers of network nodes, in random order. There are a power of two of them.
pub(super) struct Nodes(Vec<Number>);

impl Nodes {
    /// Those under the prefixes that lie in these ranges; with no prefixes, anywhere in the ranges.
    pub(super) fn new(ranges: [u8; 4], prefixes: &[Digits]) -> anyhow::Result<Self> {
        let starts = ranges.map(|range| Digits::from_bcd(&[0x99, range << 4 | 9], false));
        let is_within = |prefix: &&Digits| starts.iter().any(|&start| prefix.starts_with(start));
        let given = if prefixes.is_empty() { &starts } else { prefixes };
        let within = Vec::from_iter(given.iter().filter(is_within).copied());
        ensure!(
            !within.is_empty(),
            "the roaming mix needs a prefix under one of {}\n  help: leave out --called and --called-file",
            starts.map(|start| start.to_string()).join(", ")
        );
        let numbers =
            traffic::numbers(&within, 4096, &mut fastrand::Rng::with_seed(ranges[0].into()));
        Ok(Self(numbers.into_iter().map(Number::from_octets).collect()))
    }

    /// Places are taken in turn, upwards or downwards, so their neighbours are fetched.
    pub(super) fn get(&self, place: u32) -> Number {
        let at = |place: u32| &self.0[place as usize & (self.0.len() - 1)];
        sigrelay_cpu::prefetch(at(place.wrapping_add(8)));
        sigrelay_cpu::prefetch(at(place.wrapping_sub(8)));
        *at(place)
    }
}
