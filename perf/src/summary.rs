//! What a run has shown, as text and as JSON.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// In microseconds, from when an MSU was due to be sent.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Latency {
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

/// What became of a capture's MSUs. The node may rightly drop or change them, so none of this is a fault.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Playback {
    /// In one pass.
    pub msus: u64,
    /// What the file holds besides, by the reason why it is not sent.
    pub passed_over: BTreeMap<String, u64>,
    /// Sent, and not seen again with the same user data.
    pub absent: u64,
    /// Came from the node, with user data that no absent MSU has.
    pub other: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    pub sent: u64,
    /// Arrived once, whole and in order.
    pub received: u64,
    /// Sent to be discarded.
    pub blocked: u64,
    /// Sent to be discarded, and arrived.
    pub leaked: u64,
    pub lost: u64,
    pub duplicated: u64,
    pub reordered: u64,
    pub corrupted: u64,
    /// How often the node has signalled congestion. The generator does not slow down for it.
    #[serde(default)]
    pub congestion_notices: u64,
    /// Due at the set rate, and still unsent at the end.
    #[serde(default)]
    pub held_back: u64,
    /// Whether an MSU could not be sent until the timeout after it was due.
    #[serde(default)]
    pub fell_behind: bool,
    /// From the last MSU sent to the last received.
    #[serde(default)]
    pub drain_seconds: f64,
    /// Whether the node stopped taking traffic before the run was over.
    pub cut_short: bool,
    /// From the first MSU sent to the last received.
    pub seconds: f64,
    /// Of that, the time in which the generator had work.
    pub busy_seconds: f64,
    /// MSUs received a second.
    pub rate: f64,
    pub mean_octets: f64,
    /// From the service information octet on: of those sent and not to be discarded, and of those received.
    pub sent_octets: u64,
    pub received_octets: u64,
    /// SCTP packets of new data sent, and their length in all.
    pub packets: u64,
    pub packet_octets: u64,
    pub latency_us: Latency,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub capture: Option<Playback>,
}

impl Summary {
    pub fn is_clean(&self) -> bool {
        self.sent > 0
            && !(self.cut_short || self.fell_behind)
            && (self.received + self.blocked == self.sent || self.capture.is_some())
            && self.leaked + self.duplicated + self.corrupted == 0
    }

    fn write_playback(&self, playback: &Playback, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sent, received, seconds, rate, mean_octets, corrupted, .. } = self;
        let Playback { msus, passed_over, absent, other } = playback;
        writeln!(f, "capture   {msus} MSUs, played {:.1} times", *sent as f64 / *msus as f64)?;
        for (why, count) in passed_over {
            writeln!(f, "          {count} passed over: {why}")?;
        }
        let offered = *sent as f64 / seconds.max(1e-9);
        writeln!(
            f,
            "sent      {sent} MSUs of {mean_octets:.0} octets on average: {offered:.0} MSU/s"
        )?;
        writeln!(
            f,
            "received  {received} with the same user data, in {seconds:.2} s: {rate:.0} MSU/s"
        )?;
        writeln!(f, "absent    {absent}: dropped, changed, answered, or sent to no peer of ours")?;
        writeln!(f, "other     {other} came that were not sent: changed, answers, or duplicates")?;
        if *corrupted > 0 {
            writeln!(f, "faults    {corrupted} messages from the node could not be read")?;
        }
        if received + other == 0 {
            writeln!(f, "          nothing came out: see the node's counters, or try --relabel")?;
        }
        Ok(())
    }

    fn write_counts(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            sent, received, blocked, leaked, lost, duplicated, reordered, corrupted, ..
        } = self;
        writeln!(
            f,
            "sent      {sent} MSUs of {:.0} octets on average, {blocked} of them to be discarded",
            self.mean_octets
        )?;
        writeln!(f, "received  {received} in {:.2} s: {:.0} MSU/s", self.seconds, self.rate)?;
        writeln!(
            f,
            "faults    {lost} lost, {duplicated} duplicated, {reordered} reordered, {corrupted} corrupted, {leaked} leaked"
        )
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.capture {
            Some(playback) => self.write_playback(playback, f)?,
            None => self.write_counts(f)?,
        }
        let Latency { p50, p99, p999, max } = self.latency_us;
        if self.congestion_notices > 0 {
            writeln!(
                f,
                "          the node signalled congestion {} times",
                self.congestion_notices
            )?;
        }
        if self.fell_behind || self.held_back > self.sent / 20 {
            writeln!(
                f,
                "          the node did not keep up: {} more were never sent",
                self.held_back
            )?;
        }
        if self.cut_short {
            writeln!(f, "          the node stopped taking traffic before the run was over")?;
        }
        write!(
            f,
            "latency   median {p50:.0} µs, 99% {p99:.0} µs, 99.9% {p999:.0} µs, worst {max:.0} µs"
        )
    }
}
