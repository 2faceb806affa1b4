//! The MSUs that this node's management makes, and their routing.

use sigrelay_counters::Fault;
use sigrelay_pipeline::Command;
use sigrelay_tables::{Choice, FlowControl, LinksetId, NetworkId, Particular};
use sigrelay_wire::mtp3::{Label, PointCode, Signal};

use crate::context::Context;

pub(super) fn between(
    cx: &Context,
    network: NetworkId,
    [opc, dpc]: [PointCode; 2],
    signal: &Signal,
) -> (Label, Vec<u8>) {
    let network = &cx.topology[network];
    let (mut label, data) = signal.emit(network.variant, network.indicator, opc, dpc);
    // Q.704 2.3.5.
    if network.flow_control == FlowControl::Priorities {
        label.priority = 3;
    }
    (label, data)
}

pub(super) fn to_neighbour(cx: &Context, to: LinksetId, signal: &Signal) -> (Label, Vec<u8>) {
    let linkset = &cx.topology[to];
    between(cx, linkset.network, [linkset.local, linkset.adjacent], signal)
}

/// Sends an MSU as any other is routed, from the point code that its linkset knows us by.
pub(crate) fn originate(
    cx: &mut Context,
    network: NetworkId,
    label: Label,
    particular: Particular,
    data: Vec<u8>,
) {
    let (topology, destination) =
        (&cx.topology, cx.destinations.routes().destination(network, label.dpc));
    let hops = destination.and_then(|to| to.hops_for(|_| (label, particular))).unwrap_or_default();
    let may_use = |linkset: LinksetId| !label.si.is_mtp() || topology[linkset].protocol.is_m2pa();
    let Some(Choice { linkset, share, .. }) =
        Choice::among_those(hops, label.sls, cx.destinations.availability(), may_use)
    else {
        return cx.count(Fault::ManagementUnsent);
    };
    let label = Label { opc: topology[linkset].local, ..label };
    cx.commands.push_back((Command::Originate { linkset, share, label }, data));
}
