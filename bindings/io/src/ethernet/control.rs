//! ARP (RFC 826), neighbour discovery (RFC 4861), ping, and ICMP errors (RFC 792, RFC 4443).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::ip::{self, Datagram, ICMP, ICMPV6};
use super::{ARP, BROADCAST, Host, Mac, Origin, Verdict};
use crate::{Content, Envelope, SCTP, Unreachable};

/// Ethernet and IPv4, with their address lengths, and the high octet of the operation.
const ARP_PREAMBLE: [u8; 7] = [0, 1, 8, 0, 6, 4, 0];
const ARP_REQUEST: u8 = 1;
const ARP_REPLY: u8 = 2;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
const LISTENER_REPORT: u8 = 143;
/// Well within the 260 s for which a switch remembers a listener (RFC 3810 9.4).
const REPORT_INTERVAL: Duration = Duration::from_secs(30);
const SHORTEST_FRAME: usize = 60;
const PINGS_A_SECOND: u32 = 1000;
const ROUND: Duration = Duration::from_millis(10);
const NEIGHBOURS_A_ROUND: usize = 32;
const ASK_UNKNOWN_MS: u64 = 250;
const ASK_KNOWN_MS: u64 = 10_000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct IcmpHeader {
    pub(crate) kind: u8,
    pub(crate) code: u8,
    /// The four octets after the checksum.
    pub(crate) word: u32,
}

/// What an ICMP error means to SCTP (RFC 9260 10, RFC 6951 5.5).
pub(crate) fn icmp_content(ipv4: bool, icmp: IcmpHeader) -> Option<Content> {
    match (ipv4, icmp.kind, icmp.code) {
        (true, 3, 4) => Some(Content::TooBig { mtu: icmp.word as u16 }),
        (false, 2, _) => Some(Content::TooBig { mtu: icmp.word.try_into().unwrap_or(u16::MAX) }),
        (true, 3, 2) | (false, 4, 1) => Some(Content::Unreachable(Unreachable::Protocol)),
        (true, 3, 3) | (false, 1, 4) => Some(Content::Unreachable(Unreachable::Port)),
        (true, 3, _) | (false, 1, _) => Some(Content::Unreachable(Unreachable::Host)),
        _ => None,
    }
}

/// What ICMPv6 adds to its checksum (RFC 8200 8.1); ICMP adds nothing.
fn pseudo_header(ends: [IpAddr; 2], length: usize) -> u64 {
    let [IpAddr::V6(one), IpAddr::V6(other)] = ends else { return 0 };
    let addresses = one.segments().into_iter().chain(other.segments());
    addresses.map(u64::from).sum::<u64>() + length as u64 + u64::from(ICMPV6)
}

/// The link-layer address in neighbour discovery's option `wanted`. `None` if the options are
/// malformed.
fn link_layer_option(mut options: &[u8], wanted: u8) -> Option<Option<Mac>> {
    let mut found = None;
    while let [kind, length, ..] = *options {
        let (option, rest) = options.split_at_checked(8 * usize::from(length))?;
        let mac = option.get(2..)?.first_chunk()?;
        (found, options) = (found.or((kind == wanted).then_some(*mac)), rest);
    }
    Some(found)
}

/// The group at which an address is asked for (RFC 4291 2.7.1).
fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    let group = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0).to_bits();
    Ipv6Addr::from_bits(group | address.to_bits() & 0xff_ffff)
}

impl Host {
    /// Asks for the neighbours that are due. One queue of a device calls this, often.
    #[inline]
    pub fn resolve(&mut self, now: Duration, send: &mut impl FnMut(&[u8])) {
        if now >= self.next_round.0 {
            self.ask_round(now, send);
        }
    }

    #[cold]
    fn ask_round(&mut self, now: Duration, send: &mut impl FnMut(&[u8])) {
        let (neighbours, first) = (self.neighbours.clone(), self.next_round.1);
        let round = first..neighbours.all.len().min(first + NEIGHBOURS_A_ROUND);
        self.next_round = (now + ROUND, round.end % neighbours.all.len().max(1));
        if now >= self.next_report {
            self.next_report = now + REPORT_INTERVAL;
            self.report_groups(send);
        }
        let now = now.as_millis() as u64;
        for neighbour in neighbours.all[round].iter().filter(|n| n.due.load(Relaxed) <= now) {
            let wait = if neighbour.mac().is_some() { ASK_KNOWN_MS } else { ASK_UNKNOWN_MS };
            neighbour.due.store(now + wait, Relaxed);
            let (local, vlan) = (neighbour.own.network.addr(), neighbour.own.vlan);
            match (local, neighbour.address) {
                (IpAddr::V4(own), IpAddr::V4(target)) => {
                    self.send_arp(Origin { mac: BROADCAST, vlan }, ARP_REQUEST, own, target, send);
                }
                (_, IpAddr::V6(target)) => {
                    let [.., a, b, c] = target.octets();
                    let remote = solicited_node(target).into();
                    let (mac, origin) =
                        (self.mac, Origin { mac: [0x33, 0x33, 0xff, a, b, c], vlan });
                    let head = [SOLICITATION, 0, 0, 0, 0, 0, 0, 0];
                    let parts = [&head[..], &target.octets(), &[1, 1], &mac];
                    self.send_icmp(origin, local, remote, &parts, send);
                }
                _ => {}
            }
        }
    }

