//! Plain SCTP associations over some ports, for a program that plays the peers of a node's links.

use hashbrown::HashMap;
use sigrelay_io::{Burst, Content, Port};
use sigrelay_pipeline::{BURSTS, Ports, route_of};
use sigrelay_sctp::{Association, Config, Event, MAX_MESSAGE, Message, Receipt};
use sigrelay_time::{Deadlines, Time};
use sigrelay_wire::sctp::{Header, verify_checksum};

use crate::Seeds;

pub enum Incoming<'a> {
    Event(Event),
    Message(Message<'a>),
    /// A message that a dead association did not deliver; `None` if it may have.
    Leftover {
        stream: u16,
        unsent: Option<&'a [u8]>,
    },
}

pub struct Endpoints {
    associations: Vec<Association>,
    /// By local and remote port.
    by_ports: HashMap<(u16, u16), Vec<(usize, Config)>>,
    ports: Ports,
    burst: Burst,
    scratch: Box<[u8]>,
    touched: Touched,
    /// Each association's deadline, as of when it was last touched.
    deadlines: Deadlines,
}

/// The associations that may have something to send, or another deadline. Idle ones cost nothing.
struct Touched {
    list: Vec<usize>,
    is_listed: Vec<bool>,
}

impl Touched {
    #[inline]
    fn add(&mut self, at: usize) {
        if !std::mem::replace(&mut self.is_listed[at], true) {
            self.list.push(at);
        }
    }
}

impl Endpoints {
    pub fn new(
        configs: impl IntoIterator<Item = Config>,
        ports: Vec<Box<dyn Port>>,
        seeds: &mut Seeds,
    ) -> Self {
        let (mut associations, mut by_ports) = (Vec::new(), HashMap::<_, Vec<_>>::new());
        for (at, config) in configs.into_iter().enumerate() {
            associations.push(Association::new(config.clone(), seeds.fresh()));
            by_ports
                .entry((config.local_port, config.remote_port.unwrap_or(0)))
                .or_default()
                .push((at, config));
        }
        let count = associations.len();
        let mut deadlines = Deadlines::with_capacity(count);
        associations.iter().for_each(|association| deadlines.push(association.deadline()));
        Self {
            touched: Touched { list: Vec::new(), is_listed: vec![false; count] },
            deadlines,
            associations,
            by_ports,
            ports: Ports::new(ports),
            burst: Burst::new(),
            scratch: vec![0; MAX_MESSAGE].into(),
        }
    }

    pub fn ports(&self) -> &[Box<dyn Port>] {
        self.ports.all()
    }

    pub fn associations(&self) -> &[Association] {
        &self.associations
    }

    /// An association, the network that it sends into, and room for a message.
    #[inline]
    pub fn get(&mut self, at: usize) -> (&mut Association, &mut Ports, &mut [u8]) {
        self.touched.add(at);
        (&mut self.associations[at], &mut self.ports, &mut self.scratch)
    }

    pub fn deadline(&self) -> Time {
        let timers = self.touched.list.iter().map(|&at| self.associations[at].deadline());
        timers.fold(
            if self.ports.has_backlog() { Time::ZERO } else { self.deadlines.earliest() },
            Time::min,
        )
    }

    /// Reads what a worker would from each port, and runs the timers. Returns whether anything happened.
    #[inline]
    pub fn receive(&mut self, now: Time, mut take: impl FnMut(usize, Incoming<'_>)) -> bool {
        let Self { associations, by_ports, ports, burst, scratch, touched, deadlines } = self;
        let mut worked = false;
        let (mut port, mut bursts) = (0, 0);
        while port < ports.all().len() {
            ports.receive(port, now, burst);
            bursts += 1;
            if !burst.is_full() || bursts == BURSTS {
                (port, bursts) = (port + 1, 0);
            }
            for packet in burst.packets() {
                worked = true;
                let Content::Sctp { checked } = packet.content else { continue };
                let sound = checked || verify_checksum(packet.bytes);
                let Some(header) = Header::parse(packet.bytes).ok().filter(|_| sound) else {
                    continue;
                };
                let route = route_of(packet.envelope);
                let find = |remote_port| {
                    let mut known = by_ports.get(&(header.destination_port, remote_port))?.iter();
                    known.find(|(_, config)| {
                        config.local.contains(&route.local) && config.remote.contains(&route.remote)
                    })
                };
                let Some(&(at, _)) = find(header.source_port).or_else(|| find(0)) else { continue };
                touched.add(at);
                loop {
                    let receipt = associations[at].receive(
                        now,
                        ports,
                        &route,
                        packet.bytes,
                        #[inline(always)]
                        |message| take(at, Incoming::Message(message)),
                    );
                    if associations[at].has_news() {
                        take_news(&mut associations[at], scratch, |news| take(at, news));
                    }
                    if receipt != Ok(Receipt::Again) {
                        break;
                    }
                }
            }
        }
        if now >= deadlines.earliest() {
            deadlines.due(now).into_iter().for_each(|at| touched.add(at));
        }
        for &at in &touched.list {
            let association = &mut associations[at];
            if association.deadline() <= now || association.has_news() {
                association.expire(now, ports);
                take_news(association, scratch, |news| take(at, news));
                worked = true;
            }
        }
        worked
    }

    /// Returns whether anything was sent.
    #[inline]
    pub fn transmit(&mut self, now: Time) -> bool {
        let Touched { list, is_listed } = &mut self.touched;
        list.retain(|&at| {
            let association = &mut self.associations[at];
            is_listed[at] = association.transmit(now, &mut self.ports) | association.has_news();
            self.deadlines.set(at, association.deadline());
            is_listed[at]
        });
        self.ports.flush() > 0
    }
}

fn take_news(
    association: &mut Association,
    scratch: &mut [u8],
    mut take: impl FnMut(Incoming<'_>),
) {
    while let Some(message) = association.next_released(scratch) {
        take(Incoming::Message(message));
    }
    while let Some(event) = association.next_event() {
        take(Incoming::Event(event));
        while let Some(leftover) = association.next_leftover(scratch) {
            take(Incoming::Leftover { stream: leftover.stream, unsent: leftover.unsent });
        }
    }
}
