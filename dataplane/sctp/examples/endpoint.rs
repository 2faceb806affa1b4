//! One SCTP endpoint on a raw socket, for an outside tester to face. It echoes what it receives,
//! or sends some messages and shuts down. It prints each event and message on a line.
//!
//!     cargo run --release -p sigrelay-sctp --example endpoint -- \
//!         --local 198.51.100.1 --port 7 --remote 198.51.100.2
#![allow(clippy::disallowed_types, clippy::disallowed_methods, reason = "here is the real clock")]

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use clap::Parser;
use sigrelay_config::parse_duration;
use sigrelay_io::{Burst, Content, Envelope, Flow, Interface, IpNet, Kind, Port};
use sigrelay_sctp::{
    Association, Config, Ending, Event, MAX_MESSAGE, MAX_PATHS, Message, Network, Receipt, Route,
    SendError, Tuning,
};
use sigrelay_time::Time;
use sigrelay_wire::sctp::{set_checksum, verify_checksum};

#[derive(Parser)]
struct Options {
    /// Our addresses
    #[arg(long, required = true, num_args = 1..=MAX_PATHS)]
    local: Vec<IpAddr>,
    #[arg(long)]
    port: u16,
    /// The peer's addresses
    #[arg(long, required = true, num_args = 1..=MAX_PATHS)]
    remote: Vec<IpAddr>,
    /// Connect to this port, and do not wait for the peer
    #[arg(long, value_name = "PORT")]
    connect: Option<u16>,
    /// Send this many messages and shut down, and do not echo
    #[arg(long, value_name = "COUNT")]
    send: Option<u32>,
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..))]
    size: u16,
    /// End when the first association does
    #[arg(long)]
    once: bool,
    // The defaults are those of RFC 9260 16, which a tester expects.
    #[arg(long, default_value = "1s", value_parser = parse_duration)]
    rto_initial: Duration,
    #[arg(long, default_value = "1s", value_parser = parse_duration)]
    rto_min: Duration,
    #[arg(long, default_value = "60s", value_parser = parse_duration)]
    rto_max: Duration,
    #[arg(long, default_value = "30s", value_parser = parse_duration)]
    heartbeat_interval: Duration,
    #[arg(long, default_value = "200ms", value_parser = parse_duration)]
    sack_delay: Duration,
    #[arg(long, default_value = "60s", value_parser = parse_duration)]
    cookie_life: Duration,
    #[arg(long, default_value_t = 5)]
    path_max_retransmits: u8,
    #[arg(long, default_value_t = 10)]
    max_retransmits: u8,
    #[arg(long, default_value_t = 8)]
    max_init_retransmits: u8,
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..))]
    streams: u16,
}

impl Options {
    fn config(&self) -> Config {
        let tuning = Tuning {
            rto_initial: self.rto_initial,
            rto_min: self.rto_min,
            rto_max: self.rto_max,
            heartbeat_interval: self.heartbeat_interval,
            sack_delay: self.sack_delay,
            cookie_life: self.cookie_life,
            stall_timeout: 20 * self.rto_max,
            path_max_retransmits: self.path_max_retransmits.into(),
            max_retransmits: self.max_retransmits.into(),
            max_init_retransmits: self.max_init_retransmits.into(),
            max_burst: 4,
            streams: self.streams,
            ..Tuning::default()
        };
        Config {
            local: self.local.clone(),
            local_port: self.port,
            remote: self.remote.clone(),
            remote_port: self.connect,
            udp_port: None,
            connect: self.connect.is_some(),
            mtu: 1500,
            tuning,
        }
    }
}

struct Sockets(Vec<Box<dyn Port>>);

impl Network for Sockets {
    fn send(
        &mut self,
        &Route { local, remote, udp_port }: &Route,
        write: impl FnOnce(&mut [u8]) -> usize,
    ) {
        let (to, at) = (
            Envelope { local, remote, udp_port },
            self.0.iter().position(|port| port.serves(local)),
        );
        let port = &mut self.0[at.unwrap_or(0)];
        let (buffer, _) = port.prepare(&to);
        let length = write(buffer);
        set_checksum(&mut buffer[..length]);
        port.commit(&to, length);
        port.flush();
    }
}

