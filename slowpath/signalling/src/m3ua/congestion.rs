//! SCON (RFC 4666 3.4.4): tells the senders to a congested destination, and again when that ends.

use std::collections::BTreeMap;
use std::time::Duration;

use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{Kind, tag};
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sua;

use super::Timer;
use super::outbox::{Outbox, Recipient};
use super::server::Servers;
use crate::context::Context;

/// A sender that goes on sending is told again after this long.
const REPEAT: Duration = Duration::from_millis(500);
/// How often congested destinations are looked at for abatement.
const REVIEW: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Senders {
    /// The level that each sender was last told for a destination, and when.
    told: BTreeMap<(LinkId, LinksetId, PointCode), (u8, Time)>,
}

impl Senders {
    /// Sends SCON, and again when the level changes.
    pub(super) fn tell(
        &mut self,
        cx: &mut Context,
        out: &mut Outbox,
        to: Recipient,
        dpc: PointCode,
        level: u8,
    ) {
        let scon = to.begin(cx, Kind::Scon).number(tag::AFFECTED, dpc.0);
        let tag = if cx.topology[to.link].protocol.is_sua() {
            sua::tag::CONGESTION
        } else {
            tag::CONGESTION
        };
        out.send(cx, to.link, scon.number(tag, level.into()));
        if level == 0 {
            self.told.remove(&(to.link, to.linkset, dpc));
        } else {
            self.told.insert((to.link, to.linkset, dpc), (level, cx.now));
            self.watch(cx);
        }
    }

    fn watch(&self, cx: &mut Context) {
        if !self.told.is_empty() && !cx.timers.has(Timer::Congestion) {
            cx.start(Timer::Congestion, REVIEW);
        }
    }

    pub(super) fn on_congested(
        &mut self,
        cx: &mut Context,
        out: &mut Outbox,
        to: Recipient,
        dpc: PointCode,
        level: u8,
    ) {
        match self.told.get(&(to.link, to.linkset, dpc)) {
            Some(&(known, when)) if known >= level && cx.now - when < REPEAT => return,
            Some(_) => {}
            None => {
                let shown = cx.network_of(to.linkset).variant.show(dpc);
                cx.complain(to.link, format_args!("its traffic to {shown} meets congestion"));
            }
        }
        self.tell(cx, out, to, dpc, level);
    }

    pub(super) fn review(
        &mut self,
        cx: &mut Context,
        out: &mut Outbox,
        servers: &Servers,
        is_up: impl Fn(LinkId) -> bool,
    ) {
        self.told.retain(|&(link, ..), _| is_up(link));
        for ((link, from, dpc), (told, _)) in self.told.clone() {
            let level = cx.destinations.congestion_from(cx.now, from, dpc);
            if level != told {
                let to = servers.recipient(cx, link, from);
                self.tell(cx, out, to, dpc, level);
            }
        }
        self.watch(cx);
    }
}
