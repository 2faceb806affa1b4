//! A worker, and one turn of its loop.

mod assemble;
mod batch;
mod commands;
mod congestion;
mod directory;
mod diversion;
mod egress;
mod grow;
mod ingress;
mod lanes;
mod level2;
mod link;
mod linkset;
mod multihomed;
mod observe;
mod onward;
mod queue;
mod reader;
mod retained;
mod saturation;
mod shared_link;
mod throttle;

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use sigrelay_counters::{Counter, Counters, Fault};
use sigrelay_io::{Burst, Content, Envelope};
use sigrelay_ring as ring;
use sigrelay_tables::portability::Numbers;
use sigrelay_tables::{
    Basis, Gaps, LinksetId, Policies, Routes, Subsystems, Topology, Translations,
};
use sigrelay_time::{Deadlines, RateLimit, TICK, Time};
use sigrelay_wire::mtp3::Label;

pub use assemble::{Channels, workers};
use directory::Directory;
pub(crate) use directory::Tags;
use diversion::Wait;
pub use diversion::{CROSSING, LONGEST_WAIT};
pub use grow::Growth;
use link::Link;
use linkset::Linkset;
use observe::Observer;
use queue::Queue;
use saturation::Saturation;
use throttle::Throttle;

use crate::shared::Reader;
use crate::{Arrival, Command, Ports, Punt, Segments, Shared, Tables, ViolationReporter};

/// While packets are waiting, a turn reads up to this many bursts from a port before it sends. That
/// fills the packets that leave, and saves acknowledgements.
pub const BURSTS: usize = 4;

/// What is known of a packet whose link has been found. It may cross to that link's worker.
#[derive(Clone, Copy)]
struct Addressed {
    slot: u16,
    envelope: Envelope,
    content: Content,
    /// Whether its tag has chosen the link, and not its addresses.
    by_tag: bool,
    /// See [`Place`](directory::Place).
    is_shared: bool,
}

/// An MSU for a linkset that another worker owns, or that has to queue it.
#[derive(Clone, Copy)]
struct Routed {
    linkset: LinksetId,
    share: u8,
    wait: Wait,
    basis: Basis,
    label: Label,
}

struct Outbox {
    packets: ring::Sender<Addressed>,
    msus: ring::Sender<Routed>,
}

struct Inbox {
    packets: ring::Receiver<Addressed>,
    msus: ring::Receiver<Routed>,
}

/// The threads that have been given something, in case they are asleep.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wake {
    /// A bit for each worker.
    pub workers: u64,
    pub slow_path: bool,
}

/// What the stages change, apart from the buffers that they read.
struct Core {
    now: Time,
    counters: Arc<CachePadded<Counters>>,
    ports: Ports,
    directory: Arc<Directory>,
    /// This worker's links. A place here is a slot.
    links: Vec<Link>,
    deadlines: Deadlines,
    /// The slots that may have something to send.
    dirty: Vec<u16>,
    /// Whether some association could have sent more than it may in one turn.
    has_unsent: bool,
    /// The slots whose coming up or going down the slow path has yet to hear of.
    unreported: Vec<u16>,
    /// For every identifier; `None` for other workers' linksets.
    linksets: Vec<Option<Box<Linkset>>>,
    /// For every identifier, the lane that was last given to a message that needs no order.
    last_lanes: Box<[u8]>,
    /// The linksets that are moving traffic from one link to another.
    switching: Vec<LinksetId>,
    /// When the first MSU that waits out a diversion may go on.
    diverted_due: Time,
    /// Since when packets have been left unread, and whether M2PA peers have been told.
    held_up_since: Time,
    congested: bool,
    saturation: Saturation,
    throttle: Throttle,
    /// To each worker; `None` for this one.
    outboxes: Vec<Option<Outbox>>,
    punts: ring::Sender<Punt>,
    /// For answers to strangers, and for telling the slow path of them.
    strangers: RateLimit,
    stranger_reports: RateLimit,
    /// For the links whose tags are compared with a packet's.
    tag_searches: RateLimit,
    /// For a message that is sent in fragments.
    scratch: Box<[u8]>,
    /// For a message that SCTP hands back. It is lent out while that message is handled.
    spare_message: Box<[u8]>,
    /// Changes places with a linkset's queue while that is emptied.
    spare_queue: Queue,
    /// The last segmentation reference. Its high bits are the worker's number.
    reference: u32,
    gaps: Arc<Gaps>,
    reporter: ViolationReporter,
    observer: Observer,
    /// It is lent out while a batch runs.
    segments: Option<Box<Segments>>,
    stopping: bool,
}

pub struct Worker {
    core: Core,
    shared: Arc<Shared>,
    routes: Reader<Routes>,
    translations: Reader<Translations>,
    policies: Reader<Policies>,
    subsystems: Reader<Subsystems>,
    numbers: Reader<Numbers>,
    topology: Reader<Topology>,
    growths: rtrb::Consumer<Box<Growth>>,
    grown: rtrb::Producer<Box<Growth>>,
    burst: Burst,
    /// Empty between turns; kept for its allocation.
    batch: Vec<Arrival<'static>>,
    inboxes: Vec<Inbox>,
    commands: ring::Receiver<Command>,
    wake: Wake,
}