/// The messages that wait for room in the send buffer, and how the last association ended.
#[derive(Default)]
struct User {
    outgoing: VecDeque<(u16, u32, Vec<u8>)>,
    ending: Option<Ending>,
}

impl User {
    fn take(&mut self, options: &Options, Message { stream, ppid, payload }: Message<'_>) {
        println!("message of {} octets on stream {stream}", payload.len());
        if options.send.is_none() {
            self.outgoing.push_back((stream, ppid, payload.to_vec()));
        }
    }

    fn take_news(&mut self, options: &Options, association: &mut Association, scratch: &mut [u8]) {
        while let Some(message) = association.next_released(scratch) {
            self.take(options, message);
        }
        while let Some(event) = association.next_event() {
            println!("{event:?}");
            match event {
                Event::Up => {
                    let messages = (0..options.send.unwrap_or(0))
                        .map(|nth| (0, 0, vec![nth as u8; options.size.into()]));
                    self.outgoing.extend(messages);
                }
                Event::Down(ending) | Event::NotEstablished(ending) => {
                    self.outgoing.clear();
                    self.ending = Some(ending);
                }
                Event::Closing
                | Event::Path { .. }
                | Event::PathChanged { .. }
                | Event::Mtu { .. } => {}
            }
        }
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let options = Options::parse();
    let addresses = options.local.iter().map(|&address| IpNet::from(address).into()).collect();
    let interface =
        Interface { name: "raw".into(), kind: Kind::Raw, addresses, mtu: 1500, dscp: 0 };
    let flow = |&local| Flow {
        local: (local, options.port).into(),
        remote: options.remote[0],
        remote_port: None,
        queue: 0,
    };
    let flows: Vec<Flow> = options.local.iter().map(flow).collect();
    let mut sockets = Sockets(
        sigrelay_io::open(&[interface], &flows, 1).map_err(|error| error.to_string())?.remove(0),
    );
    let mut seed = [0; 32];
    getrandom::fill(&mut seed).map_err(|error| error.to_string())?;
    let mut association = Association::new(options.config(), seed);
    let (mut user, mut burst, mut scratch, start) =
        (User::default(), Burst::new(), vec![0; MAX_MESSAGE], Instant::now());
    println!("ready");

    while user.ending.is_none() || !(options.once || options.send.is_some()) {
        let (now, mut idle) = (Time::ZERO + start.elapsed(), true);
        for port in 0..sockets.0.len() {
            sockets.0[port].receive(start.elapsed(), &mut burst);
            for packet in
                burst.packets().filter(|packet| options.remote.contains(&packet.envelope.remote))
            {
                let Envelope { local, remote, udp_port } = *packet.envelope;
                let sound =
                    matches!(packet.content, Content::Sctp { .. }) && verify_checksum(packet.bytes);
                let (route, mut again) = (Route { local, remote, udp_port }, sound);
                while again {
                    let deliver = |message| user.take(&options, message);
                    again = association.receive(now, &mut sockets, &route, packet.bytes, deliver)
                        == Ok(Receipt::Again);
                    user.take_news(&options, &mut association, &mut scratch);
                    // Each packet is a burst of its own, so that every second one is acknowledged.
                    association.transmit(now, &mut sockets);
                }
                idle = false;
            }
        }
        association.expire(now, &mut sockets);
        user.take_news(&options, &mut association, &mut scratch);
        let streams = association.outbound_streams().max(1);
        let mut fits = |(stream, ppid, bytes): &mut (u16, u32, Vec<u8>)| {
            association.send(*stream % streams, *ppid, bytes) != Err(SendError::Full)
        };
        while user.outgoing.pop_front_if(&mut fits).is_some() {}
        association.pause(options.send.is_none() && !user.outgoing.is_empty());
        if options.send.is_some() && association.is_established() && user.outgoing.is_empty() {
            association.shut_down(now, &mut sockets);
        }
        if !association.transmit(now, &mut sockets) && idle {
            std::thread::sleep(Duration::from_micros(500));
        }
    }
    user.ending
        .filter(|&ending| ending != Ending::Shutdown)
        .map_or(Ok(()), |ending| Err(ending.to_string().into()))
}
