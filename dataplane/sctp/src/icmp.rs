//! ICMP errors about our packets (RFC 9260 10).

use std::net::IpAddr;

use sigrelay_time::Time;
use sigrelay_wire::sctp::{self as wire, Header, kind};

use crate::path::Path;
use crate::{Association, Ending, Icmp};

impl Association {
    /// Whether `quoted` is the start of a packet of ours (ICMP6).
    fn sent(&self, quoted: &[u8]) -> bool {
        let Some(&[_, _, port_high, port_low, a, b, c, d]) = quoted.first_chunk() else {
            return false;
        };
        let Header { destination_port, tag, .. } = self.header();
        !self.is_closed()
            && u16::from_be_bytes([port_high, port_low]) == destination_port
            && u32::from_be_bytes([a, b, c, d]) == tag
            && (tag != 0
                || quoted.get(wire::HEADER) == Some(&kind::INIT)
                    && quoted.get(16..20) == Some(&self.local_tag.to_be_bytes()))
    }

    /// Packets above `mtu` octets do not reach `remote` (ICMP7). Returns whether the error is about
    /// a packet of ours.
    pub fn on_packet_too_big(
        &mut self,
        now: Time,
        remote: IpAddr,
        quoted: &[u8],
        mtu: usize,
    ) -> bool {
        let (genuine, limit) = (self.sent(quoted), self.config.packet_limit(mtu.max(576)));
        if let Some(at) = self.paths.to(remote).filter(|_| genuine && self.state.sends_data()) {
            let before = self.paths[at].mtu.limit();
            self.change_mtu(at, |mtu| mtu.on_too_big(now, limit));
            let limit = self.paths[at].mtu.limit();
            if limit < before {
                self.sender.lose_larger_than(limit - wire::HEADER, at, &mut self.paths);
            }
        }
        genuine
    }

    /// An error that says the peer has no SCTP ends the association (ICMP8). So does a closed UDP
    /// port (RFC 6951 5.5), unless another path works. Any other only explains a timeout that
    /// follows (ICMP3 and ICMP9).
    pub fn on_unreachable(&mut self, now: Time, remote: IpAddr, quoted: &[u8], what: Icmp) {
        let works = |path: &Path| path.route.remote != remote && path.confirmed && path.errors == 0;
        let has_other_path = self.paths.iter().any(works);
        match what {
            _ if !self.sent(quoted) => {}
            Icmp::Protocol => self.close(now, Ending::Icmp(what)),
            _ if has_other_path => {}
            Icmp::Port if self.config.udp_port.is_some() => self.close(now, Ending::Icmp(what)),
            // A second path that has long been dead does not explain the silence of the first.
            _ if self.state.is_opening() || self.best_route().remote == remote => {
                self.hint = Some((Ending::Icmp(what), now));
            }
            _ => {}
        }
    }

    /// The best explanation for the peer's silence.
    pub(crate) fn silence(&self, now: Time) -> Ending {
        // A router gives up on a host after about three seconds.
        let recent = 4 * self.config.tuning.rto_max.max(std::time::Duration::from_secs(1));
        self.hint.filter(|&(_, at)| now - at <= recent).map_or(Ending::Unreachable, |(why, _)| why)
    }
}
