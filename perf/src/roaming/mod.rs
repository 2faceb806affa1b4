//! The roaming mix: both ends of whole dialogues between a mobile network and its partners.
//!
//! The senders are the partners' side, and the receivers the network's own. A dialogue has one
//! message on its way at a time, and the next is sent by the peer that it came to.

mod dialogue;
pub mod numbering;
mod operations;
mod roamers;
mod scripts;
mod shares;
mod tcap;
mod template;

use std::collections::VecDeque;

use anyhow::{Context, ensure};
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si, Sls, Variant};

use crate::Peers;
use crate::source::{Arrival, Outgoing, Source};
use crate::traffic::SLS_VALUES;
use crate::unitdata::{self, Draft, Form};
use dialogue::{Dialogue, Leg};
use numbering::{HOME_RANGES, Nodes, PARTNER_RANGES};
use roamers::Roamers;
use scripts::{Kind, Script, Step};
use shares::Pattern;

/// A call's slot is its circuit code, which has 12 bits. The slots of TCAP dialogues follow.
const CIRCUITS: usize = 1 << 12;
/// More dialogues at once would crowd a firewall's table of pending location updates.
const MOST_DIALOGUES: usize = 1 << 14;

pub struct Roaming {
    peers: Peers,
    node: PointCode,
    /// By connection.
    point_codes: Vec<PointCode>,
    scripts: Vec<Script>,
    patterns: Vec<Pattern>,
    next_pattern: usize,
    /// How many dialogues have been opened.
    opened: u32,
    roamers: Roamers,
    visited: Nodes,
    home: Nodes,
    /// By slot. One that has ended stays until its slot's turn comes, so that a duplicate or a leak
    /// is known as such.
    dialogues: Vec<Dialogue>,
    /// The slots for TCAP, and those for ISUP.
    free: [VecDeque<u16>; 2],
    /// The slots whose next step is due.
    ready: VecDeque<u16>,
    /// Whether the first of those has sent one segment of two.
    is_mid_message: bool,
    draft: Draft,
}

impl Roaming {
    /// The nodes' numbers are under `prefixes`, if there are any. `window` is the most MSUs on their way.
    pub fn new(peers: Peers, prefixes: &[Digits], window: u64) -> anyhow::Result<Self> {
        let node = peers.translator.context("the roaming mix needs the node's point code")?;
        ensure!(peers.variant == Variant::Itu, "the roaming mix is for ITU networks");
        ensure!(
            !peers.senders.is_empty() && !peers.receivers.is_empty(),
            "the roaming mix needs a sender and a receiver"
        );
        let (scripts, patterns) = shares::patterns();
        let slots = (2 * window as usize).clamp(1024, MOST_DIALOGUES);
        let unused = |slot| Dialogue::new(patterns[0], slot as u32, 0, Default::default());
        Ok(Self {
            node,
            point_codes: peers.all().take(peers.busy()).map(|peer| peer.point_code).collect(),
            peers,
            dialogues: (0..CIRCUITS + slots).map(unused).collect(),
            scripts,
            patterns,
            next_pattern: 0,
            opened: 0,
            roamers: Roamers::new(),
            visited: Nodes::new(PARTNER_RANGES, prefixes)?,
            home: Nodes::new(HOME_RANGES, prefixes)?,
            free: [CIRCUITS..CIRCUITS + slots, 0..slots / 4]
                .map(|all| all.map(|slot| slot as u16).collect()),
            ready: VecDeque::with_capacity(CIRCUITS + slots),
            is_mid_message: false,
            draft: Draft::default(),
        })
    }

    /// Opens the next dialogue, if there is a slot for it. Those that need a registered roamer are
    /// left out until there is one.
    fn open(&mut self) -> Option<u16> {
        let (pattern, roamer) = loop {
            let pattern = self.patterns[self.next_pattern];
            self.free[usize::from(pattern.kind == Kind::IsupCall)].front()?;
            self.next_pattern =
                Some(self.next_pattern + 1).filter(|&next| next < self.patterns.len()).unwrap_or(0);
            let roamer = match pattern.kind {
                Kind::LocationUpdate => Some(self.roamers.next_to_update()),
                Kind::OriginatedSms | Kind::CamelCall | Kind::Ussd => {
                    self.roamers.next_registered()
                }
                _ => Some(self.roamers.next_of_all()),
            };
            if let Some(roamer) = roamer {
                break (pattern, roamer);
            }
        };
        let slot = self.free[usize::from(pattern.kind == Kind::IsupCall)].pop_front()?;
        self.fetch_ahead(&self.free[usize::from(pattern.kind == Kind::IsupCall)]);
        self.opened = self.opened.wrapping_add(1);
        let (senders, receivers) =
            (self.peers.senders.len() as u32, self.peers.receivers.len() as u32);
        let (outside, inside) =
            (self.opened % senders, senders + self.opened / senders % receivers);
        let (dialogue, nodes) = (
            &mut self.dialogues[usize::from(slot)],
            [self.visited.get(roamer), self.home.get(self.opened)],
        );
        *dialogue = Dialogue::new(
            pattern,
            dialogue.identifier.wrapping_add(Dialogue::REUSE),
            roamer,
            nodes,
        );
        dialogue.connections =
            if pattern.is_outbound { [inside, outside] } else { [outside, inside] }
                .map(|at| at as u16);
        self.ready.push_back(slot);
        Some(slot)
    }

