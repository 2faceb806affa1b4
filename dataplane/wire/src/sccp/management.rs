//! SCCP management messages (Q.713 5), which travel as the data of a UDT.

use super::Ssn;
use crate::Malformed;
use crate::mtp3::{PointCode, Variant};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// SSA.
    Allowed,
    /// SSP.
    Prohibited,
    /// SST.
    Test,
    /// SOR.
    OutOfServiceRequest,
    /// SOG.
    OutOfServiceGrant,
    /// SSC, with a level from 1 to 8.
    Congested(u8),
}

/// By format identifier, from 1.
const PLAIN: [Status; 5] = [
    Status::Allowed,
    Status::Prohibited,
    Status::Test,
    Status::OutOfServiceRequest,
    Status::OutOfServiceGrant,
];
const CONGESTED: u8 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Management {
    pub status: Status,
    pub ssn: Ssn,
    pub point_code: PointCode,
}

impl Management {
    /// By format identifier.
    pub const TYPES: crate::Names =
        &[(1, "ssa"), (2, "ssp"), (3, "sst"), (4, "sor"), (5, "sog"), (6, "ssc")];

    pub fn parse(variant: Variant, data: &[u8]) -> Result<Self, Malformed> {
        const WRONG: Malformed = Malformed("SCCP management message is unknown or cut short");
        let (&[format, ssn], rest) = data.split_first_chunk().ok_or(WRONG)?;
        let (point_code, rest) = variant.read_code(rest).ok_or(WRONG)?;
        let status = match (format, rest) {
            (1..CONGESTED, [_multiplicity, ..]) => PLAIN[usize::from(format - 1)],
            (CONGESTED, [_, level, ..]) => Status::Congested((level & 15).min(8)),
            _ => return Err(WRONG),
        };
        Ok(Self { status, ssn: Ssn(ssn), point_code })
    }

    /// The message that this was read from, in another variant and with the point code that it has now.
    pub fn convert(&self, original: &[u8], [from, to]: [Variant; 2]) -> arrayvec::ArrayVec<u8, 7> {
        let (code, rest) = (self.point_code.0.to_le_bytes(), &original[2 + from.code_octets()..]);
        let rest = &rest[..if let Status::Congested(_) = self.status { 2 } else { 1 }];
        original[..2].iter().chain(&code[..to.code_octets()]).chain(rest).copied().collect()
    }

    pub fn to_vec(&self, variant: Variant) -> Vec<u8> {
        let format = PLAIN
            .iter()
            .position(|&plain| plain == self.status)
            .map_or(CONGESTED, |at| at as u8 + 1);
        let mut out =
            [&[format, self.ssn.0][..], &variant.write_code(self.point_code), &[0]].concat();
        if let Status::Congested(level) = self.status {
            out.push(level);
        }
        out
    }
}
