//! SCTP's procedures: against a scripted peer, and between two ends over a bad network.

mod faults;
mod handshake;
mod pair;
mod script;
mod transfer;

use std::net::IpAddr;
use std::time::Duration;

use sigrelay_sctp::{Association, Config, Event, MAX_MESSAGE, Network, Receipt, Route, Tuning};
use sigrelay_time::Time;

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// The address of end 1 or 2 on path 0 or 1.
fn address(end: u8, path: usize) -> IpAddr {
    [[198, 51, 100, end], [203, 0, 113, end]][path].into()
}

fn config(end: u8, paths: usize, connect: bool, tuning: Tuning) -> Config {
    let addresses = |end| (0..paths).map(|path| address(end, path)).collect();
    Config {
        local: addresses(end),
        local_port: end.into(),
        remote: addresses(3 - end),
        remote_port: Some((3 - end).into()),
        udp_port: None,
        connect,
        mtu: 1500,
        tuning,
    }
}

#[derive(Default)]
struct Sent(Vec<(Route, Vec<u8>)>);

impl Network for Sent {
    fn send(&mut self, route: &Route, write: impl FnOnce(&mut [u8]) -> usize) {
        let mut packet = vec![0; 1480];
        let length = write(&mut packet);
        packet.truncate(length);
        self.0.push((*route, packet));
    }
}

/// An association, and all that has come out of it.
struct End {
    association: Association,
    sent: Sent,
    messages: Vec<(u16, Vec<u8>)>,
    events: Vec<Event>,
    leftovers: Vec<Option<Vec<u8>>>,
    scratch: Vec<u8>,
}

impl End {
    fn new(config: Config, seed: u64) -> Self {
        let mut bytes = [config.local_port as u8; 32];
        bytes[..8].copy_from_slice(&seed.to_le_bytes());
        let association = Association::new(config, bytes);
        Self {
            association,
            sent: Sent::default(),
            messages: vec![],
            events: vec![],
            leftovers: vec![],
            scratch: vec![0; MAX_MESSAGE],
        }
    }

    fn take_news(&mut self) {
        while let Some(message) = self.association.next_released(&mut self.scratch) {
            self.messages.push((message.stream, message.payload.to_vec()));
        }
        while let Some(event) = self.association.next_event() {
            self.events.push(event);
        }
        while let Some(leftover) = self.association.next_leftover(&mut self.scratch) {
            self.leftovers.push(leftover.unsent.map(<[u8]>::to_vec));
        }
    }

    fn receive(&mut self, now: Time, route: &Route, packet: &[u8]) {
        loop {
            let deliver = |message: sigrelay_sctp::Message<'_>| {
                self.messages.push((message.stream, message.payload.to_vec()))
            };
            let receipt = self.association.receive(now, &mut self.sent, route, packet, deliver);
            self.take_news();
            if receipt != Ok(Receipt::Again) {
                return;
            }
        }
    }

    fn turn(&mut self, now: Time) {
        self.association.expire(now, &mut self.sent);
        self.take_news();
        while self.association.transmit(now, &mut self.sent) {}
    }
}
