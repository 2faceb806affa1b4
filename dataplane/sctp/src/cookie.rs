//! The state cookie (RFC 9260 5.1.3): all that an association needs, under an HMAC-SHA-256.

use std::time::Duration;

use arrayvec::ArrayVec;
use hmac::{Hmac, KeyInit, Mac};
use rand_chacha::rand_core::Rng;
use sha2::Sha256;
use sigrelay_time::Time;
use sigrelay_wire::sctp::{Init, InitFixed};
use sigrelay_wire::tlv::{Reader, Writer};

use crate::handshake::{Aliases, MOST_ALIASES, write_address};

const MAC: usize = 32;
const LONGEST: usize = 8 + 8 + 2 * InitFixed::LENGTH + 4 + 20 * MOST_ALIASES + MAC;
const KEY_LIFE: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cookie {
    pub(crate) created: Time,
    /// Zero if no association existed.
    pub(crate) tie: u64,
    pub(crate) ours: InitFixed,
    pub(crate) theirs: InitFixed,
    pub(crate) peer_port: u16,
    /// A bit for each configured address that the peer has.
    pub(crate) addresses: u8,
    /// The bit of the address that the INIT came from.
    pub(crate) source: u8,
    pub(crate) aliases: Aliases,
}

/// The key in use and the previous one. Each association has its own keys, which ties a cookie to
/// the local port and the configured peer.
#[derive(Clone)]
pub(crate) struct Keys {
    keys: [[u8; 64]; 2],
    changed: Time,
}

impl Keys {
    pub(crate) fn new(random: &mut impl Rng) -> Self {
        let mut keys = [[0; 64]; 2];
        random.fill_bytes(keys.as_flattened_mut());
        Self { keys, changed: Time::ZERO }
    }

    fn mac(&self, key: usize, body: &[u8]) -> Hmac<Sha256> {
        Hmac::new(&self.keys[key].into()).chain_update(body)
    }

    pub(crate) fn renew(&mut self, now: Time, random: &mut impl Rng) {
        if now - self.changed > KEY_LIFE {
            self.keys.swap(0, 1);
            random.fill_bytes(&mut self.keys[0]);
            self.changed = now;
        }
    }

    pub(crate) fn seal(&mut self, cookie: &Cookie, random: &mut impl Rng) -> ArrayVec<u8, LONGEST> {
        self.renew(cookie.created, random);
        let mut sealed = ArrayVec::from([0; LONGEST]);
        let mut out = Writer::new(&mut sealed);
        out.bytes(&cookie.created.0.to_be_bytes()).bytes(&cookie.tie.to_be_bytes());
        cookie.ours.emit(&mut out);
        cookie.theirs.emit(&mut out);
        out.u16(cookie.peer_port).bytes(&[cookie.addresses, cookie.source]);
        cookie.aliases.iter().for_each(|&alias| write_address(&mut out, alias));
        let mac = self.mac(0, out.written()).finalize();
        let length = out.bytes(&mac.into_bytes()).position();
        sealed.truncate(length);
        sealed
    }

    pub(crate) fn open(&self, sealed: &[u8]) -> Option<Cookie> {
        let (body, mac) = sealed.split_last_chunk::<MAC>().filter(|_| sealed.len() <= LONGEST)?;
        (0..2).find(|&key| self.mac(key, body).verify_slice(mac).is_ok())?;
        let (created, rest) = body.split_first_chunk()?;
        let (tie, rest) = rest.split_first_chunk()?;
        let (ours, rest) = rest.split_first_chunk()?;
        let (theirs, rest) = rest.split_first_chunk()?;
        let (&[port_high, port_low, addresses, source], rest) = rest.split_first_chunk()?;
        let aliases = Reader(rest).flatten().filter_map(|found| Init::address(&found));
        Some(Cookie {
            created: Time(u64::from_be_bytes(*created)),
            tie: u64::from_be_bytes(*tie),
            ours: InitFixed::parse(ours),
            theirs: InitFixed::parse(theirs),
            peer_port: u16::from_be_bytes([port_high, port_low]),
            addresses,
            source,
            aliases: aliases.take(MOST_ALIASES).collect(),
        })
    }
}
