//! The `dpdk` back end: one queue of a device, under our own IP host.

mod card;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use sigrelay_dpdk::{Frame, Queue};

use crate::burst::Entry;
use crate::ethernet::{Framing, Host, Verdict};
use crate::interface::Absence;
use crate::{
    Burst, Content, Dpdk, Envelope, Error, Flow, Interface, Kind, Losses, Port, Steering, eal,
};
pub(crate) use card::Card;
use card::Exchange;

/// Frames that may wait for room in the device's ring.
const BACKLOG: usize = 4096;
const SEND_BATCH: usize = 32;

/// Starts DPDK, if any interface needs it.
pub(crate) fn start(interfaces: &[Interface]) -> Result<(), Error> {
    let devices = interfaces.iter().filter_map(|interface| match &interface.kind {
        Kind::Dpdk(settings) => Some((interface, settings)),
        _ => None,
    });
    let Some((first, _)) = devices.clone().next() else { return Ok(()) };
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let allowed = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
    let core = allowed.and_then(|list| list.trim().split(['-', ',']).next()).unwrap_or("0");
    let settings = Vec::from_iter(devices.map(|(_, settings)| settings));
    let arguments = eal::arguments(&settings, core, nix::unistd::geteuid().is_root())
        .map_err(|problem| first.error(problem, "give it on one interface only"))?;
    sigrelay_dpdk::start(&arguments).map_err(|cause| {
        first.error(
            cause,
            "DPDK's own lines above say why. It needs root and the device's driver, and a network \
             card needs huge pages and `dpdk-devbind.py --bind=vfio-pci`",
        )
    })
}

pub(crate) fn open(
    interface: &Interface,
    dpdk: &Dpdk,
    flows: &[Flow],
    queues: usize,
    absence: Absence,
) -> Result<(Vec<Box<dyn Port>>, Card), Error> {
    let mut card = Card::new(interface, dpdk, queues);
    if let Err(failure) = card.start()
        && !(failure.is_missing && absence == Absence::Tolerated)
    {
        let fix = "check that the device exists, that its driver (librte-net-*) is installed \
                   and bound, and that it has a queue for each worker";
        return Err(interface.error(failure.cause, fix));
    }
    let host = Host::new(interface, Default::default(), flows);
    let port = |(index, exchange): (usize, &Arc<Exchange>)| -> Box<dyn Port> {
        Box::new(DpdkPort {
            exchange: exchange.clone(),
            device: Device {
                queue: None,
                blank: Vec::with_capacity(SEND_BATCH),
                outgoing: Vec::with_capacity(BACKLOG),
                losses: Losses::default(),
            },
            host: host.clone(),
            resolves: index == 0,
            known: None,
            is_framed: false,
            nowhere: vec![0; interface.mtu].into(),
        })
    };
    Ok((card.exchanges().iter().enumerate().map(port).collect(), card))
}

struct Device {
    /// `None` while the card is away.
    queue: Option<Queue>,
    /// Frames to fill, from the back.
    blank: Vec<Frame>,
    outgoing: Vec<Frame>,
    losses: Losses,
}

impl Device {
    #[inline]
    fn has_blank(&mut self) -> bool {
        if self.blank.is_empty()
            && let Some(queue) = &mut self.queue
        {
            queue.allocate(&mut self.blank);
        }
        !self.blank.is_empty() && self.outgoing.len() < BACKLOG
    }

    fn send_copy(&mut self, bytes: &[u8]) {
        match self.has_blank().then(|| self.blank.pop()).flatten() {
            Some(mut frame) if bytes.len() <= frame.len() => {
                frame.truncate(bytes.len());
                frame.copy_from_slice(bytes);
                self.outgoing.push(frame);
            }
            _ => self.losses.unsent += 1,
        }
    }
}

struct DpdkPort {
    device: Device,
    exchange: Arc<Exchange>,
    host: Host,
    /// Whether this is the queue that sends ARP requests and neighbour solicitations.
    resolves: bool,
    /// The last packet's ends, and its framing. The next is likely to have the same.
    known: Option<(Envelope, Framing)>,
    /// Whether the packet being built is in a frame, and not going `nowhere`.
    is_framed: bool,
    nowhere: Box<[u8]>,
}

impl DpdkPort {
    /// Takes a queue from the card, or gives one back.
    #[cold]
    fn exchange(&mut self) {
        let Device { queue, blank, outgoing, losses } = &mut self.device;
        if !self.exchange.swap(queue) {
            return;
        }
        losses.unsent += outgoing.len() as u64;
        outgoing.clear();
        blank.clear();
        if let Some(queue) = queue {
            queue.adopt_thread();
            self.host.restart(queue.mac());
        }
    }

