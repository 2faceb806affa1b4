//! From a captured frame down to MTP3 or to SCTP.

use std::collections::BTreeMap;
use std::time::Duration;

use sigrelay_io::UDP_PORT;
use sigrelay_io::ethernet::{Datagram, IPV4, IPV6, Reassembly, VLAN};
use sigrelay_wire::Malformed;
use sigrelay_wire::mtp3::{Msu, Variant};

use crate::Frame;
use crate::sigtran::Associations;

const SHORT: Malformed = Malformed("frame is cut short");
const SCTP: u8 = 132;
const UDP: u8 = 17;

/// Keeps what spans frames: IP and SCTP fragments, and the TSNs already seen.
#[derive(Default)]
pub struct Layers {
    fragments: Reassembly,
    associations: Associations,
    /// What could not be read, or was read before.
    passed_over: BTreeMap<&'static str, u64>,
}

/// What follows an EtherType and any VLAN tags, if it is IP.
fn after_ethertype(frame: &[u8], at: usize, payload: usize) -> Result<Option<&[u8]>, Malformed> {
    let mut kind = u16::from_be_bytes(*frame.get(at..).and_then(<[u8]>::first_chunk).ok_or(SHORT)?);
    let mut rest = frame.get(payload..).ok_or(SHORT)?;
    while matches!(kind, VLAN | 0x88a8 | 0x9100) {
        let (&[_, _, high, low], inner) = rest.split_first_chunk().ok_or(SHORT)?;
        (kind, rest) = (u16::from_be_bytes([high, low]), inner);
    }
    Ok(matches!(kind, IPV4 | IPV6).then_some(rest))
}

/// The MSU in a signal unit (Q.703 2.3.3 and annex A); `None` for fill-in and link status.
fn signal_unit(unit: &[u8], extended: bool) -> Result<Option<&[u8]>, Malformed> {
    let (length, longest, rest) = match (extended, unit) {
        (false, [_, _, length, rest @ ..]) => (usize::from(length & 63), 63, rest),
        (true, [_, _, _, _, low, high, rest @ ..]) => {
            (usize::from(*low) | usize::from(high & 1) << 8, 511, rest)
        }
        _ => return Err(SHORT),
    };
    match length {
        0..=2 => Ok(None),
        // The indicator cannot count this far. A check sequence may follow; the layers above
        // have lengths of their own.
        _ if length == longest => Ok(Some(rest)),
        _ => rest.get(..length).map(Some).ok_or(SHORT),
    }
}

impl Layers {
    /// How often each reason kept something from being read.
    pub fn passed_over(&self) -> &BTreeMap<&'static str, u64> {
        &self.passed_over
    }

    /// Gives `found` each MSU that this frame holds or completes.
    pub fn read(&mut self, variant: Variant, frame: &Frame<'_>, found: &mut impl FnMut(Msu<'_>)) {
        let Self { fragments, associations, passed_over } = self;
        let mut note = |result: Result<Msu<'_>, Malformed>| match result {
            Ok(msu) => found(msu),
            Err(Malformed(why)) => *passed_over.entry(why).or_default() += 1,
        };
        let bytes = frame.bytes;
        let (inner, is_ip) = match frame.link_type {
            // BSD loopback, Ethernet, raw IP, and Linux cooked in both versions.
            0 | 108 => (bytes.get(4..).map(Some).ok_or(SHORT), true),
            1 => (after_ethertype(bytes, 12, 14), true),
            12 | 14 | 101 | 228 | 229 => (Ok(Some(bytes)), true),
            113 => (after_ethertype(bytes, 14, 16), true),
            276 => (after_ethertype(bytes, 0, 20), true),
            // MTP2 with and without a pseudo-header, and MTP3.
            139 => (
                bytes
                    .split_first_chunk()
                    .ok_or(SHORT)
                    .and_then(|(&[_, annex, _, _], unit)| signal_unit(unit, annex == 1)),
                false,
            ),
            140 => (signal_unit(bytes, false), false),
            141 => (Ok(Some(bytes)), false),
            _ => (Err(Malformed("link type is not supported")), false),
        };
        let packet = match inner {
            Ok(Some(packet)) if is_ip => packet,
            Ok(Some(msu)) => return note(variant.parse(msu)),
            Ok(None) => return,
            Err(why) => return note(Err(why)),
        };
        let Some(datagram) =
            Datagram::parse(packet).filter(|found| matches!(found.protocol, SCTP | UDP))
        else {
            return;
        };
        let mut payload = &packet[datagram.payload.start..datagram.payload.end.min(packet.len())];
        if datagram.fragment.is_some() {
            let Some(whole) = fragments.add(Duration::ZERO, &datagram, payload) else { return };
            payload = whole;
        }
        let mut certain = true;
        if datagram.protocol == UDP {
            let Some((header, inside)) = payload.split_first_chunk::<8>() else { return };
            certain = header[..4].chunks(2).any(|port| port == UDP_PORT.to_be_bytes());
            payload = inside;
        }
        // On other UDP ports, a good checksum is what shows SCTP.
        if certain || sigrelay_wire::sctp::verify_checksum(&mut payload.to_vec()) {
            associations.read(variant, payload, &mut note);
        }
    }
}