    /// With thousands of dialogues open, each has left the cache by its next turn.
    fn fetch_ahead(&self, slots: &VecDeque<u16>) {
        if let Some(&slot) = slots.get(4) {
            sigrelay_cpu::prefetch(&self.dialogues[usize::from(slot)]);
        }
    }

    fn close(&mut self, slot: usize) {
        self.dialogues[slot].awaited = 0;
        self.free[usize::from(slot < CIRCUITS)].push_back(slot as u16);
    }

    fn point_code(&self, dialogue: &Dialogue, end: usize) -> PointCode {
        self.point_codes[usize::from(dialogue.connections[end])]
    }

    /// The label that a step is sent with. Q.704 2.2.4: a call's SLS is the low bits of its circuit code.
    fn label(&self, dialogue: &Dialogue, step: &Step) -> Label {
        let (dpc, si) = match dialogue.pattern.kind {
            Kind::IsupCall => (self.point_code(dialogue, 1 - step.end()), Si::ISUP),
            _ => (self.node, Si::SCCP),
        };
        let sls = Sls(dialogue.identifier as u8 % SLS_VALUES as u8);
        self.peers.label(self.point_code(dialogue, step.end()), dpc, si, sls)
    }

    /// Whether `msu` is that step of that dialogue, and has come to a peer that it may come to.
    fn matches(
        &mut self,
        slot: usize,
        step: u8,
        form: Form,
        connection: usize,
        msu: &Msu<'_>,
    ) -> bool {
        let dialogue = &self.dialogues[slot];
        let Some(step) =
            self.scripts[usize::from(dialogue.pattern.script)].steps.get(usize::from(step))
        else {
            return false;
        };
        let (sent, to) = (self.label(dialogue, step), self.point_codes[connection]);
        dialogue.compose(
            step,
            form,
            &Leg { from: sent.opc, to, is_translated: true },
            &mut self.draft,
        );
        let has_label = match sent.si {
            Si::ISUP => msu.label == sent && sent.dpc == to,
            _ => self.peers.is_translated(&sent, &msu.label, to),
        };
        // The gsmSCF that has a dialogue must get the rest of it, and segments must stay together.
        let must_stay =
            dialogue.pattern.kind == Kind::CamelCall && dialogue.step > 0 && step.end() == 0
                || dialogue.awaited == 0b10;
        has_label
            && dialogue.is_inbound(step) == (connection >= self.peers.senders.len())
            && (!must_stay || to == self.point_code(dialogue, 1 - step.end()))
            && self.draft.equals(msu.data)
    }

    /// Takes an awaited MSU, and makes the next step due if that was the last of its message.
    fn accept(&mut self, slot: usize, part: u8, connection: usize) -> Arrival {
        let dialogue = &mut self.dialogues[slot];
        let steps = &self.scripts[usize::from(dialogue.pattern.script)].steps;
        let end = steps[usize::from(dialogue.step)].end();
        let (sender, senders) = (usize::from(dialogue.connections[end]), self.peers.senders.len());
        // Each pair of a sender and a receiver has a flow for each protocol, direction and SLS.
        let (outside, inside) = (sender.min(connection), sender.max(connection) - senders);
        let class = 2 * usize::from(slot < CIRCUITS) + usize::from(sender < senders);
        let pair = (class * senders + outside) * self.peers.receivers.len() + inside;
        let arrival = Arrival::Sent {
            serial: dialogue.serial + u64::from(part),
            flow: pair * SLS_VALUES + slot % SLS_VALUES,
        };
        dialogue.connections[1 - end] = connection as u16;
        dialogue.awaited &= !(1 << part);
        if dialogue.awaited == 0 {
            dialogue.step += 1;
            if usize::from(dialogue.step) < steps.len() {
                self.ready.push_back(slot as u16);
            } else {
                if dialogue.pattern.kind == Kind::LocationUpdate {
                    self.roamers.note_answer(dialogue.roamer);
                }
                self.close(slot);
            }
        }
        arrival
    }

