//! A message's octets, with the places of the fields that differ from one dialogue to the next.

use crate::unitdata::{DATA_ROOM, Number};

/// No message is longer.
const LONGEST: usize = 192;
/// Where a field is written that the message lacks. That is quicker than to ask.
const NOWHERE: u8 = u8::MAX;

/// Each stands in a message as a run of its own code.
#[derive(Clone, Copy)]
pub(super) enum Field {
    Originating = 0xe0,
    Destination,
    Circuit,
    Imsi,
    Msisdn,
    /// The number of the node that opens the dialogue, as a VLR or a short message centre.
    Opener,
    /// The same as an MSC, for a message that has both.
    OpenerMsc,
    Answerer,
}

impl Field {
    const ALL: [Self; 8] = {
        use Field::*;
        [Originating, Destination, Circuit, Imsi, Msisdn, Opener, OpenerMsc, Answerer]
    };

    pub(super) fn blank(self) -> Vec<u8> {
        let length = match self {
            Self::Circuit => 2,
            Self::Originating | Self::Destination => 4,
            Self::Imsi => 8,
            _ => 7,
        };
        vec![self as u8; length]
    }
}

pub(super) struct Values {
    pub(super) originating: u32,
    pub(super) destination: u32,
    pub(super) circuit: u16,
    pub(super) imsi: [u8; 8],
    pub(super) msisdn: Number,
    pub(super) opener: Number,
    pub(super) answerer: Number,
}

pub(super) struct Template {
    /// In the order of [`Field::ALL`].
    places: [u8; Field::ALL.len()],
    length: u8,
    octets: [u8; LONGEST],
}

impl Template {
    pub(super) fn new(message: &[u8]) -> Self {
        let place = |field: Field| {
            let blank = field.blank();
            message.windows(blank.len()).position(|run| run == blank).map_or(NOWHERE, |at| at as u8)
        };
        let mut octets = [0; LONGEST];
        octets[..message.len()].copy_from_slice(message);
        Self { places: Field::ALL.map(place), length: message.len() as u8, octets }
    }

    /// Returns the message's length.
    pub(super) fn fill(&self, values: &Values, out: &mut [u8; DATA_ROOM]) -> usize {
        let [originating, destination, circuit, imsi, msisdn, opener, msc, answerer] =
            self.places.map(usize::from);
        out[..LONGEST].copy_from_slice(&self.octets);
        out[originating..][..4].copy_from_slice(&values.originating.to_be_bytes());
        out[destination..][..4].copy_from_slice(&values.destination.to_be_bytes());
        out[circuit..][..2].copy_from_slice(&values.circuit.to_le_bytes());
        out[imsi..][..8].copy_from_slice(&values.imsi);
        out[msisdn..][..7].copy_from_slice(&values.msisdn.octets());
        out[opener..][..7].copy_from_slice(&values.opener.octets());
        out[msc..][..7].copy_from_slice(&values.opener.octets());
        out[answerer..][..7].copy_from_slice(&values.answerer.octets());
        self.length.into()
    }
}