    /// Tells switches to pass us the solicitations for our addresses (RFC 4861 7.2.1, RFC 3810 5.2).
    fn report_groups(&self, send: &mut impl FnMut(&[u8])) {
        let [a, b, c, d, e, f] = self.mac;
        let local = IpAddr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f]);
        let remote = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16).into();
        for own in &self.addresses {
            let IpAddr::V6(address) = own.network.addr() else { continue };
            // One record, which excludes no source.
            let mut report = [0; 28];
            let head = [LISTENER_REPORT, 0, 0, 0, 0, 0, 0, 1, 4, 0, 0, 0];
            fill(&mut report, &[&head, &solicited_node(address).octets()]);
            let checksum = ip::checksum(&report, pseudo_header([local, remote], report.len()));
            report[2..4].copy_from_slice(&checksum.to_be_bytes());
            let mut frame = [0; 96];
            let to = Origin { mac: [0x33, 0x33, 0, 0, 0, 0x16], vlan: own.vlan };
            let link = to.write(&mut frame, self.mac, ip::ethertype(remote));
            let router_alert = [ICMPV6, 0, 5, 2, 0, 0, 1, 0];
            let end = link + 40 + fill(&mut frame[link + 40..], &[&router_alert, &report]);
            ip::write(
                &mut frame[link..end],
                &Envelope { local, remote, udp_port: 0 },
                ip::HOP_BY_HOP,
                0,
                None,
            );
            send(&frame[..end]);
        }
    }

    #[cold]
    pub(super) fn on_arp(
        &mut self,
        origin: Origin,
        packet: &[u8],
        send: &mut impl FnMut(&[u8]),
    ) -> Verdict<'static> {
        let fields = packet.strip_prefix(&ARP_PREAMBLE).and_then(<[u8]>::split_first);
        let fields = fields.and_then(|(&operation, rest)| {
            let address = |at: usize| Some(Ipv4Addr::from(*rest.get(at..)?.first_chunk::<4>()?));
            Some((operation, *rest.first_chunk::<6>()?, address(6)?, address(16)?))
        });
        let Some((operation, mac, sender, target)) = fields else { return Verdict::Ignored };
        self.neighbours.learn(sender.into(), origin.vlan, mac, true);
        if operation == ARP_REQUEST && self.owns(target.into(), origin.vlan) {
            self.send_arp(Origin { mac, ..origin }, ARP_REPLY, target, sender, send);
        }
        Verdict::Consumed
    }

    fn send_arp(
        &self,
        to: Origin,
        operation: u8,
        own: Ipv4Addr,
        target: Ipv4Addr,
        send: &mut impl FnMut(&[u8]),
    ) {
        let mut frame = [0; SHORTEST_FRAME];
        let start = to.write(&mut frame, self.mac, ARP);
        let target_mac = if operation == ARP_REPLY { to.mac } else { [0; 6] };
        let (own, target) = (own.octets(), target.octets());
        fill(
            &mut frame[start..],
            &[&ARP_PREAMBLE, &[operation], &self.mac, &own, &target_mac, &target],
        );
        send(&frame);
    }

    #[cold]
    pub(super) fn on_icmp(
        &mut self,
        origin: Origin,
        datagram: &Datagram,
        frame: &[u8],
        range: Range<usize>,
        send: &mut impl FnMut(&[u8]),
    ) -> Verdict<'static> {
        let &Datagram { source, destination, protocol, .. } = datagram;
        let (message, ipv4) = (&frame[range.clone()], source.is_ipv4());
        let sound = protocol == if ipv4 { ICMP } else { ICMPV6 }
            && datagram.fragment.is_none()
            && !source.is_multicast()
            && ip::checksum(message, pseudo_header([source, destination], message.len())) == 0;
        let Some((&[kind, code, _, _, a, b, c, d], body)) =
            message.split_first_chunk().filter(|_| sound)
        else {
            return Verdict::Ignored;
        };
        if !ipv4 && matches!(kind, SOLICITATION | ADVERTISEMENT) {
            let lawful = code == 0 && datagram.hop_limit == 255;
            let read = lawful.then(|| self.on_discovery(origin, datagram, [kind, a], body, send));
            return read.flatten().map_or(Verdict::Ignored, |()| Verdict::Consumed);
        }
        if !self.owns(destination, origin.vlan) {
            return Verdict::Ignored;
        }
        let (request, reply) = if ipv4 { (8, 0) } else { (128, 129) };
        if kind == request {
            let second = self.now.as_secs();
            self.answers = (second, if self.answers.0 == second { self.answers.1 + 1 } else { 1 });
            if self.answers.1 > PINGS_A_SECOND || datagram.payload.end > self.mtu {
                return Verdict::Ignored;
            }
            self.send_icmp(
                origin,
                destination,
                source,
                &[&[reply, 0, 0, 0, a, b, c, d], body],
                send,
            );
            return Verdict::Consumed;
        }
        let icmp = IcmpHeader { kind, code, word: u32::from_be_bytes([a, b, c, d]) };
        let quoted = Datagram::parse(body).filter(|quoted| {
            quoted.protocol == SCTP
                && quoted.source == destination
                && quoted.fragment.is_none_or(|fragment| fragment.offset == 0)
        });
        let Some((content, quoted)) = icmp_content(ipv4, icmp).zip(quoted) else {
            return Verdict::Ignored;
        };
        let envelope = Envelope { local: destination, remote: quoted.destination, udp_port: 0 };
        Verdict::Deliver(envelope, content, range.start + 8 + quoted.payload.start..range.end)
    }

    /// RFC 4861 7.2.3 to 7.2.5.
    fn on_discovery(
        &mut self,
        origin: Origin,
        &Datagram { source, destination, .. }: &Datagram,
        [kind, flags]: [u8; 2],
        body: &[u8],
        send: &mut impl FnMut(&[u8]),
    ) -> Option<()> {
        let (&target, options) = body.split_first_chunk::<16>()?;
        if kind == ADVERTISEMENT {
            (flags & SOLICITED == 0 || !destination.is_multicast()).then_some(())?;
            let mac = link_layer_option(options, 2)??;
            self.neighbours.learn(target.into(), origin.vlan, mac, flags & OVERRIDE != 0);
            return Some(());
        }
        let given = link_layer_option(options, 1)?;
        let lawful = !source.is_unspecified() || given.is_none() && destination.is_multicast();
        (lawful && self.owns(target.into(), origin.vlan)).then_some(())?;
        let mac = given.unwrap_or(origin.mac);
        self.neighbours.learn(source, origin.vlan, mac, given.is_some());
        // One that is checking for a duplicate address has none yet, so all nodes are told.
        let (mac, remote, flags) = if source.is_unspecified() {
            ([0x33, 0x33, 0, 0, 0, 1], Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1).into(), OVERRIDE)
        } else {
            (mac, source, SOLICITED | OVERRIDE)
        };
        let own = self.mac;
        let parts = [&[ADVERTISEMENT, 0, 0, 0, flags, 0, 0, 0][..], &target, &[2, 1], &own];
        self.send_icmp(Origin { mac, ..origin }, target.into(), remote, &parts, send);
        Some(())
    }

    fn send_icmp(
        &mut self,
        to: Origin,
        local: IpAddr,
        remote: IpAddr,
        parts: &[&[u8]],
        send: &mut impl FnMut(&[u8]),
    ) {
        let link = to.write(&mut self.scratch, self.mac, ip::ethertype(remote));
        let start = link + ip::header_length(remote);
        let length = fill(&mut self.scratch[start..], parts);
        let frame = &mut self.scratch[..start + length];
        let checksum = ip::checksum(&frame[start..], pseudo_header([local, remote], length));
        frame[start + 2..start + 4].copy_from_slice(&checksum.to_be_bytes());
        let protocol = if remote.is_ipv4() { ICMP } else { ICMPV6 };
        ip::write(&mut frame[link..], &Envelope { local, remote, udp_port: 0 }, protocol, 0, None);
        send(frame);
    }
}

/// Writes the parts end to end, and returns their length.
fn fill(buffer: &mut [u8], parts: &[&[u8]]) -> usize {
    parts.iter().fold(0, |at, part| {
        buffer[at..at + part.len()].copy_from_slice(part);
        at + part.len()
    })
}