    /// Tells what an MSU is that its dialogue does not await.
    #[cold]
    fn classify(&mut self, slot: usize, form: Form, connection: usize, msu: &Msu<'_>) -> Arrival {
        let Dialogue { pattern, step, awaited, .. } = self.dialogues[slot];
        let has_first_segment = awaited == 0b10 && form == Form::FirstSegment;
        let mut sent = 0..step + u8::from(pattern.is_violation || has_first_segment);
        match sent.any(|step| self.matches(slot, step, form, connection, msu)) {
            true if pattern.is_violation => Arrival::Leak,
            true => Arrival::Duplicate,
            false => Arrival::Unknown,
        }
    }
}

impl Source for Roaming {
    fn peers(&self) -> &Peers {
        &self.peers
    }

    fn sending(&self) -> usize {
        self.peers.busy()
    }

    fn flows(&self) -> Option<usize> {
        Some(4 * self.peers.senders.len() * self.peers.receivers.len() * SLS_VALUES)
    }

    fn prepare(&mut self, serial: u64, is_last: bool) -> Option<Outgoing> {
        self.fetch_ahead(&self.ready);
        let slot = usize::from(self.ready.front().copied().or_else(|| self.open())?);
        let dialogue = &mut self.dialogues[slot];
        if !self.is_mid_message {
            let random = (sigrelay_tables::mix(0, serial) >> 48) as u16;
            dialogue.serial = serial;
            dialogue.form = match dialogue.pattern.kind {
                Kind::IsupCall => Form::Udt,
                kind => shares::form(random, kind != Kind::CamelCall && !is_last),
            };
        }
        let dialogue = &self.dialogues[slot];
        let step =
            &self.scripts[usize::from(dialogue.pattern.script)].steps[usize::from(dialogue.step)];
        let form = if self.is_mid_message { Form::SecondSegment } else { dialogue.form };
        let label = self.label(dialogue, step);
        let leg = Leg { from: label.opc, to: self.node, is_translated: false };
        dialogue.compose(step, form, &leg, &mut self.draft);
        let (sender, blocked) =
            (dialogue.connections[step.end()].into(), dialogue.pattern.is_violation);
        Some(Outgoing { serial, sender, label, length: self.draft.len(), blocked, content: 0 })
    }

    fn write(&self, _msu: &Outgoing, out: &mut [u8]) {
        self.draft.write(out);
    }

    fn advance(&mut self) {
        let Some(slot) = self.ready.front().copied().map(usize::from) else { return };
        let dialogue = &mut self.dialogues[slot];
        let is_segmented = dialogue.form == Form::FirstSegment;
        if !self.is_mid_message && !dialogue.pattern.is_violation {
            dialogue.awaited = if is_segmented { 0b11 } else { 0b01 };
        }
        self.is_mid_message = is_segmented && !self.is_mid_message;
        if !self.is_mid_message {
            self.ready.pop_front();
            if dialogue.pattern.is_violation {
                self.close(slot);
            }
        }
    }

    fn is_mid_message(&self) -> bool {
        self.is_mid_message
    }

    fn identify(&mut self, next: u64, connection: usize, msu: &Msu<'_>) -> Arrival {
        let mark = match (msu.label.si, msu.data) {
            (Si::ISUP, &[low, high, ..]) => Some((Form::Udt, u16::from_le_bytes([low, high]))),
            _ => unitdata::mark(msu.data).map(|(form, mark)| (form, mark as u16)),
        };
        let Some((form, slot)) =
            mark.map(|(form, slot)| (form, usize::from(slot))).filter(|&(_, slot)| {
                slot < self.dialogues.len() && connection < self.point_codes.len()
            })
        else {
            return Arrival::Unknown;
        };
        let (dialogue, part) = (&self.dialogues[slot], u8::from(form == Form::SecondSegment));
        let is_awaited = dialogue.awaited >> part & 1 == 1
            && (part == 1 || form == dialogue.form)
            && dialogue.serial + u64::from(part) < next;
        if is_awaited && self.matches(slot, dialogue.step, form, connection, msu) {
            self.accept(slot, part, connection)
        } else {
            self.classify(slot, form, connection, msu)
        }
    }

    /// Frees the slots of the dialogues that have lost a message, once they are needed.
    fn write_off(&mut self, first_awaited: u64) {
        if self.free.iter().any(VecDeque::is_empty) {
            for slot in 0..self.dialogues.len() {
                let Dialogue { awaited, serial, .. } = self.dialogues[slot];
                if awaited != 0 && serial + u64::from(awaited >> 1) < first_awaited {
                    self.close(slot);
                }
            }
        }
    }
}
