//! Packets that belong to no association (RFC 9260 8.4).

use std::net::IpAddr;

use sigrelay_wire::sctp::{Chunks, Header, Init, REFLECTED, cause, chunk_tag, kind};
use sigrelay_wire::tlv::{Reader, Writer};

use crate::{Network, Route};

/// Sends a packet of at most `limit` octets back to where one with `received` came from.
pub(crate) fn reply(
    network: &mut impl Network,
    route: &Route,
    received: Header,
    tag: u32,
    limit: usize,
    fill: impl FnOnce(&mut Writer<'_>),
) {
    let header = Header {
        source_port: received.destination_port,
        destination_port: received.source_port,
        tag,
    };
    network.send(route, |buffer| header.emit(&mut buffer[..limit], fill));
}

pub(crate) fn reports_stale_cookie(causes: &[u8]) -> bool {
    Reader(causes).flatten().any(|found| found.tag == cause::STALE_COOKIE)
}

/// Answers a packet from someone with whom there is no association, and is to be none.
pub fn answer_stray(network: &mut impl Network, route: &Route, packet: &[u8]) {
    let Ok(header) = Header::parse(packet) else { return };
    let chunks = Chunks::of_packet(packet);
    let Some(Ok(first)) = chunks.clone().next() else { return };
    let unicast = !route.remote.is_multicast()
        && !route.remote.is_unspecified()
        && route.remote != IpAddr::from([255; 4]);
    let has = |kind| chunks.clone().flatten().any(|chunk| chunk.kind == kind);
    if !unicast || has(kind::ABORT) || chunks.clone().any(|chunk| chunk.is_err()) {
        return;
    }
    let (tag, answer) = if has(kind::INIT) || header.tag == 0 {
        match Init::parse(first.value) {
            Ok(init) if header.tag == 0 && init.fixed.tag != 0 && chunks.count() == 1 => {
                if first.kind != kind::INIT {
                    return;
                }
                (init.fixed.tag, chunk_tag(kind::ABORT, 0))
            }
            _ => return,
        }
    } else if first.kind == kind::COOKIE_ECHO {
        // No cookie of ours went to this peer (RFC 9260 5.1.5).
        return;
    } else if has(kind::SHUTDOWN_ACK) {
        (header.tag, chunk_tag(kind::SHUTDOWN_COMPLETE, REFLECTED))
    } else if has(kind::SHUTDOWN_COMPLETE)
        || has(kind::COOKIE_ACK)
        || chunks.flatten().any(|c| c.kind == kind::ERROR && reports_stale_cookie(c.value))
    {
        return;
    } else {
        (header.tag, chunk_tag(kind::ABORT, REFLECTED))
    };
    reply(network, route, header, tag, 16, |out| {
        out.value(answer, &[]);
    });
}
