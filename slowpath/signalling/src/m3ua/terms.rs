//! What a peer has offered and what its link expects, in words for an operator.

use sigrelay_tables::{LinkId, Linkset, Role, Topology};
use sigrelay_wire::m3ua::{ErrorCode, Message, TrafficMode, tag};
use sigrelay_wire::mtp3::PointCode;

/// RFC 4666 3.8.1.
pub(super) fn error(code: u32) -> String {
    let name = match code {
        0x01 => "invalid version",
        0x03 => "unsupported message class",
        0x04 => "unsupported message type",
        0x05 => "unsupported traffic mode",
        0x06 => "unexpected message",
        0x07 => "protocol error",
        0x09 => "invalid stream",
        0x0d => "management blocking",
        0x0e => "ASP identifier required",
        0x0f => "invalid ASP identifier",
        0x11 => "invalid parameter value",
        0x12 => "parameter field error",
        0x13 => "unexpected parameter",
        0x14 => "destination status unknown",
        0x15 => "invalid network appearance",
        0x16 => "missing parameter",
        0x19 => "invalid routing context",
        0x1a => "no configured AS for the ASP",
        _ => return format!("error {code:#04x}"),
    };
    format!("error {code:#04x} ({name})")
}

/// The first few.
pub(super) fn listed(values: impl IntoIterator<Item = impl ToString>) -> String {
    let all = Vec::from_iter(values.into_iter().take(8).map(|value| value.to_string()));
    if all.is_empty() { "none".into() } else { all.join(", ") }
}

fn mode(number: u32) -> String {
    TrafficMode::from_number(number)
        .map_or(number.to_string(), |mode| format!("{mode:?}").to_lowercase())
}

/// The setting that an error is about: its name, its tag, and the link's values of it.
pub(super) fn setting(
    topology: &Topology,
    link: LinkId,
    code: u32,
) -> Option<(&'static str, u16, String)> {
    use ErrorCode::*;
    let (own, is) =
        (&topology[link], |codes: &[ErrorCode]| codes.iter().any(|&one| one as u32 == code));
    let of_linksets = |value: fn(&Linkset) -> Option<u32>| {
        own.linksets.iter().filter_map(move |&(id, _)| value(&topology[id]))
    };
    Some(if is(&[InvalidRoutingContext, NoConfiguredAs]) {
        let contexts = of_linksets(|one| one.routing_context)
            .chain(of_linksets(|one| one.peer_routing_context));
        ("routing context", tag::ROUTING_CONTEXT, listed(contexts))
    } else if is(&[UnsupportedTrafficMode]) {
        (
            "traffic mode",
            tag::TRAFFIC_MODE,
            listed(of_linksets(|one| one.mode.map(|mode| mode as u32)).map(mode)),
        )
    } else if is(&[InvalidAppearance]) {
        ("network appearance", tag::APPEARANCE, listed(of_linksets(|one| one.appearance)))
    } else if is(&[AspIdentifierRequired, InvalidAspIdentifier]) {
        ("ASP identifier", tag::ASP_IDENTIFIER, listed(own.protocol.adaptation()?.asp_identifier))
    } else {
        return None;
    })
}

/// How a message that we refuse differs from the link's settings.
pub(super) fn mismatch(
    topology: &Topology,
    link: LinkId,
    code: ErrorCode,
    message: &Message<'_>,
) -> Option<String> {
    if code == ErrorCode::UnexpectedMessage
        && topology[link].protocol.role() == Some(Role::Asp)
        && message.kind == sigrelay_wire::m3ua::Kind::AspUp
    {
        return Some("both ends are ASPs; make one the SGP".into());
    }
    let (name, tag, expected) = setting(topology, link, code as u32)?;
    let offered = message
        .numbers(tag)
        .map(|number| if tag == tag::TRAFFIC_MODE { mode(number) } else { number.to_string() });
    Some(format!("its {name} is {}, and we have {expected}", listed(offered)))
}

/// The same for a routing key.
pub(super) fn key_mismatch(topology: &Topology, link: LinkId, key: &Message<'_>) -> String {
    let linksets = || topology[link].linksets.iter().map(|&(id, _)| &topology[id]);
    let show = |linkset: &Linkset, code| topology[linkset.network].variant.show(code).to_string();
    let offered = linksets()
        .next()
        .zip(key.number(tag::DPC))
        .map(|(first, code)| show(first, PointCode(code)));
    format!(
        "it is for point code {} and routing context {}, and we have point code {} and routing context {}",
        listed(offered),
        listed(key.number(tag::ROUTING_CONTEXT)),
        listed(linksets().map(|one| show(one, one.adjacent))),
        listed(linksets().filter_map(|one| one.routing_context)),
    )
}
