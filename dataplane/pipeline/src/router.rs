//! MTP's routing function (Q.704 2.3), which every stage that sends something asks.

use std::hint::cold_path;

use sigrelay_counters::Reason;
use sigrelay_tables::{
    Availability, Basis, Choice, Hop, LinksetId, NetworkId, Particular, Routes, Topology,
};
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si, Sls, Variant};
use sigrelay_wire::sccp;

use crate::{Origin, Tables};

#[derive(Clone, Copy)]
pub struct Router<'t> {
    pub(crate) topology: &'t Topology,
    pub(crate) routes: &'t Routes,
    availability: &'t Availability,
}

/// What a route may ask about, besides the label.
#[inline]
fn particular(
    variant: Variant,
    from: Option<LinksetId>,
    msu: &Msu<'_>,
    reads_user_part: bool,
) -> Particular {
    if reads_user_part {
        Particular { from, ..read_user_part(variant, msu) }
    } else {
        Particular { from, ..Particular::default() }
    }
}

#[cold]
fn read_user_part(variant: Variant, msu: &Msu<'_>) -> Particular {
    let cic = match (msu.label.si, msu.data) {
        (Si::ISUP, &[low, high, ..]) => {
            Some(u16::from_le_bytes([low, high]) & variant.highest_circuit())
        }
        // TUP keeps the low four bits of the circuit in the place of the SLS.
        (Si::TUP, &[high, ..]) => Some(u16::from(high) << 4 | u16::from(msu.label.sls.0 & 15)),
        _ => None,
    };
    let called =
        (msu.label.si == Si::SCCP).then(|| sccp::called_address(variant, msu.data)).flatten();
    Particular { from: None, ssn: called.and_then(|address| address.ssn), cic }
}

/// The SLS in another network. ITU's four bits are the low ones of ANSI's eight. The others come
/// from the OPC, so that many senders share all of the links and each keeps its order.
fn sls(variants: [Variant; 2], PointCode(opc): PointCode, Sls(sls): Sls) -> Sls {
    Sls(match variants {
        [from, to] if from == to => sls,
        [_, Variant::Ansi] => ((opc ^ opc >> 4 ^ opc >> 8 ^ opc >> 12) << 4) as u8 | sls & 15,
        _ => sls & 15,
    })
}

impl<'t> Router<'t> {
    pub(crate) fn new(&Tables { topology, routes, availability, .. }: &Tables<'t>) -> Self {
        Self { topology, routes, availability }
    }

    /// Picks the linkset for an MSU that goes on as it is.
    #[inline(always)]
    pub fn route(
        &self,
        network: NetworkId,
        from: Option<LinksetId>,
        msu: &Msu<'_>,
    ) -> Result<Choice, Reason> {
        let (topology, Label { dpc, sls, .. }) = (self.topology, msu.label);
        self.route_by(network, (dpc, sls), move |deep| {
            (msu.label, particular(topology[network].variant, from, msu, deep))
        })
    }

    /// The same for an MSU that was routed to the linkset `old`, and has been taken back.
    pub(crate) fn route_again(&self, old: LinksetId, msu: &Msu<'_>) -> Result<Choice, Reason> {
        let (network, Label { opc, dpc, sls, .. }) = (self.topology[old].network, msu.label);
        let sls = self.topology[network].variant.selecting(sls);
        let choose =
            |hops: &[Hop]| Choice::among(hops, sls, self.availability).map(|choice| choice.linkset);
        self.route(
            network,
            self.routes.destination(network, dpc).and_then(|to| to.likely_sender(opc, old, choose)),
            msu,
        )
    }

    /// `message` is asked for only if the destination has routing keys or routes by origin.
    #[inline(always)]
    pub(crate) fn route_by(
        &self,
        network: NetworkId,
        (dpc, sls): (PointCode, Sls),
        message: impl FnOnce(bool) -> (Label, Particular),
    ) -> Result<Choice, Reason> {
        let Some(destination) = self.routes.destination(network, dpc) else {
            return Err(Reason::NoRoute);
        };
        let Some(hops) = destination.hops_for(message) else { return Err(Reason::NoRoute) };
        let sls = self.topology[network].variant.selecting(sls);
        match Choice::among(hops, sls, self.availability) {
            Some(choice) => Ok(choice),
            None => {
                cold_path();
                Err(Reason::Unavailable)
            }
        }
    }

