//! D, a neighbour over M2PA. M3UA has no MTP restart, so it is D that takes the node through one.

use sigrelay_time::Time;
use sigrelay_wire::m2pa;
use sigrelay_wire::mtp3::{LinkSignal, Msu, Signal};

use super::parameters::{Adjacent, Parameters, VARIANT};
use crate::tec58121::End;

const PATTERN: [u8; 2] = [0x5a, 0xa5];

pub(super) struct MtpNeighbour<'p> {
    p: &'p Parameters,
    adjacent: Adjacent,
    pub(super) end: End,
    /// The node's management messages.
    seen: Vec<Signal>,
}

impl<'p> MtpNeighbour<'p> {
    pub(super) fn new(p: &'p Parameters, adjacent: Adjacent) -> Self {
        Self { p, adjacent, end: End::new(), seen: Vec::new() }
    }

    pub(super) fn signal(&mut self, signal: &Signal) {
        let (label, data) =
            signal.emit(VARIANT, self.p.indicator, self.adjacent.point_code, self.p.node);
        self.end.send_data(m2pa::data(VARIANT, &Msu { label, data: &data }));
    }

    /// Whether the node has answered our link test.
    pub(super) fn is_tested(&self) -> bool {
        self.seen.contains(&Signal::Link(self.adjacent.slc, LinkSignal::TestAck(PATTERN.into())))
    }

    pub(super) fn has_heard_tra(&self) -> bool {
        self.seen.contains(&Signal::RestartAllowed)
    }

    /// The error says how the node has broken the protocol.
    pub(super) fn take(&mut self, now: Time, stream: u16, bytes: &[u8]) -> Result<(), String> {
        let data = self.end.take(now, stream, bytes)?;
        // Q.707 2.2.
        if std::mem::take(&mut self.end.owes_test) {
            self.signal(&Signal::Link(self.adjacent.slc, LinkSignal::Test(PATTERN.into())));
        }
        let msu = data.map(|data| m2pa::read_msu(VARIANT, data)).transpose();
        let Some(msu) = msu.map_err(|why| why.to_string())?.filter(|msu| msu.label.si.is_mtp())
        else {
            return Ok(());
        };
        for signal in Signal::parse(VARIANT, &msu).map_err(|why| why.to_string())? {
            if let Signal::Link(slc, LinkSignal::Test(pattern)) = &signal {
                self.signal(&Signal::Link(*slc, LinkSignal::TestAck(pattern.clone())));
            }
            self.seen.push(signal);
        }
        Ok(())
    }
}
