//! A trace as lines of JSON, each with its part of the pcapng file.

use std::time::SystemTime;

use serde_json::{Value, json};
use sigrelay_firewall::Decoded;
use sigrelay_wire::mtp3::Msu;
use sigrelay_wire::sctp::{Chunk, Chunks, Data, kind};
use sigrelay_wire::{m2pa, m3ua};

use super::{Contents, Packet};
use crate::Site;

fn message_name(payload: &[u8]) -> String {
    match (m2pa::Message::parse(payload), m3ua::Kind::claimed(payload)) {
        (Ok(m2pa::Message { body: m2pa::Body::Status(status), .. }), _) => format!("{status:?}"),
        (_, Some(kind @ m3ua::Kind::Error)) => {
            let error =
                m3ua::Message { kind, body: payload.get(m3ua::HEADER..).unwrap_or_default() };
            error
                .number(m3ua::tag::ERROR_CODE)
                .map_or("Error".into(), |code| format!("Error {code:#04x}"))
        }
        (_, Some(kind)) => format!("{kind:?}"),
        _ => "DATA".into(),
    }
}

fn chunk_name(chunk: &Chunk<'_>) -> String {
    match chunk.kind {
        kind::DATA => {
            return Data::parse(chunk).map_or("DATA".into(), |data| message_name(data.payload));
        }
        kind::INIT => "INIT",
        kind::INIT_ACK => "INIT ACK",
        kind::SACK => "SACK",
        kind::HEARTBEAT => "HEARTBEAT",
        kind::HEARTBEAT_ACK => "HEARTBEAT ACK",
        kind::ABORT => "ABORT",
        kind::SHUTDOWN => "SHUTDOWN",
        kind::SHUTDOWN_ACK => "SHUTDOWN ACK",
        kind::ERROR => "ERROR",
        kind::COOKIE_ECHO => "COOKIE ECHO",
        kind::COOKIE_ACK => "COOKIE ACK",
        kind::SHUTDOWN_COMPLETE => "SHUTDOWN COMPLETE",
        other => return format!("chunk {other}"),
    }
    .into()
}

pub(super) fn describe(site: &Site, packet: &Packet) -> Value {
    let inner = &packet.octets[packet.octets.len().saturating_sub(packet.inner_length)..];
    let mut line = match packet.contents {
        Contents::Sctp => json!({ "chunks": Vec::from_iter(Chunks::of_packet(inner).map_while(Result::ok).map(|chunk| chunk_name(&chunk))) }),
        Contents::Msu(linkset, label) => site.operator.shared.with_tables(site.operator.clock.now(), |tables| {
            let variant = tables.topology[tables.topology[linkset].network].variant;
            let [opc, dpc] = [label.opc, label.dpc].map(|code| variant.show(code).to_string());
            json!({ "opc": opc, "dpc": dpc, "fields": Decoded::of(tables, linkset, &Msu { label, data: inner }).0 })
        }),
    };
    line["time"] =
        packet.time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64().into();
    line["link"] = (*packet.link).into();
    line["direction"] = if packet.is_sent { "sent" } else { "received" }.into();
    line["verdict"] = (*packet.comment).into();
    line
}

/// Replaces what follows `start` in `out` by a line that holds it.
pub(super) fn wrap(out: &mut Vec<u8>, start: usize, mut line: Value) {
    line["pcapng"] =
        String::from_iter(out.drain(start..).map(|octet| format!("{octet:02x}"))).into();
    out.extend(format!("{line}\n").bytes());
}
