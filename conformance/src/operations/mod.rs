//! Tests 7 to 10 of TEC 58121, in which the tester is the network management system.
//!
//! The guide leaves the interface to the vendor, so these run only against our own gateway: on the
//! real clock and on loopback, with two more gateways as its neighbours and the generator as its
//! traffic.

mod accounting;
mod centre;
mod faults;
mod performance;
mod security;

pub(crate) use centre::Centre;

use crate::{Body, Test};

pub(crate) fn tests() -> [Test; 4] {
    let test = |id, title: &str, steps| Test::new(id, title, Body::Operations(steps));
    [
        test("7", "Fault and configuration management", faults::test),
        test("8", "Accounting management", accounting::test),
        test("9", "Performance management", performance::test),
        test("10", "Security management", security::test),
    ]
}
