//! Our own SCTP.

use std::net::{IpAddr, SocketAddr};

use sigrelay_io::Port;
use sigrelay_node::{Endpoints, Incoming, Seeds};
use sigrelay_sctp::{Association, Config, Event, Tuning};
use sigrelay_time::Time;
use sigrelay_wire::sctp::{Data, HEADER};

use super::{Heard, Transport};
use crate::Source;

pub struct Sctp {
    endpoints: Endpoints,
    chunk_octets: u64,
}

impl Sctp {
    /// An association from `local` to `node` for each of the source's peers.
    pub fn new(
        source: &(impl Source + ?Sized),
        (local, node): (IpAddr, SocketAddr),
        udp_port: Option<u16>,
        tuning: Tuning,
        ports: Vec<Box<dyn Port>>,
        seeds: &mut Seeds,
    ) -> Self {
        let configs = source.peers().all().map(|peer| Config {
            local: vec![local],
            local_port: peer.port,
            remote: vec![peer.node.unwrap_or(node).ip()],
            remote_port: Some(peer.node.unwrap_or(node).port()),
            udp_port,
            connect: true,
            mtu: 1500,
            tuning,
        });
        Self { endpoints: Endpoints::new(configs, ports, seeds), chunk_octets: 0 }
    }
}

impl Transport for Sctp {
    #[inline]
    fn receive(&mut self, now: Time, mut take: impl FnMut(usize, Heard<'_>)) -> bool {
        self.endpoints.receive(
            now,
            #[inline(always)]
            |at, incoming| match incoming {
                Incoming::Message(message) => take(at, Heard::Message(message.payload)),
                Incoming::Event(Event::Up) => take(at, Heard::Up),
                Incoming::Event(Event::Down(_) | Event::Closing) => take(at, Heard::Down),
                _ => {}
            },
        )
    }

    #[inline(always)]
    fn send(
        &mut self,
        at: usize,
        stream: u16,
        ppid: u32,
        length: usize,
        write: impl FnOnce(&mut [u8]),
    ) -> bool {
        let (association, _, scratch) = self.endpoints.get(at);
        let streams = association.outbound_streams().max(2);
        let stream = if stream < streams { stream } else { 1 + stream % (streams - 1) };
        let sent = association.send_with(stream, ppid, length, scratch, write).is_ok();
        self.chunk_octets += u64::from(sent) * (Data::HEADER + length) as u64;
        sent
    }

    fn transmit(&mut self, now: Time) -> bool {
        self.endpoints.transmit(now)
    }

    fn close(&mut self, now: Time) {
        for at in 0..self.endpoints.associations().len() {
            let (association, network, _) = self.endpoints.get(at);
            association.shut_down(now, network);
        }
    }

    fn is_closed(&self) -> bool {
        self.endpoints.associations().iter().all(Association::is_closed)
    }

    fn deadline(&self) -> Time {
        self.endpoints.deadline()
    }

    fn ports(&self) -> Option<&[Box<dyn Port>]> {
        Some(self.endpoints.ports())
    }

    fn packets(&self) -> (u64, u64) {
        let packets: u64 =
            self.endpoints.associations().iter().map(|each| each.progress().packets).sum();
        (packets, self.chunk_octets + packets * HEADER as u64)
    }
}
