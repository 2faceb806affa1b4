//! Network management and link test messages (Q.704 15, Q.707 5, Q.2210 9.8.1).
//!
//! The national forms are as Wireshark decodes them.

use super::{Affected, Label, Msu, PointCode, Reach, Si, Sls, Variant};
use crate::Malformed;
use crate::m2pa::Fsn;

const SHORT: Malformed = Malformed("MTP3 management message is cut short");
const UNKNOWN: Malformed = Malformed("MTP3 management heading is unknown");
/// Japan's signalling route test and its answer, which stand in for the link test.
const ROUTE_TEST: [u8; 2] = [0x23, 0x84];
pub const JAPAN_PATTERN: [u8; 2] = [0x11, 0x77];
/// The mask of an ANSI cluster.
pub const CLUSTER: u8 = 8;

/// What a changeover message says of the last MSU that its sender accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accepted {
    /// XCO and XCA.
    Extended(Fsn),
    /// COO and COA: the lowest seven bits.
    Basic(u8),
    /// ECO and ECA.
    Unknown,
}

/// Q.704 15.11.3, by heading code H1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inhibit {
    Request = 1,
    Uninhibit,
    Ack,
    UninhibitAck,
    Denied,
    Force,
    LocalTest,
    RemoteTest,
}

/// A message about one link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkSignal {
    ChangeoverOrder(Accepted),
    ChangeoverAck(Accepted),
    ChangebackDeclaration(u8),
    ChangebackAck(u8),
    Inhibit(Inhibit),
    /// SLTM, with a pattern of 1 to 15 octets.
    Test(Vec<u8>),
    TestAck(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Signal {
    /// With the link's code.
    Link(u8, LinkSignal),
    /// TFA, TFR and TFP, and for a cluster TCA, TCR and TCP.
    Transfer(Reach, Affected),
    /// RST and RSR, and for a cluster RCP and RCR.
    RouteSetTest(Reach, Affected),
    /// TFC, with the congestion status.
    Controlled(PointCode, u8),
    /// RCT.
    CongestionTest,
    /// TRA.
    RestartAllowed,
    /// ANSI's TRW.
    RestartWaiting,
    /// UPU, with the cause.
    UserUnavailable(PointCode, Si, u8),
}

/// Whether a message is about one link, from its heading alone.
#[inline]
pub fn concerns_link(variant: Variant, msu: &Msu<'_>) -> bool {
    msu.label.si != Si::MANAGEMENT
        || heading(variant, msu.data).is_ok_and(|(code, _)| matches!(code & 15, 1 | 2 | 6))
}

/// Whether it is a changeover order or its acknowledgement, of any kind.
#[inline]
pub fn changes_over(variant: Variant, msu: &Msu<'_>) -> bool {
    msu.label.si == Si::MANAGEMENT
        && matches!(heading(variant, msu.data), Ok((0x11 | 0x21 | 0x31 | 0x41 | 0x12 | 0x22, _)))
}

/// Q.704 table 1, by H1 and H0, with Q.2210's and ANSI's additions.
pub const HEADINGS: crate::Names = &[
    (0x11, "coo"),
    (0x21, "coa"),
    (0x31, "xco"),
    (0x41, "xca"),
    (0x51, "cbd"),
    (0x61, "cba"),
    (0x12, "eco"),
    (0x22, "eca"),
    (0x13, "rct"),
    (0x23, "tfc"),
    (0x14, "tfp"),
    (0x24, "tcp"),
    (0x34, "tfr"),
    (0x44, "tcr"),
    (0x54, "tfa"),
    (0x64, "tca"),
    (0x15, "rst"),
    (0x25, "rsr"),
    (0x35, "rcp"),
    (0x45, "rcr"),
    (0x16, "lin"),
    (0x26, "lun"),
    (0x36, "lia"),
    (0x46, "lua"),
    (0x56, "lid"),
    (0x66, "lfu"),
    (0x76, "llt"),
    (0x86, "lrt"),
    (0x17, "tra"),
    (0x27, "trw"),
    (0x18, "dlc"),
    (0x28, "css"),
    (0x38, "cns"),
    (0x48, "cnp"),
    (0x1a, "upu"),
];

/// A message's heading codes, and what follows them.
#[inline]
pub fn heading(variant: Variant, data: &[u8]) -> Result<(u8, &[u8]), Malformed> {
    let (&heading, body) = data
        .get(usize::from(variant == Variant::Japan)..)
        .and_then(<[u8]>::split_first)
        .ok_or(SHORT)?;
    Ok((heading, body))
}

/// The destinations that a network management message is about.
pub fn affected(
    variant: Variant,
    heading: u8,
    body: &[u8],
) -> Result<impl Iterator<Item = Affected>, Malformed> {
    let (japan, length) = (variant == Variant::Japan, variant.code_octets());
    let (start, count, mask) = match heading {
        0x23 => (usize::from(japan), 1, 0),
        0x1a => (0, 1, 0),
        _ if !matches!(heading & 15, 4 | 5) => (0, 0, 0),
        _ if japan => (
            1,
            body.first().filter(|&&count| count > 0).copied().ok_or(SHORT)?,
            route_heading(variant, heading)?.1,
        ),
        _ => (0, 1, route_heading(variant, heading)?.1),
    };
    // Each code in one of Japan's lists has two spare octets.
    let step = if japan && matches!(heading & 15, 4 | 5) { 4 } else { length };
    let list = body.get(start..start + step * usize::from(count)).ok_or(SHORT)?;
    Ok(list
        .chunks(step)
        .filter_map(move |octets| Some(Affected::new(variant.read_code(octets)?.0, mask))))
}

/// The field of `bits` after a heading, and the link's code. ANSI puts that first; the others
/// have it in the label. So do some ANSI stacks, in a message with no other field.
fn link_field(
    variant: Variant,
    sls: Sls,
    body: &[u8],
    bits: usize,
) -> Result<(u8, u32), Malformed> {
    let skip = if variant == Variant::Ansi && (bits > 0 || !body.is_empty()) { 4 } else { 0 };
    let octets = body.get(..(skip + bits).div_ceil(8)).ok_or(SHORT)?;
    let word = octets.iter().rev().fold(0, |all, &octet| all << 8 | u32::from(octet));
    Ok((if skip > 0 { word as u8 } else { sls.0 } & 15, word >> skip & ((1 << bits) - 1)))
}

fn parse_test(variant: Variant, sls: Sls, heading: u8, body: &[u8]) -> Result<Signal, Malformed> {
    let (&first, rest) = body.split_first().ok_or(SHORT)?;
    let japan = variant == Variant::Japan && ROUTE_TEST.contains(&heading);
    let length = if japan { JAPAN_PATTERN.len() } else { usize::from(first >> 4) };
    if length == 0 || length != rest.len() {
        return Err(Malformed("MTP3 test pattern is not of its stated length"));
    }
    let signal = match heading {
        0x11 => LinkSignal::Test,
        0x21 => LinkSignal::TestAck,
        _ if japan && heading == ROUTE_TEST[0] => LinkSignal::Test,
        _ if japan => LinkSignal::TestAck,
        _ => return Err(UNKNOWN),
    };
    Ok(Signal::Link(link_field(variant, sls, body, 0)?.0, signal(rest.to_vec())))
}

fn parse_link(variant: Variant, sls: Sls, heading: u8, body: &[u8]) -> Result<Signal, Malformed> {
    use self::Inhibit::*;
    use LinkSignal::{ChangebackAck, ChangebackDeclaration, ChangeoverAck, ChangeoverOrder};
    let bits = match heading {
        0x11 | 0x21 => 7,
        0x31 | 0x41 => 24,
        0x51 | 0x61 if variant == Variant::Japan => 2,
        0x51 | 0x61 => 8,
        _ => 0,
    };
    let (slc, field) = link_field(variant, sls, body, bits)?;
    let inhibit = [Request, Uninhibit, Ack, UninhibitAck, Denied, Force, LocalTest, RemoteTest];
    let signal = match heading {
        0x11 => ChangeoverOrder(Accepted::Basic(field as u8)),
        0x21 => ChangeoverAck(Accepted::Basic(field as u8)),
        0x31 => ChangeoverOrder(Accepted::Extended(Fsn::new(field))),
        0x41 => ChangeoverAck(Accepted::Extended(Fsn::new(field))),
        0x12 => ChangeoverOrder(Accepted::Unknown),
        0x22 => ChangeoverAck(Accepted::Unknown),
        0x51 => ChangebackDeclaration(field as u8),
        0x61 => ChangebackAck(field as u8),
        _ => LinkSignal::Inhibit(
            inhibit.into_iter().find(|&kind| heading == (kind as u8) << 4 | 6).ok_or(UNKNOWN)?,
        ),
    };
    Ok(Signal::Link(slc, signal))
}

/// The headings of the messages about a destination. Each is for a cluster if the mask says so.
const ROUTE_HEADINGS: [(u8, Reach, u8); 10] = [
    (0x14, Reach::Prohibited, 0),
    (0x24, Reach::Prohibited, CLUSTER),
    (0x34, Reach::Restricted, 0),
    (0x44, Reach::Restricted, CLUSTER),
    (0x54, Reach::Allowed, 0),
    (0x64, Reach::Allowed, CLUSTER),
    (0x15, Reach::Prohibited, 0),
    (0x25, Reach::Restricted, 0),
    (0x35, Reach::Prohibited, CLUSTER),
    (0x45, Reach::Restricted, CLUSTER),
];

fn route_heading(variant: Variant, heading: u8) -> Result<(Reach, u8), Malformed> {
    let known =
        |row: &&(u8, Reach, u8)| row.0 == heading && (row.2 == 0 || variant == Variant::Ansi);
    ROUTE_HEADINGS.iter().find(known).map(|&(_, reach, mask)| (reach, mask)).ok_or(UNKNOWN)
}

fn parse_routes(variant: Variant, heading: u8, body: &[u8]) -> Result<Vec<Signal>, Malformed> {
    let (reach, _) = route_heading(variant, heading)?;
    let signal = if heading & 15 == 4 { Signal::Transfer } else { Signal::RouteSetTest };
    Ok(affected(variant, heading, body)?.map(|about| signal(reach, about)).collect())
}

impl Signal {
    /// Reads a message whose service indicator is one of MTP's own. Only Japan's can hold more
    /// than one signal.
    pub fn parse(variant: Variant, Msu { label, data }: &Msu<'_>) -> Result<Vec<Self>, Malformed> {
        let japan = usize::from(variant == Variant::Japan);
        let (heading, body) = heading(variant, data)?;
        let signal = match heading {
            _ if label.si == Si::SPECIAL_TEST && variant != Variant::Ansi => return Err(UNKNOWN),
            _ if label.si != Si::MANAGEMENT => parse_test(variant, label.sls, heading, body)?,
            0x13 => Self::CongestionTest,
            0x23 => {
                let body = body.get(japan..).ok_or(SHORT)?;
                let (about, rest) = variant.read_code(body).ok_or(SHORT)?;
                let status = if variant == Variant::Itu {
                    body[1] >> 6
                } else {
                    rest.first().ok_or(SHORT)? & 3
                };
                Self::Controlled(about, status)
            }
            0x17 => Self::RestartAllowed,
            0x27 => Self::RestartWaiting,
            0x1a => {
                let (about, rest) = variant.read_code(body).ok_or(SHORT)?;
                let octet = rest.first().ok_or(SHORT)?;
                Self::UserUnavailable(about, Si(octet & 15), octet >> 4)
            }
            _ if matches!(heading & 15, 4 | 5) => return parse_routes(variant, heading, body),
            _ => parse_link(variant, label.sls, heading, body)?,
        };
        if signal.exists_in(variant) { Ok(vec![signal]) } else { Err(UNKNOWN) }
    }

    /// Japan has no restart, inhibiting or user part control.
    pub fn exists_in(&self, variant: Variant) -> bool {
        match self {
            Self::RestartAllowed
            | Self::UserUnavailable(..)
            | Self::Link(_, LinkSignal::Inhibit(_)) => variant != Variant::Japan,
            Self::RestartWaiting => variant == Variant::Ansi,
            _ => true,
        }
    }

    /// The label and the data of the message from `opc` to `dpc`.
    pub fn emit(
        &self,
        variant: Variant,
        ni: u8,
        opc: PointCode,
        dpc: PointCode,
    ) -> (Label, Vec<u8>) {
        let spare: &[u8] = if variant == Variant::Japan { &[0] } else { &[] };
        let priority = if matches!(variant, Variant::Ansi | Variant::Japan) { 3 } else { 0 };
        let mut label = Label { opc, dpc, si: Si::MANAGEMENT, ni, priority, sls: Sls(0) };
        let message = match *self {
            Self::Link(slc, ref signal) => {
                label.sls = Sls(slc);
                if matches!(signal, LinkSignal::Test(_) | LinkSignal::TestAck(_)) {
                    label.si = if variant == Variant::Ansi { Si::SPECIAL_TEST } else { Si::TEST };
                }
                signal.emit(variant, slc)
            }
            Self::Transfer(reach, about) | Self::RouteSetTest(reach, about) => {
                let group = if matches!(self, Self::Transfer(..)) { 4 } else { 5 };
                let fits = |row: &&(u8, Reach, u8)| {
                    (row.0 & 15, row.1, row.2) == (group, reach, about.mask)
                };
                let heading = ROUTE_HEADINGS.iter().find(fits).map_or(group, |row| row.0);
                let code = variant.write_code(about.point_code);
                match variant {
                    Variant::Japan => [&[heading, 1], &code[..], &[0, 0]].concat(),
                    _ => [&[heading], &code[..]].concat(),
                }
            }
            Self::Controlled(about, status) if variant == Variant::Itu => {
                vec![0x23, about.0 as u8, (about.0 >> 8) as u8 | status << 6]
            }
            Self::Controlled(about, status) => {
                [&[0x23], spare, &variant.write_code(about), &[status]].concat()
            }
            Self::CongestionTest => vec![0x13],
            Self::RestartAllowed => vec![0x17],
            Self::RestartWaiting => vec![0x27],
            Self::UserUnavailable(about, user, cause) => {
                [&[0x1a], &variant.write_code(about)[..], &[cause << 4 | user.0 & 15]].concat()
            }
        };
        (label, [spare, &message].concat())
    }
}

impl LinkSignal {
    fn emit(&self, variant: Variant, slc: u8) -> Vec<u8> {
        let (skip, slc) = if variant == Variant::Ansi { (4, slc) } else { (0, 0) };
        let answers =
            matches!(self, Self::ChangeoverAck(_) | Self::ChangebackAck(_) | Self::TestAck(_));
        let heading = |request: u8| request + (u8::from(answers) << 4);
        let (heading, field, bits) = match *self {
            Self::ChangeoverOrder(last) | Self::ChangeoverAck(last) => match last {
                Accepted::Basic(fsn) => (heading(0x11), u32::from(fsn & 127), 7),
                Accepted::Extended(fsn) => (heading(0x31), fsn.get(), 24),
                Accepted::Unknown => (heading(0x12), 0, 0),
            },
            Self::ChangebackDeclaration(code) | Self::ChangebackAck(code) => {
                (heading(0x51), code.into(), 8)
            }
            Self::Inhibit(kind) => ((kind as u8) << 4 | 6, 0, 0usize),
            Self::Test(ref pattern) | Self::TestAck(ref pattern) => {
                let head = match variant {
                    Variant::Japan if pattern.len() == JAPAN_PATTERN.len() => {
                        [ROUTE_TEST[usize::from(answers)], 0]
                    }
                    _ => [heading(0x11), (pattern.len() as u8) << 4 | slc],
                };
                return [&head[..], pattern].concat();
            }
        };
        let octets = (field << skip | u32::from(slc)).to_le_bytes();
        [&[heading], &octets[..(skip + bits).div_ceil(8)]].concat()
    }
}
