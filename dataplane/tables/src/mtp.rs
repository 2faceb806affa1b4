//! The settings of MTP: for a link, for a linkset, and for a network.

use std::time::Duration;

/// Which proving period this end asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Proving {
    /// The emergency one while the linkset has no link in service (Q.704 12.2.4.2).
    #[default]
    Auto,
    Normal,
    Emergency,
}

/// An M2PA link's own settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Level2 {
    /// The signalling link code.
    pub slc: u8,
    pub proving: Proving,
    /// Whether it sends Busy when its worker cannot read it.
    pub sends_busy: bool,
    pub timers: sigrelay_m2pa::Timers,
}

impl Default for Level2 {
    fn default() -> Self {
        Self { slc: 0, proving: Proving::Auto, sends_busy: true, timers: Default::default() }
    }
}

/// What the far end of an M2PA linkset expects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adjacency {
    /// XCO, and not COO.
    pub extended_changeover: bool,
    /// Whether it takes part in MTP restart.
    pub restart: bool,
    pub link_test: bool,
}

/// The forms of transfer control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlowControl {
    /// Q.704 13.6.
    International,
    /// Q.704 13.8.
    Levels,
    /// Q.704 13.7 and 13.9.
    Priorities,
}

macro_rules! timers {
    ($($(#[$about:meta])* $name:ident = $default:literal in $range:expr,)*) => {
        /// Q.704 16.8 and Q.707 5.5.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct Level3Timers { $($(#[$about])* pub $name: Duration,)* }

        impl Default for Level3Timers {
            fn default() -> Self {
                Self { $($name: Duration::from_millis($default),)* }
            }
        }

        impl Level3Timers {
            /// Each timer, with its name and the standard's range in milliseconds.
            pub fn each(
                &mut self,
            ) -> impl Iterator<Item = (&'static str, std::ops::RangeInclusive<u64>, &mut Duration)> {
                [$((stringify!($name), $range, &mut self.$name),)*].into_iter()
            }
        }
    };
}

timers! {
    /// Time-controlled changeover.
    t1 = 800 in 500..=1200,
    /// Waiting for a changeover acknowledgement.
    t2 = 750 in 700..=2000,
    /// Time-controlled changeback.
    t3 = 800 in 500..=1200,
    /// Waiting for a changeback acknowledgement, the first time.
    t4 = 800 in 500..=1200,
    /// The same, the second time.
    t5 = 800 in 500..=1200,
    /// Controlled rerouting.
    t6 = 800 in 500..=1200,
    /// Between answers of transfer prohibited.
    t8 = 1000 in 800..=1200,
    /// Between route set tests.
    t10 = 31_000 in 30_000..=60_000,
    /// Until the loss of a normal route makes a destination restricted.
    t11 = 60_000 in 30_000..=90_000,
    /// Waiting for an uninhibit acknowledgement.
    t12 = 1200 in 800..=1500,
    /// Waiting for a forced uninhibit.
    t13 = 1200 in 800..=1500,
    /// Waiting for an inhibit acknowledgement.
    t14 = 2500 in 2000..=3000,
    /// Until the route set congestion test.
    t15 = 2500 in 2000..=3000,
    /// Waiting for that test's answer.
    t16 = 1700 in 1400..=2000,
    /// Before a failed link is started again.
    t17 = 1000 in 800..=1500,
    /// The first phase of this node's restart. The standard asks only that it end before T20.
    t18 = 5000 in 100..=58_000,
    /// Between answers to an unexpected TRA.
    t19 = 68_000 in 67_000..=69_000,
    /// The whole of this node's restart.
    t20 = 60_000 in 59_000..=61_000,
    /// The restart of a neighbour.
    t21 = 64_000 in 63_000..=65_000,
    /// Between local inhibit tests.
    t22 = 240_000 in 180_000..=360_000,
    /// Between remote inhibit tests.
    t23 = 240_000 in 180_000..=360_000,
    /// Waiting for the answer to a link test.
    test_t1 = 6000 in 4000..=12_000,
    /// Between link tests.
    test_t2 = 60_000 in 30_000..=90_000,
    /// After a linkset's changeover, for what it has carried to get ahead. Q.704 has no such wait.
    drain = 800 in 0..=1200,
}
