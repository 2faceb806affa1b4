//! All that one MSU causes, for `--sent`.

use std::collections::BTreeMap;

use serde::Serialize;
use sigrelay_counters::{Fault, Usage};
use sigrelay_pipeline::{Event, Match, Payload, Tables};
use sigrelay_tables::{Basis, Choice, LinksetId};
use sigrelay_wire::mtp3::{Label, Msu, Si};

#[derive(Serialize)]
struct Message {
    opc: u32,
    dpc: u32,
    si: u8,
    ni: u8,
    priority: u8,
    sls: u8,
    data: String,
}

impl Message {
    fn new(&Label { opc, dpc, si, ni, priority, sls }: &Label, payload: impl Payload) -> Self {
        let mut octets = vec![0; payload.length()];
        payload.write(&mut octets);
        let mut data = String::with_capacity(2 * octets.len());
        for octet in octets {
            data.push(b"0123456789abcdef"[usize::from(octet >> 4)].into());
            data.push(b"0123456789abcdef"[usize::from(octet & 15)].into());
        }
        Self { opc: opc.0, dpc: dpc.0, si: si.0, ni, priority, sls: sls.0, data }
    }
}

#[derive(Serialize)]
struct Sent {
    linkset: String,
    share: u8,
    route: &'static str,
    #[serde(flatten)]
    message: Message,
}

#[derive(Serialize)]
struct Delivered {
    to: &'static str,
    #[serde(flatten)]
    message: Message,
}

#[derive(Serialize)]
struct Matched {
    rule: String,
    action: &'static str,
    verdict: &'static str,
    test: bool,
    violation: bool,
    report: bool,
}

#[derive(Serialize)]
struct Accounting {
    class: &'static str,
    invokes: bool,
    accounts: [Option<String>; 2],
}

#[derive(Default, Serialize)]
pub(super) struct Effects {
    from: String,
    sent: Vec<Sent>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    delivered: Vec<Delivered>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    captured: Vec<Message>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    matched: Vec<Matched>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    counted: BTreeMap<&'static str, usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    accounting: Option<Accounting>,
}

impl Effects {
    pub(super) fn new(tables: &Tables<'_>, from: LinksetId, msu: &Msu<'_>) -> Self {
        let accounting = (!tables.policies.accounts.all.is_empty()).then(|| {
            let purpose =
                (msu.label.si == Si::SCCP).then(|| sigrelay_pipeline::purpose(tables, from, msu));
            let (class, invokes) = purpose.unwrap_or_default();
            let class = match class {
                Usage::Other if purpose.is_some() => "sccp",
                Usage::Other => "other",
                Usage::Map => "map",
                Usage::Roaming => "roaming",
                Usage::Sms => "sms",
                Usage::Intelligent => "inap",
            };
            let accounts = sigrelay_pipeline::accounts(tables, from, &msu.label)
                .map(|one| Some(one?.name.clone()));
            Accounting { class, invokes, accounts }
        });
        Self { from: tables.topology[from].name.clone(), accounting, ..Self::default() }
    }

    /// With the matches of the whole message, if this is its first segment.
    pub(super) fn after(self, whole: Option<Self>) -> Self {
        Self { matched: whole.map(|whole| whole.matched).unwrap_or_default(), ..self }
    }

    pub(super) fn send(
        &mut self,
        tables: &Tables<'_>,
        choice: Choice,
        label: &Label,
        payload: impl Payload,
    ) {
        self.sent.push(Sent {
            linkset: tables.topology[choice.linkset].name.clone(),
            share: choice.share,
            route: match choice.basis() {
                Basis::Best => "best",
                Basis::Detour => "detour",
                Basis::Answer => "answer",
            },
            message: Message::new(label, payload),
        });
    }

    pub(super) fn deliver(&mut self, to: &'static str, label: &Label, payload: impl Payload) {
        self.delivered.push(Delivered { to, message: Message::new(label, payload) });
    }

    pub(super) fn capture(&mut self, msu: &Msu<'_>) {
        self.captured.push(Message::new(&msu.label, msu.data));
    }

    pub(super) fn matched(&mut self, tables: &Tables<'_>, found: &Match) {
        self.matched.push(Matched {
            rule: tables.policies.screen.name(found.rule).to_owned(),
            action: found.action.name(),
            verdict: sigrelay_firewall::verdict(found),
            test: found.is_test,
            violation: found.reports.is_some(),
            report: found.reports == Some(true),
        });
    }

    pub(super) fn count(&mut self, counter: &'static str, amount: usize) {
        if amount > 0 {
            *self.counted.entry(counter).or_default() += amount;
        }
    }

    pub(super) fn fault(&mut self, fault: Fault) {
        self.count(fault.name(), 1);
    }

    pub(super) fn note(&mut self, event: Event) {
        match event {
            Event::LookedUp(_, routing) => {
                self.count("looked_up", 1);
                self.count("ported", routing.is_some().into());
            }
            Event::Failed(fault) => self.fault(fault),
            Event::Removed(_) | Event::Calling(..) | Event::WithinRate | Event::NoXudt => {}
        }
    }
}
