//! What the stages report to: a worker, the slow path, `replay` or `explain`.

use sigrelay_counters::{Counter, Fault, Outcome, Purpose, Reason};
use sigrelay_tables::{Choice, Found, LinksetId, Target};
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::{Label, Msu};
use sigrelay_wire::sccp::{Nature, Ssn, Unitdata};

use crate::{Arrival, Match, Payload};

/// Something that is done to a message, short of its outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A number in international form, and its routing number if it is ported.
    LookedUp(Digits, Option<Digits>),
    /// An ISUP profile has removed this parameter.
    Removed(u8),
    Failed(Fault),
    /// The calling party has this new global title.
    Calling(Nature, Digits),
    WithinRate,
    /// It is an XUDT, for a linkset that takes none.
    NoXudt,
}

impl Event {
    #[inline]
    pub fn counter(self) -> Option<Counter> {
        match self {
            Self::LookedUp(_, None) => Some(Counter::NotPorted),
            Self::LookedUp(_, Some(_)) => Some(Counter::Ported),
            Self::Removed(_) | Self::Calling(..) | Self::WithinRate | Self::NoXudt => None,
            Self::Failed(fault) => Some(Counter::Fault(fault)),
        }
    }
}

pub trait Context {
    /// Takes the MSU, or what goes back in its place.
    fn send(&mut self, choice: Choice, label: &Label, payload: impl Payload);

    /// This many of the MSUs that it is sent are of the node's own making.
    fn originated(&mut self, _count: usize) {}

    /// Takes an MSU that is for MTP, or is connection-oriented.
    fn consume(&mut self, _msu: &Msu<'_>) -> Result<Outcome, Reason> {
        Ok(Outcome::Consumed)
    }

    /// Takes a connectionless message for a subsystem of this node, or for its management.
    fn deliver(
        &mut self,
        _label: &Label,
        _message: &Unitdata<'_>,
        _manages: bool,
    ) -> Result<Outcome, Reason> {
        Ok(Outcome::Consumed)
    }

    /// The message was addressed to this subsystem of ours, which is out of service.
    fn prohibited(&mut self, _ssn: Ssn) {}

    /// The message is over its linkset's rate.
    fn over_rate(&mut self) {}

    /// The next of a linkset's lanes in turn, for a message that needs no order.
    fn next_lane(&mut self, _to: LinksetId) -> Option<u8> {
        None
    }

    /// One that has not been used lately, if there is one.
    fn segmentation_reference(&mut self) -> Option<u32> {
        Some(0)
    }

    fn note(&mut self, _event: Event) {}

    /// The message is to be accounted under this purpose.
    fn classified(&mut self, _purpose: Purpose) {}

    /// A global title has been looked up.
    fn translated(&mut self, _nature: Nature, _digits: Digits, _found: Option<Found<'_>>) {}

    /// A target can be reached by this route, or is this node, or cannot be reached.
    fn tried(&mut self, _target: &Target, _result: Result<Option<Choice>, Reason>) {}

    /// A message that is consumed was addressed to the far end of this route.
    fn addressed(&mut self, _choice: Choice, _label: &Label) {}

    /// A screening rule has matched this MSU, or the message that it is a segment of.
    fn matched(&mut self, _from: LinksetId, _msu: &Msu<'_>, _found: &Match) {}

    /// Takes an MSU for the capture file.
    fn capture(&mut self, _from: LinksetId, _msu: &Msu<'_>) {}

    /// Takes a copy that a rule has made.
    fn copy(&mut self, choice: Choice, label: &Label, data: &[u8]) {
        self.originated(1);
        self.send(choice, label, data);
    }

    /// A copy that a rule asks for cannot be made.
    fn uncopied(&mut self) {}
}

/// A context for many MSUs. Each has `begin`, then its reports, and then `finish` unless it is
/// [joined](crate::Part::Joined).
pub trait BatchContext<'m>: Context {
    fn begin(&mut self, arrival: &'m Arrival<'m>);

    fn finish(&mut self, arrival: &Arrival<'_>, outcome: Outcome);
}

/// A context that sends nothing and keeps nothing.
pub struct Silent;

impl Context for Silent {
    fn send(&mut self, _choice: Choice, _label: &Label, _payload: impl Payload) {}
}
