//! A peer that sends whatever chunks a test writes out.

use std::time::Duration;

use sigrelay_sctp::{Config, Event, Route, Tuning};
use sigrelay_time::Time;
use sigrelay_wire::sctp::{Chunks, Header, Init, InitFixed, kind, parameter};

use crate::{End, address, config};

pub const TAG: u32 = 0x1122_3344;
/// Close to the wrap, which every test then crosses.
pub const TSN: u32 = u32::MAX - 1;

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub fn item(tag: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&words(&[u32::from(tag) << 16 | (value.len() as u32 + 4)]), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

pub fn chunk(kind: u8, flags: u8, value: &[u8]) -> Vec<u8> {
    item(u16::from_be_bytes([kind, flags]), value)
}

pub fn init(kind: u8, tag: u32, parameters: &[u8]) -> Vec<u8> {
    chunk(kind, 0, &[&words(&[tag, 100_000, 4 << 16 | 4, TSN]), parameters].concat())
}

/// The peer's `nth` DATA chunk.
pub fn data(flags: u8, nth: u32, stream: u32, sequence: u32, payload: &[u8]) -> Vec<u8> {
    chunk(
        kind::DATA,
        flags,
        &[&words(&[TSN.wrapping_add(nth), stream << 16 | sequence, 3]), payload].concat(),
    )
}

#[derive(Debug, PartialEq)]
pub struct Heard {
    pub tag: u32,
    pub path: usize,
    /// The length of the packet that it came in.
    pub packet: usize,
    pub kind: u8,
    pub flags: u8,
    pub value: Vec<u8>,
}

pub fn kinds(heard: &[Heard]) -> Vec<u8> {
    heard.iter().map(|chunk| chunk.kind).collect()
}

pub struct Script {
    pub end: End,
    pub now: Time,
    /// What the end under test offered.
    pub offered: InitFixed,
    pub port: u16,
    pub path: usize,
}

impl Script {
    pub fn with(config: Config) -> Self {
        Self {
            end: End::new(config, 1),
            now: Time(1),
            offered: InitFixed::default(),
            port: 2,
            path: 0,
        }
    }

    /// With heartbeats out of the way.
    pub fn new(connect: bool) -> Self {
        let tuning = Tuning {
            heartbeat_interval: Duration::from_secs(3600),
            receive_window: 4096,
            ..Tuning::default()
        };
        Self::with(config(1, 1, connect, tuning))
    }

    pub fn established() -> Self {
        let mut script = Self::new(false);
        script.associate(TAG, &[]);
        assert_eq!(std::mem::take(&mut script.end.events), [Event::Up]);
        script
    }

    /// Sends INIT, and returns the COOKIE ECHO that would follow.
    pub fn ask(&mut self, tag: u32, parameters: &[u8]) -> Vec<u8> {
        let answer = self.send_tagged(0, &init(kind::INIT, tag, parameters)).remove(0);
        assert_eq!((answer.kind, answer.tag), (kind::INIT_ACK, tag));
        let Init { fixed, parameters } = Init::parse(&answer.value).unwrap();
        self.offered = fixed;
        chunk(
            kind::COOKIE_ECHO,
            0,
            parameters.flatten().find(|p| p.tag == parameter::STATE_COOKIE).unwrap().value,
        )
    }

    pub fn associate(&mut self, tag: u32, parameters: &[u8]) -> Vec<Heard> {
        let echo = self.ask(tag, parameters);
        let heard = self.send(&echo);
        assert_eq!((heard[0].kind, heard[0].tag), (kind::COOKIE_ACK, tag));
        heard
    }

    pub fn send_tagged(&mut self, tag: u32, chunks: &[u8]) -> Vec<Heard> {
        let packet = [&words(&[u32::from(self.port) << 16 | 1, tag, 0]), chunks].concat();
        let route =
            Route { local: address(1, self.path), remote: address(2, self.path), udp_port: 0 };
        self.end.receive(self.now, &route, &packet);
        self.wait(Duration::ZERO)
    }

    pub fn send(&mut self, chunks: &[u8]) -> Vec<Heard> {
        self.send_tagged(self.offered.tag, chunks)
    }

    /// Acknowledges the first `count` chunks, and gap blocks after them.
    pub fn sack(&mut self, count: u32, window: u32, gaps: &[(u32, u32)]) -> Vec<Heard> {
        let mut fields = vec![(self.offered.tsn + count - 1).0, window, (gaps.len() as u32) << 16];
        fields.extend(gaps.iter().map(|(first, last)| first << 16 | last));
        self.send(&chunk(kind::SACK, 0, &words(&fields)))
    }

    /// Which of its chunks, counted from 0, are among these.
    pub fn numbers(&self, heard: &[Heard]) -> Vec<u32> {
        let tsn = |chunk: &Heard| u32::from_be_bytes(chunk.value[..4].try_into().unwrap());
        heard
            .iter()
            .filter(|chunk| chunk.kind == kind::DATA)
            .map(|chunk| tsn(chunk).wrapping_sub(self.offered.tsn.0))
            .collect()
    }

    /// Queues messages that take a packet each.
    pub fn queue(&mut self, count: u8) -> Vec<Heard> {
        (0..count).for_each(|nth| self.end.association.send(1, 3, &[nth; 1152]).unwrap());
        self.wait(Duration::ZERO)
    }

    pub fn wait(&mut self, span: Duration) -> Vec<Heard> {
        let end = self.now + span;
        self.end.turn(self.now);
        while self.now < end {
            self.now = self.end.association.deadline().min(end);
            self.end.turn(self.now);
        }
        let mut heard = Vec::new();
        for (route, packet) in self.end.sent.0.drain(..) {
            let (tag, path) =
                (Header::parse(&packet).unwrap().tag, usize::from(route.remote != address(2, 0)));
            assert_eq!(route.local, address(1, path), "the source suits the destination");
            for chunk in Chunks::of_packet(&packet).map(Result::unwrap) {
                heard.push(Heard {
                    tag,
                    path,
                    packet: packet.len(),
                    kind: chunk.kind,
                    flags: chunk.flags,
                    value: chunk.value.to_vec(),
                });
            }
        }
        heard
    }
}
