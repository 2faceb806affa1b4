//! Steers a linkset's traffic among its links, with changeback (Q.704 6). Traffic leaves a link that
//! is still available only when the far end has received all that was sent on it.

use std::collections::BTreeMap;

use sigrelay_pipeline::Command;
use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_wire::mtp3::{LinkSignal, Variant};

use super::Timer;
use super::lanes::Lanes;
use super::links::{Level3, Links, Review, seat, send_about, timers_of};
use crate::context::Context;

/// A changeback declaration that awaits its answer.
#[derive(Clone, Copy)]
struct Declaration {
    to: LinkId,
    code: u8,
    repeated: bool,
}

#[derive(Default)]
pub(super) struct Steering {
    lanes: BTreeMap<LinksetId, Lanes>,
    last_codes: BTreeMap<LinksetId, u8>,
    /// By the link that traffic is leaving.
    declared: BTreeMap<LinkId, Declaration>,
}

impl Steering {
    pub(super) fn has_lanes(&self, cx: &Context, link: LinkId) -> bool {
        let (linkset, member) = seat(cx, link);
        self.lanes.get(&linkset).is_some_and(|lanes| lanes.has(member))
    }

    /// Nothing that was sent on this link can be overtaken any more.
    pub(super) fn vacate(&mut self, cx: &Context, link: LinkId) {
        let (linkset, member) = seat(cx, link);
        self.lanes.entry(linkset).or_default().vacate(member);
    }

    /// Tells a linkset's worker which link has which lane, and declares the changebacks that this
    /// needs. `turns` is whether the linkset has just opened or closed.
    pub(super) fn steer(
        &mut self,
        cx: &mut Context,
        links: &Links,
        (id, retrieve): Review,
        turns: bool,
    ) {
        let (topology, available) =
            (cx.topology.clone(), links.members(cx, id, Level3::is_available));
        let (members, open, lanes) =
            (&topology[id].links, links.is_open(id), self.lanes.entry(id).or_default());
        if open {
            lanes.share(available, members.len())
        } else {
            *lanes = Lanes::default()
        }
        let (changed, closing) = lanes.settle();
        if changed || turns || retrieve.is_some() {
            let table = if open { lanes.table().to_vec() } else { Vec::new() };
            cx.commands.push_back((Command::Steer { linkset: id, retrieve }, table));
        }
        for (member, &link) in members.iter().enumerate() {
            let to = self.lanes[&id].leaving(member).filter(|_| available.contains(member));
            if to.is_none() || closing.contains(member) {
                self.declared.remove(&link);
                cx.timers.stop(Timer::Changeback(link));
            }
            if let Some(to) = to.filter(|_| !self.declared.contains_key(&link)) {
                self.declare(cx, id, link, members[usize::from(to)]);
            }
        }
    }

    /// Japan has four codes. With none free, the next answer frees one.
    fn declare(&mut self, cx: &mut Context, id: LinksetId, from: LinkId, to: LinkId) {
        let (last, mask) = (
            self.last_codes.entry(id).or_default(),
            if cx.network_of(id).variant == Variant::Japan { 3 } else { 255 },
        );
        let is_free = |&code: &u8| {
            cx.topology[id]
                .links
                .iter()
                .filter_map(|link| self.declared.get(link))
                .all(|out| out.code != code)
        };
        let Some(code) = (1..=17).map(|step| last.wrapping_add(step) & mask).find(is_free) else {
            return;
        };
        *last = code;
        self.declared.insert(from, Declaration { to, code, repeated: false });
        send_about(cx, to, from, LinkSignal::ChangebackDeclaration(code));
        cx.start(Timer::Changeback(from), timers_of(cx, from).t4);
    }

    /// Q.704 6.5.1: an answer to no declaration is ignored.
    pub(super) fn on_answer(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        about: LinkId,
        code: u8,
    ) {
        let mut members = cx.topology[seat(cx, about).0].links.iter().copied();
        if let Some(from) = members.find(|link| {
            self.declared.get(link).is_some_and(|out| (out.to, out.code) == (about, code))
        }) {
            self.complete(cx, links, from);
        }
    }

    /// Q.704 6.5.3.
    pub(super) fn on_timeout(&mut self, cx: &mut Context, links: &mut Links, from: LinkId) {
        let Some(out) = self.declared.get_mut(&from).filter(|out| !out.repeated) else {
            tracing::warn!(
                "link {}: the changeback declaration is not answered",
                cx.topology[from].name
            );
            return self.complete(cx, links, from);
        };
        out.repeated = true;
        send_about(cx, out.to, from, LinkSignal::ChangebackDeclaration(out.code));
        cx.start(Timer::Changeback(from), timers_of(cx, from).t5);
    }

    fn complete(&mut self, cx: &mut Context, links: &mut Links, from: LinkId) {
        cx.changes.count(from, "changebacks");
        self.vacate(cx, from);
        links.review(seat(cx, from).0);
    }
}
