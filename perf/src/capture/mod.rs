//! A user's own capture, played in a loop.
//!
//! The node may rightly drop an MSU or change its addresses, so an MSU is known again by its user
//! data alone, and nothing counts as a fault.

mod awaited;
mod transactions;

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use sigrelay_capture::Layers;
use sigrelay_tables::mix;
use sigrelay_wire::mtp3::{Label, Msu, Si, Variant};
use sigrelay_wire::sccp::{Message, RouteOn, Service, Ssn, Unitdata};

use crate::source::{Arrival, Outgoing, Source};
use crate::{Peers, Summary};
use awaited::Awaited;
use transactions::{Identifier, Transactions};

/// Q.2210: the longest MSU of a broadband link.
const LONGEST: usize = 4091;
/// The capture is kept in memory.
const MOST_OCTETS: usize = 1 << 31;

/// One captured MSU.
struct Record {
    sender: usize,
    label: Label,
    /// Among the capture's octets: all that follows the label, and the user data in that.
    whole: Range<usize>,
    user_data: Range<usize>,
    identifiers: [Option<Identifier>; 2],
    is_returned: bool,
}

pub struct Capture {
    peers: Peers,
    records: Vec<Record>,
    octets: Vec<u8>,
    transactions: Transactions,
    passed_over: BTreeMap<String, u64>,
    awaited: Awaited,
    /// The serial number and the hash of the MSU that was last prepared.
    prepared: (u64, u64),
}

fn unitdata<'m>(variant: Variant, msu: &Msu<'m>) -> Option<Unitdata<'m>> {
    match (msu.label.si == Si::SCCP).then(|| Message::parse(variant, msu.data)) {
        Some(Ok(Message::Unitdata(message))) => Some(message),
        _ => None,
    }
}

fn is_returned(message: &Unitdata<'_>) -> bool {
    matches!(message.service, Service::Returned(_))
}

/// A message that the node returns has the same data, and must not pass for one that it delivered.
fn hash(si: Si, is_returned: bool, user_data: &[u8]) -> u64 {
    let (words, rest) = user_data.as_chunks();
    let seed = (user_data.len() as u64) << 16 | u64::from(si.0) << 8 | u64::from(is_returned);
    let last = rest.iter().fold(0, |word, &octet| word << 8 | u64::from(octet));
    words.iter().copied().map(u64::from_le_bytes).chain([last]).fold(mix(0, seed), mix)
}

impl Capture {
    /// With `relabel`, every MSU goes from a sender to a receiver or to the translator, whatever
    /// point codes it had. There must be a sender and a receiver.
    pub fn open(path: &Path, peers: Peers, relabel: bool) -> anyhow::Result<Self> {
        let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        let (variant, mut layers, mut frames) = (peers.variant, Layers::default(), 0);
        let mut capture = Self {
            peers,
            records: Vec::new(),
            octets: Vec::new(),
            transactions: Transactions::default(),
            passed_over: BTreeMap::new(),
            awaited: Awaited::new(),
            prepared: (0, 0),
        };
        sigrelay_capture::read(file, |frame| {
            frames += 1;
            layers.read(variant, &frame, &mut |msu| capture.add(&msu, relabel));
            capture.size() <= MOST_OCTETS
        })
        .with_context(|| format!("{}, after {frames} frames", path.display()))?;
        ensure!(
            capture.size() <= MOST_OCTETS,
            "{} needs over 2 GiB of memory\n  help: take a part of it, with `editcap -c`",
            path.display()
        );
        capture
            .passed_over
            .extend(layers.passed_over().iter().map(|(&why, &count)| (why.into(), count)));
        if capture.records.is_empty() {
            let reasons = capture
                .passed_over
                .iter()
                .map(|(why, count)| format!("\n  {count} passed over: {why}"));
            bail!(
                "{} has no MSU to send in its {frames} frames{}\n  help: it needs MTP2, MTP3, M2PA, M2UA or M3UA, and the right --variant",
                path.display(),
                String::from_iter(reasons)
            );
        }
        Ok(capture)
    }

    fn size(&self) -> usize {
        self.octets.len() + size_of_val(&self.records[..])
    }

