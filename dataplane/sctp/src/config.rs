//! Who an association joins, and its timers and limits.

use std::net::IpAddr;
use std::time::Duration;

/// The most addresses at either end.
pub const MAX_PATHS: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// One to [`MAX_PATHS`] addresses, with at least one of each family that `remote` has.
    pub local: Vec<IpAddr>,
    pub local_port: u16,
    /// One to [`MAX_PATHS`] addresses, the primary first. Others that the peer lists are not used.
    pub remote: Vec<IpAddr>,
    /// `None` accepts any port.
    pub remote_port: Option<u16>,
    /// Where SCTP runs over UDP, the port to try first. Later packets follow the peer's.
    pub udp_port: Option<u16>,
    /// Whether this end opens the association, and opens it again whenever it ends.
    pub connect: bool,
    /// The largest IP packet; at least 576.
    pub mtu: usize,
    pub tuning: Tuning,
}

impl Config {
    /// The other end of the same association, if its port is known.
    pub fn far_end(&self) -> Option<Self> {
        Some(Self {
            local: self.remote.clone(),
            local_port: self.remote_port?,
            remote: self.local.clone(),
            remote_port: Some(self.local_port),
            connect: !self.connect,
            ..self.clone()
        })
    }

    /// What IP and UDP add to a packet, on the path where that is most.
    pub(crate) fn overhead(&self) -> usize {
        let ip = if self.remote.iter().any(IpAddr::is_ipv6) { 40 } else { 20 };
        ip + if self.udp_port.is_some() { 8 } else { 0 }
    }

    /// The largest SCTP packet that fits an IP packet of `mtu` octets.
    pub(crate) fn packet_limit(&self, mtu: usize) -> usize {
        (mtu - self.overhead()) & !3
    }
}

/// The defaults suit signalling; those of RFC 9260 16 are given beside them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tuning {
    /// RTO.Initial (1 s).
    pub rto_initial: Duration,
    /// RTO.Min (1 s). Up to 250 ms of it are also kept as a margin above the round trip, for the
    /// peer's SACK delay.
    pub rto_min: Duration,
    /// RTO.Max (60 s).
    pub rto_max: Duration,
    /// HB.interval (30 s).
    pub heartbeat_interval: Duration,
    /// SACK.Delay (200 ms, and never above 500 ms).
    pub sack_delay: Duration,
    /// Valid.Cookie.Life (60 s).
    pub cookie_life: Duration,
    /// The longest pause between attempts to connect.
    pub reconnect_max: Duration,
    /// How long queued data may go unacknowledged before the association is aborted.
    pub stall_timeout: Duration,
    /// Path.Max.Retrans (5).
    pub path_max_retransmits: u32,
    /// Association.Max.Retrans (10).
    pub max_retransmits: u32,
    /// Max.Init.Retransmits (8).
    pub max_init_retransmits: u32,
    /// Max.Burst (4), in packets for each call of `transmit`.
    pub max_burst: u32,
    /// Outbound streams to ask for.
    pub streams: u16,
    /// Octets of DATA chunks, sent or waiting.
    pub send_buffer: usize,
    pub receive_window: usize,
    /// Whether a packet may hold more than one DATA chunk.
    pub bundling: bool,
}

impl Tuning {
    /// RFC 9260 6.3.1, with more margin. The formula there leaves none for a SACK that is delayed,
    /// commonly by 200 ms, after a run of answers that were not.
    pub(crate) fn rto(&self, round_trip: Duration, variation: Duration) -> Duration {
        let least = self.rto_min.min(Duration::from_millis(250));
        let margin = (4 * variation + least * 4 / 5).max(least);
        (round_trip + margin).max(self.rto_min).min(self.rto_max)
    }
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            rto_initial: Duration::from_millis(400),
            rto_min: Duration::from_millis(250),
            rto_max: Duration::from_secs(1),
            heartbeat_interval: Duration::from_millis(500),
            sack_delay: Duration::from_millis(20),
            cookie_life: Duration::from_secs(60),
            reconnect_max: Duration::from_secs(3),
            stall_timeout: Duration::from_secs(30),
            path_max_retransmits: 3,
            max_retransmits: 10,
            max_init_retransmits: 8,
            max_burst: 64,
            // Stream 0 for management, and one for each ITU link selection code.
            streams: 17,
            send_buffer: 2 << 20,
            receive_window: 256 << 10,
            bundling: true,
        }
    }
}
