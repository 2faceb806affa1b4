//! A whole node and its peers, on the simulated clock.

mod aliases;
mod allocation;
mod applications;
mod changeover;
mod chaos;
mod destinations;
mod diversion;
mod firewall;
mod flow;
mod gateways;
mod interconnect;
mod isup;
mod links;
mod neighbour;
mod network;
mod overload;
mod paths;
mod portability;
mod relay;
mod reshape;
mod sccp;
mod segments;
mod servers;
mod suites;
#[path = "../support/mod.rs"]
mod support;
mod transfer;
mod translation;
mod users;
mod variants;
mod verification;
mod volume;
