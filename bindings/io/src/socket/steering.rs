//! The kernel gives every raw socket a copy of every SCTP packet. A filter on each keeps those of
//! its own worker, and leaves other programs' ports alone.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use libc::{
    BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET, BPF_W,
};
use socket2::SockFilter;

use crate::Flow;

/// Keeps a filter within the kernel's limits. The first worker receives for any further links.
const MOST_TESTS: usize = 256;

pub(super) const DROP_ALL: [SockFilter; 1] = [SockFilter::new(BPF_RET as u16, 0, 0, 0)];

pub(super) fn filter(local: IpAddr, flows: &[Flow], queue: usize) -> Vec<SockFilter> {
    let flows = flows.iter().filter(|flow| flow.local.ip() == local);
    let own_ports: BTreeSet<u16> = flows.clone().map(|flow| flow.local.port()).collect();
    let steered: BTreeMap<u32, usize> = flows
        .filter(|flow| flow.queue != 0)
        .filter_map(|flow| {
            Some((u32::from(flow.remote_port?) << 16 | u32::from(flow.local.port()), flow.queue))
        })
        .collect();

    let step = |code: u32, operand: u32| SockFilter::new(code as u16, 0, 0, operand);
    let verdict = |keep: bool| step(BPF_RET, if keep { u32::MAX } else { 0 });
    let if_equal = |value: u32, keep: bool| {
        [SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, value), verdict(keep)]
    };
    // The index register finds the SCTP header: after IPv4's, and at the start for IPv6.
    let skip = if local.is_ipv4() { BPF_B | BPF_MSH } else { BPF_W | BPF_IMM };
    let mut program = vec![step(BPF_LDX | skip, 0), step(BPF_LD | BPF_W | BPF_IND, 0)];
    for (&ports, &owner) in steered.iter().take(MOST_TESTS) {
        program.extend(if_equal(ports, owner == queue));
    }
    if queue == 0 && own_ports.len() <= MOST_TESTS {
        program.push(step(BPF_LD | BPF_H | BPF_IND, 2));
        program.extend(own_ports.iter().flat_map(|&port| if_equal(port.into(), true)));
    }
    program.push(verdict(queue == 0 && own_ports.len() > MOST_TESTS));
    program
}
