//! What the stages report, in words.

use std::fmt;

use schemars::JsonSchema;
use serde::Serialize;
use sigrelay_counters::{Fault, Outcome, Reason};
use sigrelay_firewall::Decoded;
use sigrelay_pipeline::{Context, Event, Match, Payload, Tables, Verdict};
use sigrelay_tables::screen::{Action, Field, Fields};
use sigrelay_tables::{Choice, Found, LinksetId, Network, Selection, Target};
use sigrelay_wire::Digits;
use sigrelay_wire::isup::parameter;
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si};
use sigrelay_wire::sccp::{self, Nature, Party, RouteOn, Ssn, Unitdata};

#[derive(Serialize, JsonSchema)]
struct Step {
    stage: &'static str,
    text: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Explanation {
    steps: Vec<Step>,
    outcome: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    linkset: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    to_dpc: Option<u32>,
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines = self.steps.iter().map(|Step { stage, text }| {
            format!("{stage:12}{}", text.replace('\n', "\n              "))
        });
        f.write_str(&Vec::from_iter(lines).join("\n"))
    }
}

pub fn describe(outcome: Outcome, linkset: Option<&str>, rule: Option<&str>) -> String {
    let reason = outcome.reason().map(|reason| format!(": {}", reason.name()));
    let (linkset, rule) =
        (linkset.map(|name| format!(" to {name}")), rule.map(|name| format!(" (rule {name})")));
    [Some(outcome.name().to_owned()), linkset, reason, rule].into_iter().flatten().collect()
}

pub(super) struct Steps<'t> {
    tables: &'t Tables<'t>,
    steps: Vec<Step>,
    rule: Option<u32>,
    from: LinksetId,
    onward: Option<(LinksetId, PointCode)>,
}

impl<'t> Steps<'t> {
    pub(super) fn new(tables: &'t Tables<'t>, from: LinksetId) -> Self {
        Self { tables, steps: Vec::new(), rule: None, from, onward: None }
    }

    pub(super) fn add(&mut self, stage: &'static str, text: String) {
        self.steps.push(Step { stage, text });
    }

    pub(super) fn message(
        &mut self,
        stage: &'static str,
        on: LinksetId,
        Msu { label, data }: &Msu<'_>,
    ) {
        let topology = self.tables.topology;
        let (name, variant) = (&topology[on].name, topology[topology[on].network].variant);
        let [opc, dpc] = [label.opc, label.dpc].map(|code| variant.show(code));
        let head =
            format!("on {name}: OPC {opc}, DPC {dpc}, SI {}, SLS {}", label.si.0, label.sls.0);
        let inside = match label.si {
            Si::SCCP => sccp::describe(variant, data),
            _ if stage == "sent" && !data.is_empty() => {
                vec![data.iter().map(|octet| format!("{octet:02x}")).collect()]
            }
            _ => Vec::new(),
        };
        self.add(stage, [vec![head], inside].concat().join("\n"));
    }

    /// What the linkset's rules can see inside the message.
    pub(super) fn fields(&mut self, from: LinksetId, msu: &Msu<'_>) {
        let inside = Fields::TCAP | Fields::ISUP | Fields::MANAGEMENT | Field::CallingOwner;
        let lines = Decoded::of(self.tables, from, msu).lines(inside.iter());
        if self.tables.policies.screen.gate(from).wants.meets(inside) && !lines.is_empty() {
            self.add("read", lines.join("\n"));
        }
    }

    /// Says so if the message is for an alias.
    pub(super) fn alias(&mut self, dpc: PointCode) {
        let (topology, own) = (self.tables.topology, self.tables.topology[self.from].network);
        if let Some((network, code)) = self.tables.routes.real(own, dpc) {
            let (alias, Network { name, variant, indicator, .. }) =
                (topology[own].variant.show(dpc), &topology[network]);
            self.add(
                "alias",
                format!(
                    "{alias} is {} in {name}, whose network indicator is {indicator}",
                    variant.show(code)
                ),
            );
        }
    }

