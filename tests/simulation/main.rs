//! A whole node and its peers, on the simulated clock.

mod allocation;
mod chaos;
mod destinations;
mod network;
mod relay;
mod sccp;
mod servers;
#[path = "../support/mod.rs"]
mod support;
mod volume;
