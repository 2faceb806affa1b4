//! Builds a node's workers and the rings between them. All that a worker needs is allocated here, or
//! comes to it as a [`Growth`].

use std::sync::Arc;

use sigrelay_io::{Burst, Port};
use sigrelay_ring::{self as ring, ring};
use sigrelay_sctp::MAX_MESSAGE;
use sigrelay_tables::MOST_IDENTIFIERS;
use sigrelay_time::{Deadlines, RateLimit, Time};

use super::directory::Directory;
use super::ingress::BATCH_CAPACITY;
use super::link::Link;
use super::linkset::Linkset;
use super::observe::Observer;
use super::queue::Queue;
use super::throttle::Throttle;
use super::{Core, Growth, Inbox, Outbox, Wake, Worker};
use crate::{Command, Ports, Punt, Segments, Shared};

/// The slow path's ends of the rings to one worker.
pub struct Channels {
    pub punts: ring::Receiver<Punt>,
    pub commands: ring::Sender<Command>,
    pub growths: rtrb::Producer<Box<Growth>>,
    pub grown: rtrb::Consumer<Box<Growth>>,
}

/// `ports` has the ports of each worker, and `seed` gives a fresh secret for each link.
pub fn workers(
    shared: &Arc<Shared>,
    ports: Vec<Vec<Box<dyn Port>>>,
    measures: bool,
    mut seed: impl FnMut() -> [u8; 32],
) -> Vec<(Worker, Channels)> {
    let (topology, count) = (&shared.topology, ports.len());
    let directory = Arc::new(Directory::new(shared));
    // Each ring of many gets a smaller part of the traffic.
    let ring_bytes = ((16 << 20) / count.max(1)).clamp(1 << 20, 4 << 20);
    let mut inboxes: Vec<Vec<Inbox>> = (0..count).map(|_| Vec::new()).collect();
    let mut outbox = |from: usize, to: usize| {
        (from != to).then(|| {
            let (packets, packets_in) = ring(4096, ring_bytes);
            let (msus, msus_in) = ring(ring_bytes / 64, ring_bytes);
            inboxes[to].push(Inbox { packets: packets_in, msus: msus_in });
            Outbox { packets, msus }
        })
    };
    let outboxes: Vec<Vec<_>> =
        (0..count).map(|from| (0..count).map(|to| outbox(from, to)).collect()).collect();
    let new_queue = || Queue::new(shared.queue_size);

    let build = |(id, ((ports, outboxes), inboxes))| {
        let own = topology.each_link().filter(|(_, link)| link.worker == id);
        let links: Vec<Link> = own.map(|(link, _)| Link::new(shared, link, seed())).collect();
        let linksets = topology.linksets.iter().map(|linkset| {
            (linkset.worker == id).then(|| Box::new(Linkset::new(linkset, &directory, new_queue)))
        });
        let (punts, punts_in) = ring(32_768, 2 << 20);
        let (commands_out, commands) = ring(8192, 1 << 20);
        let [(growths_out, growths), (grown, grown_in)] =
            [(); 2].map(|()| rtrb::RingBuffer::new(1));
        let mut deadlines = Deadlines::with_capacity(MOST_IDENTIFIERS);
        links.iter().for_each(|link| deadlines.push(link.association.deadline()));
        let core = Core {
            now: Time::ZERO,
            counters: shared.counters(id).clone(),
            ports: Ports::new(ports),
            deadlines,
            dirty: Vec::with_capacity(2 * MOST_IDENTIFIERS),
            unreported: Vec::with_capacity(MOST_IDENTIFIERS),
            links,
            linksets: linksets
                .chain(std::iter::repeat_with(|| None))
                .take(MOST_IDENTIFIERS)
                .collect(),
            last_lanes: vec![0; MOST_IDENTIFIERS].into(),
            switching: Vec::with_capacity(MOST_IDENTIFIERS),
            diverted_due: Time::NEVER,
            held_up_since: Time::NEVER,
            congested: false,
            has_unsent: false,
            saturation: super::Saturation::NONE,
            throttle: Throttle::OPEN,
            directory: directory.clone(),
            outboxes,
            punts,
            strangers: RateLimit::new(100, 50),
            stranger_reports: RateLimit::new(10, 20),
            tag_searches: RateLimit::new(50_000_000, 5_000_000),
            scratch: vec![0; MAX_MESSAGE].into(),
            spare_message: vec![0; MAX_MESSAGE].into(),
            spare_queue: new_queue(),
            reference: (id as u32) << 17,
            gaps: shared.gaps.clone(),
            reporter: shared.reporter(id),
            observer: Observer::new(shared, id, measures),
            segments: Some(Segments::new(MOST_IDENTIFIERS).into()),
            stopping: false,
        };
        let worker = Worker {
            core,
            shared: shared.clone(),
            routes: shared.routes.reader(),
            translations: shared.translations.reader(),
            policies: shared.policies.reader(),
            subsystems: shared.subsystems.reader(),
            numbers: shared.numbers.reader(),
            topology: shared.topologies.reader(),
            growths,
            grown,
            burst: Burst::new(),
            batch: Vec::with_capacity(BATCH_CAPACITY),
            inboxes,
            commands,
            wake: Wake::default(),
        };
        (
            worker,
            Channels {
                punts: punts_in,
                commands: commands_out,
                growths: growths_out,
                grown: grown_in,
            },
        )
    };
    ports.into_iter().zip(outboxes).zip(inboxes).enumerate().map(build).collect()
}