impl Worker {
    /// One turn of the loop. Returns whether there was anything to do.
    pub fn poll(&mut self, now: Time) -> bool {
        if !self.growths.is_empty() && self.commands.is_empty() {
            self.grow();
        }
        let tables = &Tables {
            availability: &self.shared.availability,
            routes: self.routes.load(),
            translations: self.translations.load(),
            policies: self.policies.load(),
            subsystems: self.subsystems.load(),
            numbers: self.numbers.load(),
            topology: self.topology.load(),
            memory: &self.shared.memory,
            now,
        };
        let core = &mut self.core;
        core.now = now;
        if core.observer.is_on() {
            core.begin_observing(tables);
        }
        let mut worked = now >= core.diverted_due;
        if worked {
            core.end_diversions(tables);
        }
        if now >= core.segments_due() {
            core.expire_segments(tables, now);
            worked = true;
        }
        if !self.commands.is_empty() {
            self.commands.batch().for_each(|(command, bytes)| core.obey(tables, command, bytes));
            worked = true;
        }
        for inbox in self.inboxes.iter_mut().filter(|inbox| !inbox.msus.is_empty()) {
            core.take_routed(tables, inbox.msus.batch());
            worked = true;
        }
        // Packets can wait where they are while another worker catches up; MSUs could not.
        let held_up = core.is_held_up();
        if held_up || core.held_up_since != Time::NEVER {
            core.review_receive_congestion(held_up);
        }
        if !held_up {
            let mut is_behind = false;
            for inbox in self.inboxes.iter_mut().filter(|inbox| !inbox.packets.is_empty()) {
                let count = core.take_misdirected(tables, inbox.packets.batch(), &mut self.batch);
                // The other worker keeps some of each turn's packets for itself.
                is_behind |= count >= BURSTS / 2 * Burst::PACKETS;
                worked = true;
            }
            // Under overload, a link that is sent more than its Max.Burst in each turn would overflow.
            let bursts = if core.has_unsent { 1 } else { BURSTS };
            for port in 0..core.ports.all().len() {
                for _ in 0..bursts {
                    core.ports.receive(port, now, &mut self.burst);
                    if !self.burst.is_empty() {
                        core.take_burst(tables, &mut self.burst, &mut self.batch);
                        worked = true;
                    }
                    if !self.burst.is_full() || core.is_held_up() {
                        break;
                    }
                }
                is_behind |= self.burst.is_full();
            }
            core.saturation.review(now, is_behind);
            core.throttle.review(now, is_behind);
        }
        worked |= core.run_timers(tables);
        worked |= core.continue_switching(tables);
        worked |= core.transmit(tables);
        core.count_departure(tables);
        if core.ports.log.is_on {
            core.tap_packets(tables);
        }
        core.flush(&mut self.wake);
        worked
    }

    #[cold]
    fn grow(&mut self) {
        if let Ok(mut growth) = self.growths.pop() {
            self.core.grow(&mut growth);
            // There is only ever one on its way.
            self.wake.slow_path |= self.grown.push(growth).is_ok();
        }
    }

    /// When a timer is next due.
    pub fn deadline(&self) -> Time {
        let core = &self.core;
        let waits = !core.switching.is_empty() || !core.unreported.is_empty() || core.is_held_up();
        let due = core.deadlines.earliest().min(core.diverted_due).min(core.segments_due());
        if waits || core.ports.has_backlog() { due.min(core.now + TICK) } else { due }
    }

    /// Whether another thread has left it something to do.
    pub fn has_mail(&self) -> bool {
        let has_mail = |inbox: &Inbox| !inbox.msus.is_empty() || !inbox.packets.is_empty();
        !self.commands.is_empty()
            || !self.growths.is_empty()
            || self.core.observer.has_mail()
            || self.inboxes.iter().any(has_mail)
    }

    pub fn take_wake(&mut self) -> Wake {
        std::mem::take(&mut self.wake)
    }

    pub fn ports(&self) -> &Ports {
        &self.core.ports
    }

    /// Whether it has been told to stop, and every association has ended.
    #[inline]
    pub fn has_finished(&self) -> bool {
        self.core.stopping && self.core.links.iter().all(|link| link.association.is_closed())
    }
}

impl Core {
    fn count(&self, counter: Counter) {
        self.counters.add(counter, 1);
    }

    #[inline]
    fn is_held_up(&self) -> bool {
        self.outboxes.iter().flatten().any(|to| !to.msus.is_half_empty())
    }

    #[inline]
    fn flush(&mut self, wake: &mut Wake) {
        self.report_changes();
        self.counters.add(Counter::PacketsOut, self.ports.flush());
        for losses in self.ports.take_losses() {
            self.counters.add(Counter::Fault(Fault::Unsent), losses.unsent);
            self.counters.add(Counter::Fault(Fault::Ignored), losses.ignored);
        }
        for (worker, outbox) in self.outboxes.iter_mut().enumerate() {
            if let Some(outbox) = outbox {
                wake.workers |= u64::from(outbox.packets.flush() | outbox.msus.flush()) << worker;
            }
        }
        self.reporter.flush();
        self.observer.flush();
        wake.slow_path |= self.punts.flush();
    }
}