    /// Like [`Router::route`], but never back to the neighbour that sent it, unless it is for that neighbour.
    #[inline(always)]
    pub(crate) fn route_onward(
        &self,
        from: LinksetId,
        network: NetworkId,
        msu: &Msu<'_>,
    ) -> Result<Choice, Reason> {
        let choice = self.route(network, Some(from), msu)?;
        if choice.is_direct()
            || self.topology[choice.linkset].adjacent != self.topology[from].adjacent
        {
            return Ok(choice);
        }
        self.detour(from, msu).ok_or(Reason::Circular)
    }

    #[cold]
    fn detour(&self, id: LinksetId, msu: &Msu<'_>) -> Option<Choice> {
        let from = &self.topology[id];
        let (label, variant) = (&msu.label, self.topology[from.network].variant);
        let destination = self.routes.destination(from.network, label.dpc)?;
        let hops =
            destination.hops_for(|deep| (*label, particular(variant, Some(id), msu, deep)))?;
        let may_use = |linkset: LinksetId| self.topology[linkset].adjacent != from.adjacent;
        let choice =
            Choice::among_those(hops, variant.selecting(label.sls), self.availability, may_use)?;
        Some(choice.on_basis(Basis::Detour))
    }

    /// The route and the label that an MSU for another node goes on with, which may be an alias.
    pub(crate) fn transit(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
    ) -> Result<(Choice, Label), Reason> {
        let origin = Origin::of(self.topology[from].network, from, msu);
        let Some((network, dpc)) = self.routes.real(origin.network, msu.label.dpc) else {
            return Ok((self.route_onward(from, origin.network, msu)?, msu.label));
        };
        let variants = [origin.network, network].map(|id| self.topology[id].variant);
        // Only a point of the sender's own network can have sent it.
        let is_borrowed = self.routes.real(origin.network, msu.label.opc).is_some();
        let opc = self
            .routes
            .known_in(network, origin.network, msu.label.opc)
            .filter(|_| !is_borrowed)
            .ok_or(Reason::NoAlias)?;
        let sls = match (msu.label.si, msu.data) {
            (Si::ISUP, &[low, high, ..]) => {
                let [ours, theirs] = [origin.network, network].map(|id| self.topology[id].isup);
                let circuits = [ours, theirs]
                    .map(|isup| u16::from_le_bytes([low, high]) & isup.highest_circuit());
                ((ours == Variant::Ansi) == (theirs == Variant::Ansi)
                    && circuits[0] == circuits[1])
                    .then_some(())
                    .ok_or(Reason::Unconvertible)?;
                // Q.704 2.2.4.
                if variants[0] == variants[1] {
                    msu.label.sls
                } else {
                    sls(variants, msu.label.opc, Sls(low))
                }
            }
            // Its label holds a part of its circuit.
            (Si::TUP, _) if variants[0] != variants[1] => return Err(Reason::Unconvertible),
            _ => sls(variants, msu.label.opc, msu.label.sls),
        };
        let message = |deep| {
            (Label { opc, dpc, sls, ..msu.label }, particular(variants[0], Some(from), msu, deep))
        };
        let choice = self.route_by(network, (dpc, sls), message)?;
        Ok((choice, Label { opc, sls, ..self.onward_label(&origin, dpc, choice) }))
    }

    /// The label of a message that this node's SCCP sends by this route.
    #[inline(always)]
    pub fn onward_label(&self, origin: &Origin<'_>, dpc: PointCode, choice: Choice) -> Label {
        let linkset = &self.topology[choice.linkset];
        let Label { opc, si, ni, priority, sls, .. } = origin.label;
        let [ni, priority, sls] = match linkset.network == origin.network {
            true => [ni, priority, sls.0],
            false => self.label_in([origin.network, linkset.network], opc, priority, sls),
        };
        Label { opc: linkset.local, dpc, si, ni, priority, sls: Sls(sls) }
    }

    /// The network indicator, the priority and the SLS in another network.
    #[inline(never)]
    fn label_in(
        &self,
        networks: [NetworkId; 2],
        opc: PointCode,
        priority: u8,
        old: Sls,
    ) -> [u8; 3] {
        let [from, to] = networks.map(|id| &self.topology[id]);
        // Q.704 14.2.2: those bits are spare in the international network, and where they are spare
        // they must not become a priority.
        let is_kept = to.indicator != 0 && (from.has_priorities() || !to.has_priorities());
        [
            to.indicator,
            if is_kept { priority } else { 0 },
            sls([from.variant, to.variant], opc, old).0,
        ]
    }

    /// If a calling party's point code is this node's, the one by which the next node knows it.
    pub fn as_known(&self, code: Option<PointCode>, choice: Choice) -> Option<PointCode> {
        let linkset = &self.topology[choice.linkset];
        (code? == self.topology[linkset.network].point_code).then_some(linkset.local)
    }
}