    fn add(&mut self, msu: &Msu<'_>, relabel: bool) {
        let message = unitdata(self.peers.variant, msu);
        // Management would change the state of the node's links, routes and subsystems.
        let obstacle = match message {
            _ if msu.label.si.is_mtp() => Some("MTP management or link test"),
            Some(message) if message.called.ssn == Some(Ssn::MANAGEMENT) => Some("SCCP management"),
            _ if !(1..=LONGEST).contains(&msu.data.len()) => Some("MSU is empty or too long"),
            _ => None,
        };
        if let Some(why) = obstacle {
            return *self.passed_over.entry(why.into()).or_default() += 1;
        }
        let user_data = message.map_or(msu.data, |message| message.data);
        let start = self.octets.len();
        let user_start = start + (user_data.as_ptr().addr() - msu.data.as_ptr().addr());
        let has_start =
            message.is_some_and(|message| message.segment().is_none_or(|segment| segment.first));
        let routes_on_gt =
            message.is_some_and(|message| message.called.route_on == RouteOn::GlobalTitle);
        let (sender, label) = if relabel {
            self.relabelled(msu.label, routes_on_gt)
        } else {
            self.as_captured(msu.label)
        };
        self.octets.extend(msu.data);
        self.records.push(Record {
            sender,
            label,
            whole: start..self.octets.len(),
            user_data: user_start..user_start + user_data.len(),
            identifiers: if has_start { self.transactions.note(user_data) } else { [None; 2] },
            is_returned: message.as_ref().is_some_and(is_returned),
        });
    }

    /// A peer that has the OPC sends it, or else a sender. Each OPC and SLS keeps to one.
    fn as_captured(&self, label: Label) -> (usize, Label) {
        let busy = self.peers.all().take(self.peers.busy()).enumerate();
        let owners = Vec::from_iter(busy.filter(|(_, peer)| peer.point_code == label.opc));
        let sls = usize::from(label.sls.0);
        match owners.len() {
            0 => ((label.opc.0 as usize + sls) % self.peers.senders.len(), label),
            count => (owners[sls % count].0, label),
        }
    }

    fn relabelled(&self, label: Label, routes_on_gt: bool) -> (usize, Label) {
        let (Peers { senders, receivers, translator, variant, .. }, sls) =
            (&self.peers, usize::from(label.sls.0));
        let sender = (label.opc.0 as usize + sls) % senders.len();
        let receiver = receivers[(label.dpc.0 as usize + sls / senders.len()) % receivers.len()];
        let dpc = translator.filter(|_| routes_on_gt).unwrap_or(receiver.point_code);
        (
            sender,
            self.peers.label(
                senders[sender].point_code,
                dpc,
                label.si,
                variant.selecting(label.sls),
            ),
        )
    }
}

impl Source for Capture {
    fn peers(&self) -> &Peers {
        &self.peers
    }

    fn sending(&self) -> usize {
        self.peers.busy()
    }

    fn flows(&self) -> Option<usize> {
        None
    }

    fn prepare(&mut self, serial: u64, _is_last: bool) -> Option<Outgoing> {
        let count = self.records.len() as u64;
        let (pass, content) = (serial / count, (serial % count) as usize);
        let Record { sender, label, ref whole, ref user_data, identifiers, is_returned } =
            self.records[content];
        let user_data = &mut self.octets[user_data.clone()];
        for identifier in identifiers.into_iter().flatten() {
            self.transactions.renew(identifier, pass, user_data);
        }
        self.prepared = (serial, hash(label.si, is_returned, user_data));
        Some(Outgoing { serial, sender, label, length: whole.len(), blocked: false, content })
    }

    fn write(&self, msu: &Outgoing, out: &mut [u8]) {
        out.copy_from_slice(&self.octets[self.records[msu.content].whole.clone()]);
    }

    fn advance(&mut self) {
        let (serial, hash) = self.prepared;
        self.awaited.add(serial, hash);
    }

    fn identify(&mut self, _next: u64, _connection: usize, msu: &Msu<'_>) -> Arrival {
        let hash = match unitdata(self.peers.variant, msu) {
            Some(message) => hash(Si::SCCP, is_returned(&message), message.data),
            None => hash(msu.label.si, false, msu.data),
        };
        self.awaited.take(hash).map_or(Arrival::Unknown, |serial| Arrival::Sent { serial, flow: 0 })
    }

    fn complete(&self, summary: &mut Summary) {
        if let Some(playback) = &mut summary.capture {
            playback.msus = self.records.len() as u64;
            playback.passed_over = self.passed_over.clone();
            playback.absent = summary.sent - summary.received;
        }
    }
}