    /// A packet that may need fragments needs its checksum first.
    fn offloads(&self, framing: &Framing) -> bool {
        self.device.queue.as_ref().is_some_and(Queue::seals_sctp)
            && framing.mtu == self.nowhere.len()
    }
}

impl Port for DpdkPort {
    fn serves(&self, local: IpAddr) -> bool {
        self.host.has_address(local)
    }

    fn receive(&mut self, now: Duration, burst: &mut Burst) {
        if self.exchange.is_waiting() {
            self.exchange();
        }
        burst.clear();
        self.host.refresh(now);
        let Some(queue) = &mut self.device.queue else { return };
        queue.receive(&mut burst.frames, Burst::PACKETS);
        burst.frames.iter().filter_map(|frame| frame.first()).for_each(sigrelay_cpu::prefetch);
        self.known = None;
        let mut ignored = 0;
        let mut send = |bytes: &[u8]| self.device.send_copy(bytes);
        for (index, frame) in burst.frames.iter().enumerate() {
            if let Some((ends, range)) = self.host.read_usual(frame) {
                let ([local, remote], content) =
                    (ends.map(IpAddr::from), Content::Sctp { checked: frame.is_checked() });
                let envelope = Envelope { local, remote, udp_port: 0 };
                burst.entries.push(Entry { envelope, content, index, in_frame: true, range });
                continue;
            }
            burst.entries.push(match self.host.receive(now, frame, &mut send) {
                Verdict::Deliver(envelope, mut content, range) => {
                    if let Content::Sctp { checked } = &mut content {
                        *checked = frame.is_checked();
                    }
                    Entry { envelope, content, index, in_frame: true, range }
                }
                Verdict::Reassembled(envelope, bytes) => {
                    burst.slots[index * Burst::SLOT..][..bytes.len()].copy_from_slice(bytes);
                    let content = Content::Sctp { checked: false };
                    Entry { envelope, content, index, in_frame: false, range: 0..bytes.len() }
                }
                verdict => {
                    ignored += u64::from(verdict == Verdict::Ignored);
                    continue;
                }
            });
        }
        if self.resolves {
            self.host.resolve(now, &mut send);
        }
        self.device.losses.ignored += ignored;
    }

    fn steering(&self) -> Option<Steering> {
        self.resolves.then(|| self.host.steering())
    }

    fn prepare(&mut self, to: &Envelope) -> (&mut [u8], bool) {
        if self.known.as_ref().is_none_or(|(known, _)| known != to) {
            self.known = self.host.framing(to).map(|framing| (*to, framing));
        }
        self.is_framed = self.known.is_some() && self.device.has_blank();
        let offloads = self.known.as_ref().is_some_and(|(_, framing)| self.offloads(framing));
        match (&self.known, self.device.blank.last_mut()) {
            (Some((_, framing)), Some(frame)) if self.is_framed => {
                (&mut frame[framing.headers..], !offloads)
            }
            _ => (&mut self.nowhere, false),
        }
    }

    fn commit(&mut self, to: &Envelope, length: usize) {
        let frame = self.device.blank.pop_if(|_| self.is_framed);
        let (Some((_, framing)), Some(mut frame)) = (&self.known, frame) else {
            self.device.losses.unsent += 1;
            return;
        };
        frame.truncate(framing.headers + length);
        if frame.len() - framing.link_header > framing.mtu {
            let send = &mut |bytes: &[u8]| self.device.send_copy(bytes);
            return self.host.fragment(to, framing, &frame[framing.headers..], send);
        }
        if let Some(next) = self.device.blank.last() {
            sigrelay_cpu::prefetch_to_write(&next[..frame.len()]);
        }
        self.host.frame(to, framing, &mut frame);
        if self.offloads(framing) {
            frame.offload_checksum(framing.link_header as u8, to.remote.is_ipv6());
        }
        self.device.outgoing.push(frame);
        if self.device.outgoing.len() == SEND_BATCH {
            self.flush();
        }
    }

    fn flush(&mut self) -> bool {
        if let Some(queue) = &mut self.device.queue {
            queue.transmit(&mut self.device.outgoing);
        }
        !self.device.outgoing.is_empty()
    }

    fn lower_mtu(&mut self, to: &Envelope, mtu: u16) {
        self.known = None;
        self.host.lower_mtu(to, mtu);
    }

    fn take_losses(&mut self) -> Losses {
        std::mem::take(&mut self.device.losses)
    }
}
