//! Why an association, or an attempt to open one, has ended.

use std::fmt;
use std::net::IpAddr;

use sigrelay_wire::sctp::{Chunk, REFLECTED, cause};
use sigrelay_wire::tlv::Reader;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Shutdown,
    AbortedByPeer(Abort),
    /// An ABORT with no cause has answered our INIT.
    Refused,
    AbortedLocally,
    Unreachable,
    /// An ICMP error has ended it, or has explained why the peer did not answer.
    Icmp(Icmp),
    /// An INIT ACK came from this address, and listed none that is configured.
    WrongAddress(IpAddr),
    StaleCookie,
    Restarted,
    Stalled,
    /// With what the peer did, or which limit of ours it met.
    AbortedBecause(&'static str),
}

/// What an ICMP error says is unreachable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Icmp {
    Protocol,
    Port,
    /// Also its network, or a firewall's refusal.
    Host,
}

/// The first cause in an ABORT (RFC 9260 3.3.7).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Abort {
    cause: Option<u16>,
    is_reflected: bool,
    /// The printable start of the cause's text, and then zeros.
    text: [u8; 56],
}

impl Abort {
    pub(crate) fn read(chunk: &Chunk<'_>) -> Self {
        let (first, mut text) = (Reader(chunk.value).flatten().next(), [0; _]);
        let has_text = |tag| matches!(tag, cause::USER_ABORT | cause::PROTOCOL_VIOLATION);
        let given = first.iter().filter(|first| has_text(first.tag)).flat_map(|first| first.value);
        let printable = given.take_while(|octet| matches!(octet, b' '..=b'~'));
        text.iter_mut().zip(printable).for_each(|(place, &octet)| *place = octet);
        let is_reflected = chunk.flags & REFLECTED != 0;
        Self { cause: first.map(|first| first.tag), is_reflected, text }
    }

    /// The cause code (RFC 9260 3.3.10), if there was one.
    pub fn cause(&self) -> Option<u16> {
        self.cause
    }
}

fn cause_name(code: u16) -> &'static str {
    match code {
        cause::INVALID_STREAM => "invalid stream identifier",
        cause::MISSING_PARAMETER => "missing mandatory parameter",
        cause::STALE_COOKIE => "stale cookie",
        cause::OUT_OF_RESOURCE => "out of resource",
        cause::UNRESOLVABLE_ADDRESS => "unresolvable address",
        cause::UNRECOGNIZED_CHUNK => "unrecognized chunk type",
        cause::INVALID_PARAMETER => "invalid mandatory parameter",
        cause::UNRECOGNIZED_PARAMETERS => "unrecognized parameters",
        cause::NO_USER_DATA => "no user data",
        cause::COOKIE_WHILE_SHUTTING_DOWN => "cookie received while shutting down",
        cause::RESTART_WITH_NEW_ADDRESSES => "restart with new addresses",
        cause::USER_ABORT => "user-initiated abort",
        cause::PROTOCOL_VIOLATION => "protocol violation",
        _ => "unknown",
    }
}

impl fmt::Display for Abort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.cause {
            None if self.is_reflected => f.write_str("it has no such association")?,
            None => f.write_str("it gave no cause")?,
            Some(code) => write!(f, "{} (cause {code})", cause_name(code))?,
        }
        match str::from_utf8(&self.text).unwrap_or_default().trim_end_matches(['\0', ' ', ':']) {
            "" => Ok(()),
            text => write!(f, ": {text:?}"),
        }
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::AbortedByPeer(abort) => return write!(f, "the peer aborted: {abort}"),
            Self::AbortedBecause(what) => {
                return write!(f, "we aborted, since {what}");
            }
            Self::WrongAddress(source) => {
                return write!(f, "the peer answers from {source}, and lists no address of `remote`");
            }
            Self::Shutdown => "shut down in order",
            Self::Refused => {
                "the peer aborted our INIT: nothing listens on that port, or it does not expect us"
            }
            Self::AbortedLocally => "aborted at this end",
            Self::Unreachable => "the peer does not answer",
            Self::Icmp(Icmp::Protocol) => {
                "ICMP protocol unreachable: no SCTP runs at the peer's address"
            }
            Self::Icmp(Icmp::Port) => {
                "ICMP port unreachable: nothing listens there, or a firewall rejects our packets"
            }
            Self::Icmp(Icmp::Host) => {
                "ICMP host unreachable: the peer is off the network, or a firewall rejects our packets"
            }
            Self::StaleCookie => "the peer says that its cookie came back too late",
            Self::Restarted => "the peer restarted",
            Self::Stalled => "the peer answers but takes no data",
        })
    }
}
