//! The way of one MSU: check its label, screen it, translate it if it is for us, and route it.
//!
//! These stages know nothing of links or queues, so a capture can be put through them as well.

mod screen;
mod translate;

use sigrelay_tables::{
    Availability, Choice, Depth, LinksetId, Lookup, NetworkId, Particular, Routes, Screen,
    Topology, Translations,
};
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si};
use sigrelay_wire::sccp::{self, Address, Unitdata};

use crate::{Outcome, Reason};
use screen::enforce;

/// The octets after a routing label, which can write themselves where they are going.
pub trait Payload: Copy {
    fn length(self) -> usize;
    fn write(self, out: &mut [u8]);
}

impl Payload for &[u8] {
    #[inline(always)]
    fn length(self) -> usize {
        self.len()
    }

    #[inline(always)]
    fn write(self, out: &mut [u8]) {
        out.copy_from_slice(self);
    }
}

/// A message and its encoded length.
impl Payload for (&Unitdata<'_>, usize) {
    #[inline(always)]
    fn length(self) -> usize {
        self.1
    }

    #[inline(always)]
    fn write(self, out: &mut [u8]) {
        self.0.emit(out);
    }
}

/// A translated message, and the original whose layout it still has.
impl Payload for (&Unitdata<'_>, &[u8]) {
    #[inline(always)]
    fn length(self) -> usize {
        self.1.len()
    }

    #[inline(always)]
    fn write(self, out: &mut [u8]) {
        out.copy_from_slice(self.1);
        self.0.emit_over(out);
    }
}

/// What the stages report to.
pub trait Sink {
    /// Takes the MSU, or the service message that goes back in its place.
    fn send(&mut self, choice: Choice, label: &Label, payload: impl Payload);

    /// This screening rule decided.
    fn screened(&mut self, _rule: u32) {}
}

/// An MSU for our own SCCP, as it came.
#[derive(Clone, Copy)]
struct Relayed<'m> {
    from: LinksetId,
    msu: &'m Msu<'m>,
}

#[derive(Clone, Copy)]
pub struct Stages<'t> {
    pub topology: &'t Topology,
    pub availability: &'t Availability,
    pub routes: &'t Routes,
    pub translations: &'t Translations,
    pub screen: &'t Screen,
}

impl<'t> Stages<'t> {
    /// Begins the look-up that an MSU will need. Many are prepared together.
    #[inline(always)]
    pub(crate) fn look_ahead(&self, from: LinksetId, msu: &Msu<'_>) -> Option<Lookup<'t>> {
        (msu.label.si == Si::SCCP).then_some(())?;
        let network = self.topology[from].network;
        (msu.label.dpc == self.topology[network].point_code).then_some(())?;
        self.look_up(network, &sccp::called_address(msu.data)?).ok()
    }

    /// Q.714 2.4.5, step 1.
    #[inline(always)]
    fn look_up(&self, network: NetworkId, called: &Address<'_>) -> Result<Lookup<'t>, Reason> {
        let title = called.global_title().ok_or(Reason::NoTranslationTable)?;
        let lookup =
            self.translations.look_up(network, title.nature, title.digits.unwrap_or_default());
        let lookup = lookup.ok_or(Reason::NoTranslationTable)?;
        title.digits.map(|_| lookup).ok_or(Reason::NoTranslation)
    }

    pub fn process(&self, from: LinksetId, msu: &Msu<'_>, sink: &mut impl Sink) -> Outcome {
        self.try_process(from, msu, None, sink).unwrap_or_else(Outcome::Dropped)
    }

    #[inline(always)]
    pub(crate) fn try_process(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        begun: Option<&Lookup<'t>>,
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        let (label, id) = (&msu.label, self.topology[from].network);
        let network = &self.topology[id];
        if !PointCode(label.opc.0 | label.dpc.0).is_itu() || label.si.0 > 15 {
            return Err(Reason::InvalidLabel);
        }
        if label.ni != network.indicator {
            return Err(Reason::WrongNetwork);
        }
        let (depth, for_us) = (self.screen.depth(from), label.dpc == network.point_code);
        if label.si == Si::SCCP && (for_us || depth >= Depth::Addresses) {
            let mut message = sccp::Message::parse(msu.data);
            if depth != Depth::Nothing {
                enforce(self.screen_sccp(from, label, None, message.as_ref().ok(), begun), sink)?;
            }
            match &mut message {
                _ if !for_us => {}
                Ok(sccp::Message::Unitdata(unitdata)) => {
                    return self.relay(&Relayed { from, msu }, unitdata, begun, sink);
                }
                Ok(_) => {}
                Err(_) => return Err(Reason::MalformedSccp),
            }
        } else if depth != Depth::Nothing {
            enforce(self.screen_label(from, label), sink)?;
        }
        if for_us {
            return Err(Reason::NoLocalUser);
        }
        sink.send(self.route(id, msu)?, label, msu.data);
        Ok(Outcome::Forwarded)
    }

    /// Picks the linkset for an MSU that goes on as it is.
    #[inline(always)]
    pub(crate) fn route(&self, network: NetworkId, msu: &Msu<'_>) -> Result<Choice, Reason> {
        self.route_by(network, &msu.label, || particular(msu))
    }

    #[inline(always)]
    fn route_by(
        &self,
        network: NetworkId,
        label: &Label,
        particular: impl FnOnce() -> Particular,
    ) -> Result<Choice, Reason> {
        let destination = self.routes.destination(network, label.dpc);
        let hops =
            destination.and_then(|to| to.hops_for(label, particular)).ok_or(Reason::NoRoute)?;
        Choice::among(hops, label.sls, self.availability).ok_or(Reason::Unavailable)
    }
}

fn particular(msu: &Msu<'_>) -> Particular {
    let cic = match (msu.label.si, msu.data) {
        (Si::ISUP, &[low, high, ..]) => Some(u16::from_le_bytes([low, high]) & 0x0fff),
        // TUP keeps the low four bits of the circuit in the place of the SLS.
        (Si::TUP, &[high, ..]) => Some(u16::from(high) << 4 | u16::from(msu.label.sls.0 & 15)),
        _ => None,
    };
    let called = (msu.label.si == Si::SCCP).then(|| sccp::called_address(msu.data)).flatten();
    Particular { ssn: called.and_then(|address| address.ssn), cic }
}