    pub(super) fn routed(&mut self, choice: Choice, [opc, dpc]: [PointCode; 2]) {
        if self.onward.replace((choice.linkset, dpc)) == Some((choice.linkset, dpc)) {
            return;
        }
        let linkset = &self.tables.topology[choice.linkset];
        let Some(destination) = self.tables.routes.destination(linkset.network, dpc) else {
            return;
        };
        let source = destination.source_for(opc, Some(self.from));
        let sets = destination.sets_by_source().filter(|&(its, _)| its == source);
        let priority = sets
            .flat_map(|(_, hops)| hops)
            .find(|hop| hop.linkset == choice.linkset)
            .map_or(0, |hop| hop.priority);
        let origin = source.map(|source| {
            format!(", by origin ({})", source.describe(self.tables.topology, linkset.network))
        });
        let codes = self.tables.topology[linkset.network].variant.show(destination.codes);
        self.add(
            "route",
            format!(
                "to {codes} via {}, with priority {priority}{}",
                linkset.name,
                origin.unwrap_or_default()
            ),
        );
    }

    fn selection(&self, Selection { from, opc, calling, operation }: &Selection) -> String {
        let names = Vec::from_iter(from.iter().map(|&id| &*self.tables.topology[id].name));
        let conditions = [
            (from.is_empty(), &*format!("linkset ({})", names.join(", "))),
            (opc.is_empty(), "OPC"),
            (calling.is_empty(), "calling address"),
            (operation.is_empty(), "MAP operation"),
        ];
        let used = conditions.iter().filter(|(is_free, _)| !is_free).map(|&(_, name)| name);
        format!(", in the table chosen by {}", Vec::from_iter(used).join(" and "))
    }

    pub(super) fn finish(mut self, outcome: Outcome) -> Explanation {
        let linkset = self.onward.map(|(id, _)| self.tables.topology[id].name.clone());
        let rule = self.rule.map(|rule| self.tables.policies.screen.name(rule).to_owned());
        let meaning = outcome.reason().map(|reason| format!("\n{}", reason.meaning()));
        self.add(
            "outcome",
            describe(outcome, linkset.as_deref(), rule.as_deref()) + &meaning.unwrap_or_default(),
        );
        let (reason, to_dpc) =
            (outcome.reason().map(Reason::name), self.onward.map(|(_, dpc)| dpc.0));
        Explanation { steps: self.steps, outcome: outcome.name(), reason, rule, linkset, to_dpc }
    }
}

