//! Carries out the slow path's commands.

use sigrelay_counters::{Counter, Fault, Reason};
use sigrelay_sctp::SendError;
use sigrelay_tables::{Basis, Flow, LinkId, LinksetId};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Msu, Si};
use sigrelay_wire::sccp::Connection;
use sigrelay_wire::{Buffer, sua};

use super::diversion::Wait;
use super::link::Urgency;
use super::onward::Onward;
use super::{Core, Routed};
use crate::stages::EarlyAcm;
use crate::{Arrival, Command, Context, Notice, Tables};

impl Core {
    pub(super) fn slot(&self, link: LinkId) -> u16 {
        self.directory.by_link[link.index()].slot
    }

    fn deliver_to_application(&mut self, slot: u16, flow: u8, message: &[u8]) {
        self.count(Counter::Originated);
        let link = &mut self.links[usize::from(slot)];
        let (stream, own) = (link.stream(flow), &link.adaptation);
        let connection = sua::destination_reference(message)
            .map(|(reference, is_data)| (Flow::ToAsp(own.link, reference), is_data));
        let follows_gap = connection.is_some_and(|(flow, is_data)| is_data && own.gaps.has(flow));
        let reason = match own.confirmed.then(|| {
            if follows_gap {
                Err(SendError::Full)
            } else {
                link.association.send(stream, sua::PPID, message)
            }
        }) {
            Some(Ok(())) => {
                link.adaptation.count_unlabelled(true, message);
                return self.touch(slot);
            }
            Some(Err(SendError::Full)) => Reason::Congestion,
            _ => Reason::Unavailable,
        };
        connection.into_iter().for_each(|(flow, _)| own.gaps.mark(flow));
        self.count(Counter::Dropped(reason));
    }

    /// Has `send` deal with an MSU, unless it is data of one of this node's connections that has lost
    /// some. If such data is discarded, none of the rest goes on.
    pub(super) fn minding_gaps(
        &mut self,
        tables: &Tables<'_>,
        linkset: LinksetId,
        Msu { label, data }: &Msu<'_>,
        send: impl FnOnce(&mut Self),
    ) {
        let network = || &tables.topology[tables.topology[linkset].network];
        let reference = Connection::data_reference(data)
            .filter(|_| label.si == Si::SCCP && network().is_own(label.opc));
        let flow = reference.map(|reference| Flow::ToNode(label.dpc, reference.0));
        if flow.is_some_and(|flow| self.gaps.has(flow)) {
            return self.count(Counter::Dropped(Reason::Congestion));
        }
        let watched = flow.map(|flow| (flow, self.counters.dropped()));
        send(self);
        if let Some((flow, _)) = watched.filter(|&(_, before)| self.counters.dropped() != before) {
            self.gaps.mark(flow);
        }
    }

    /// The early ACM goes as if the called exchange had sent it, and so keeps its place among that one's.
    fn expire_call(&mut self, tables: &Tables<'_>, from: LinksetId, place: u32) {
        let mut acm = Buffer::new();
        let Some(slot) =
            self.linksets[from.index()].as_ref().and_then(|own| Some(own.members.first()?.slot))
        else {
            return;
        };
        let Some((label, (choice, onward))) = EarlyAcm::new(tables).expire(from, place, &mut acm)
        else {
            return;
        };
        [Counter::Originated, Counter::EarlyAcms]
            .into_iter()
            .for_each(|counter| self.count(counter));
        let arrival = &Arrival::new(slot, from, Msu { label, data: &acm });
        Onward::new(self, tables, arrival).send(choice, &onward, &acm[..]);
    }

    #[cold]
    pub(super) fn obey(&mut self, tables: &Tables<'_>, command: Command, bytes: &[u8]) {
        match command {
            Command::Confirm { link, incarnation } => {
                let slot = self.slot(link);
                self.links[usize::from(slot)].adaptation.confirm(incarnation);
            }
            Command::Serve { linkset, serving } => self.serve(tables, linkset, serving),
            Command::Send { link } => {
                let slot = self.slot(link);
                let link = &mut self.links[usize::from(slot)];
                if link.adaptation.confirmed
                    && link.association.send(0, link.adaptation.ppid, bytes).is_ok()
                {
                    self.touch(slot);
                } else {
                    self.count(Counter::Fault(Fault::ManagementUnsent));
                }
            }
            Command::Deliver { link, flow } => {
                self.deliver_to_application(self.slot(link), flow, bytes)
            }
            Command::Beat { link } => {
                let slot = self.slot(link);
                let link = &mut self.links[usize::from(slot)];
                link.adaptation.silence += u8::from(link.adaptation.confirmed);
                // RFC 4666 4.3.4.6.
                if link.adaptation.confirmed && link.adaptation.silence > 2 {
                    link.association.restart(self.now, &mut self.ports);
                    self.punt(slot, Urgency::Maintenance, Notice::Silent);
                    self.touch(slot);
                    self.take_news(tables, slot);
                }
            }
            Command::Flush { link } => {
                let slot = self.slot(link);
                let link = &mut self.links[usize::from(slot)];
                link.flushing = Some(link.association.progress().queued);
                self.touch(slot);
            }
            Command::Level2 { link, request } => self.request(self.slot(link), request),
            Command::Transmit { link, label } => {
                self.transmit_own(tables, self.slot(link), &label, bytes)
            }
            Command::Close { link, aborts } => self.close(tables, self.slot(link), aborts),
            Command::Originate { linkset, share, label } => {
                let wait = if label.si.is_mtp() { Wait::Not } else { Wait::AsNew };
                let header = Routed { linkset, share, wait, basis: Basis::Best, label };
                self.count(Counter::Originated);
                self.minding_gaps(tables, linkset, &Msu { label, data: bytes }, |core| {
                    core.take_one(tables, header, bytes)
                });
            }
            Command::Expire { linkset, place } => self.expire_call(tables, linkset, place),
            Command::Steer { linkset, retrieve } => {
                let retrieve = retrieve.map(|(link, retrieval)| (self.slot(link), retrieval));
                self.steer(tables, linkset, bytes.first_chunk(), retrieve);
            }
            Command::ShutDown { .. } | Command::Abort { .. } => {
                self.stopping = true;
                self.expire_segments(tables, Time::NEVER);
                self.stop_level2(tables);
                for slot in 0..self.links.len() as u16 {
                    self.close(tables, slot, matches!(command, Command::Abort { .. }));
                }
            }
        }
    }
}
