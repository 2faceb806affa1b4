//! The indications that wait for the programs that are users of this node's SCCP.

use std::collections::BTreeSet;

use sigrelay_tables::Host;
use sigrelay_wire::sccp::{ReleaseCause, Ssn};

use crate::context::Context;
use crate::sccp::{ConnectionId, Ending, Indication, Sccp, SubsystemId};

/// The subsystem that a program asks for. The error is a sentence for its operator.
pub(crate) fn subsystem(
    cx: &Context,
    sccp: &Sccp,
    network: &str,
    ssn: Ssn,
) -> Result<SubsystemId, String> {
    let id = cx.topology.each_network().find(|(_, one)| one.name == network);
    let id = id.ok_or_else(|| format!("no network is called {network:?}"))?.0;
    let found = sccp.subsystems().own(id, ssn).filter(|&id| cx.subsystem(id).host == Host::Program);
    found.ok_or_else(|| {
        format!(
            "network {network} has no subsystem {} for a program\n  \
             help: add a [[subsystem]] with only its network and ssn",
            ssn.0
        )
    })
}

#[derive(Default)]
pub(crate) struct Programs {
    waiting: Vec<(SubsystemId, Indication)>,
    /// The connections whose data a program has refused since nothing last waited.
    broken: BTreeSet<(SubsystemId, ConnectionId)>,
}

impl Programs {
    pub(crate) fn push(&mut self, to: SubsystemId, indication: Indication) {
        self.waiting.push((to, indication));
    }

    /// A program has gone, and has not read these.
    pub(crate) fn lose(
        &mut self,
        cx: &mut Context,
        sccp: &mut Sccp,
        user: SubsystemId,
        unread: impl Iterator<Item = Indication>,
    ) {
        let waiting =
            self.waiting.extract_if(.., |(to, _)| *to == user).map(|(_, indication)| indication);
        unread.chain(waiting).for_each(|indication| sccp.take_back(cx, user, indication, false));
        sccp.on_user_gone(cx, user);
    }

    /// Offers `take` each indication. `take` returns those that it has no room for. Returns whether
    /// there were any.
    pub(crate) fn offer(
        &mut self,
        cx: &mut Context,
        sccp: &mut Sccp,
        take: &mut impl FnMut(SubsystemId, Indication) -> Option<Indication>,
    ) -> bool {
        if self.waiting.is_empty() {
            self.broken.clear();
            return false;
        }
        for (to, mut indication) in self.waiting.drain(..) {
            let refused = match &mut indication {
                Indication::Data { connection, .. } if self.broken.contains(&(to, *connection)) => {
                    Some(indication)
                }
                Indication::Disconnect { connection, cause, .. }
                    if self.broken.contains(&(to, *connection)) =>
                {
                    *cause = Ending::Released(ReleaseCause::SUBSYSTEM_CONGESTION);
                    take(to, indication)
                }
                _ => take(to, indication),
            };
            if let Some(Indication::Data { connection, .. }) = refused {
                self.broken.insert((to, connection));
            }
            refused.into_iter().for_each(|refused| sccp.take_back(cx, to, refused, true));
        }
        true
    }
}
