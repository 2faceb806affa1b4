//! Test traffic: numbered messages of varying length on every SLS, and the account of their arrival.

use std::collections::BTreeSet;
use std::time::Duration;

use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si, Sls};

/// The MTP testing user part.
pub(crate) const TESTING: Si = Si(8);
const STAMP: usize = 4;

pub(crate) struct Sent {
    pub(crate) at: Time,
    pub(crate) label: Label,
    length: usize,
}

#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub(crate) at: Time,
    pub(crate) link: usize,
    pub(crate) serial: usize,
}

#[derive(Default)]
pub(crate) struct Traffic {
    /// The OPC and DPC of each flow that is running.
    pub(crate) flows: Vec<(PointCode, PointCode)>,
    /// The length of every twentieth message's data; zero for nothing special.
    pub(crate) longest: usize,
    pub(crate) sent: Vec<Sent>,
    pub(crate) arrivals: Vec<Arrival>,
    /// Messages before this serial number have been accounted for.
    pub(crate) settled: usize,
}

fn data(serial: usize, length: usize) -> Vec<u8> {
    let filler = (serial..).map(|octet| octet as u8);
    (serial as u32).to_be_bytes().into_iter().chain(filler).take(length).collect()
}

impl Traffic {
    pub(crate) fn next(
        &mut self,
        now: Time,
        (opc, dpc): (PointCode, PointCode),
        ni: u8,
        sls: u8,
    ) -> (Label, Vec<u8>) {
        let (serial, label) =
            (self.sent.len(), Label { opc, dpc, si: TESTING, ni, priority: 0, sls: Sls(sls) });
        let length = if self.longest > 0 && serial % 20 == 0 {
            self.longest
        } else {
            STAMP + serial * 7 % 120
        };
        self.sent.push(Sent { at: now, label, length });
        (label, data(serial, length))
    }

    pub(crate) fn arrive(&mut self, now: Time, link: usize, msu: &Msu<'_>) -> Result<(), String> {
        let serial =
            msu.data.first_chunk().map_or(usize::MAX, |stamp| u32::from_be_bytes(*stamp) as usize);
        // ANSI's transfer points may rotate the SLS.
        let same = |sent: &&Sent| {
            Label { sls: sent.label.sls, ..msu.label } == sent.label
                && msu.data == data(serial, sent.length)
        };
        self.sent
            .get(serial)
            .filter(same)
            .ok_or(format!("a message was never sent as it came: {:?}", msu.label))?;
        self.arrivals.push(Arrival { at: now, link, serial });
        Ok(())
    }

    /// The arrivals at or for a point code, among the messages not yet accounted for.
    pub(crate) fn reaching(&self, dpc: PointCode) -> impl Iterator<Item = (Arrival, &Sent)> {
        let all = self.arrivals.iter().map(|&arrival| (arrival, &self.sent[arrival.serial]));
        all.filter(move |(arrival, sent)| arrival.serial >= self.settled && sent.label.dpc == dpc)
    }

    /// The SLS values that have reached a point code on a link since some time.
    pub(crate) fn selections(&self, dpc: PointCode, link: usize, since: Time) -> BTreeSet<u8> {
        let there =
            self.reaching(dpc).filter(|(arrival, _)| arrival.link == link && arrival.at >= since);
        there.map(|(_, sent)| sent.label.sls.0).collect()
    }

    pub(crate) fn transit_times(&self) -> Vec<Duration> {
        let recent = self.arrivals.iter().filter(|arrival| arrival.serial >= self.settled);
        recent.map(|arrival| arrival.at - self.sent[arrival.serial].at).collect()
    }

    /// How many messages for a point code were sent and how many lost, unless some came twice or
    /// out of order.
    pub(crate) fn account(&self, dpc: PointCode) -> Result<(usize, usize), String> {
        let (mut last, mut arrived) = ([None; 16], 0);
        for (Arrival { serial, .. }, sent) in self.reaching(dpc) {
            let sls = sent.label.sls.0;
            if let Some(before) =
                last[usize::from(sls)].replace(serial).filter(|&before| before >= serial)
            {
                return Err(format!("on SLS {sls}, message {serial} came after message {before}"));
            }
            arrived += 1;
        }
        let sent = self.sent[self.settled..].iter().filter(|sent| sent.label.dpc == dpc).count();
        Ok((sent, sent - arrived))
    }
}