impl Context for Steps<'_> {
    fn send(&mut self, choice: Choice, label: &Label, payload: impl Payload) {
        let data = &mut vec![0; payload.length()];
        payload.write(data);
        self.routed(choice, [label.opc, label.dpc]);
        self.message("sent", choice.linkset, &Msu { label: *label, data });
    }

    fn deliver(
        &mut self,
        label: &Label,
        message: &Unitdata<'_>,
        _manages: bool,
    ) -> Result<Outcome, Reason> {
        let Ssn(ssn) = message.called.ssn.unwrap_or(Ssn::UNKNOWN);
        self.add(
            "delivered",
            format!("to local subsystem {ssn}\ncalled: {}", Party::of(&message.called, label.dpc)),
        );
        Ok(Outcome::Consumed)
    }

    fn note(&mut self, event: Event) {
        match event {
            Event::LookedUp(number, None) => self.add("port", format!("{number} is not ported")),
            Event::LookedUp(number, Some(routing)) => {
                self.add("port", format!("{number} has routing number {routing}"))
            }
            Event::Removed(code) => {
                let name = parameter::NAMES
                    .iter()
                    .find(|(its, _)| *its == code)
                    .map(|(_, name)| format!(" ({name})"));
                self.add(
                    "profile",
                    format!("removes parameter {code}{}", name.unwrap_or_default()),
                );
            }
            Event::Calling(nature, digits) => {
                self.add("calling", format!("its global title becomes {digits} ({nature})"))
            }
            Event::WithinRate => self.add("rate", "counts towards the linkset's max_rate".into()),
            Event::NoXudt => {
                self.add("linkset", "takes no XUDT, so it leaves as a UDT if it fits one".into())
            }
            // With no node behind the stages, no call has room.
            Event::Failed(Fault::Untimed) => {
                self.add("profile", "starts the early ACM timer".into())
            }
            Event::Failed(fault) => self.add("fault", fault.meaning().into()),
        }
    }

    fn next_lane(&mut self, _to: LinksetId) -> Option<u8> {
        self.add("linkset", "shares class 0 among its links in turn, whatever the SLS".into());
        None
    }

    fn translated(&mut self, nature: Nature, digits: Digits, found: Option<Found<'_>>) {
        let result =
            found.map_or("has no translation".into(), |Found { result, length, selection }| {
                let prefix = digits.prefix(length);
                let prefix = if prefix.is_empty() { "*".into() } else { prefix.to_string() };
                let table = selection.map(|selection| self.selection(selection));
                let new = result.rewrite.as_ref().and_then(|rewrite| rewrite.apply(nature, digits));
                let new = new.map(|(nature, digits)| format!("\nit becomes {digits} ({nature})"));
                format!(
                    "matches prefix {prefix}{}{}",
                    table.unwrap_or_default(),
                    new.unwrap_or_default()
                )
            });
        self.add("translate", format!("{digits} ({nature}) {result}"));
    }

    fn tried(&mut self, target: &Target, result: Result<Option<Choice>, Reason>) {
        let network = &self.tables.topology[target.network];
        let ssn = target.ssn.map(|ssn| format!(", SSN {}", ssn.0)).unwrap_or_default();
        let route_on = if target.route_on == RouteOn::Ssn { "SSN" } else { "GT" };
        let result =
            result.map_or_else(Reason::name, |choice| choice.map_or("this node", |_| "available"));
        self.add(
            "target",
            format!(
                "{} in {}{ssn}, route on {route_on}: {result}",
                network.variant.show(target.point_code),
                network.name
            ),
        );
    }

    fn matched(&mut self, _from: LinksetId, _msu: &Msu<'_>, found: &Match) {
        self.rule = found.decides().then_some(found.rule).or(self.rule);
        let verdict = match (found.verdict, found.action) {
            (Verdict::Drop(Reason::Unreadable), _) => "needs a field that cannot be decoded".into(),
            (Verdict::Drop(_), _) => "discards it".into(),
            (Verdict::Return(cause), _) => format!("returns it with cause {}", cause.0),
            (Verdict::Redirect(_), _) => "redirects it".into(),
            (Verdict::Pass, Action::Allow) => "allows it".into(),
            (Verdict::Pass, Action::Copy) => "copies it".into(),
            (Verdict::Pass, Action::Count) => "counts it".into(),
            (Verdict::Pass, _) => "reports it".into(),
        };
        let test = if found.is_test { ", in test only" } else { "" };
        self.add(
            "screen",
            format!("rule {} {verdict}{test}", self.tables.policies.screen.name(found.rule)),
        );
    }

    fn capture(&mut self, _from: LinksetId, _msu: &Msu<'_>) {
        self.add("copied", "to the capture file".into());
    }

    fn copy(&mut self, choice: Choice, label: &Label, _data: &[u8]) {
        let linkset = &self.tables.topology[choice.linkset];
        self.add(
            "copied",
            format!(
                "to {} via {}",
                self.tables.topology[linkset.network].variant.show(label.dpc),
                linkset.name
            ),
        );
    }

    fn uncopied(&mut self) {
        self.add("copied", "not at all: the copy has no route".into());
    }
}
