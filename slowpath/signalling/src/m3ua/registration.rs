//! Routing key management (RFC 4666 4.4). An ASP can register only the keys of the linksets that
//! its link is configured in, so that no peer can draw another's traffic to itself.

use sigrelay_tables::{Key, LinkId, LinksetId, Topology};
use sigrelay_wire::m3ua::{Builder, ErrorCode, Kind, Message, is_defined, tag};
use sigrelay_wire::mtp3::{Affected, PointCode, Si, Variant};
use sigrelay_wire::tlv;

use super::errors::Refusal;
use super::outbox::Outbox;
use super::server::{Seat, Servers};
use super::{Timer, terms};
use crate::context::Context;

/// Results in one response, which keeps it within a packet.
const RESULTS: usize = 40;

/// RFC 4666 3.6.2.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Registration {
    Done = 0,
    InvalidDpc = 2,
    InvalidAppearance = 3,
    InvalidKey = 4,
    PermissionDenied = 5,
    NotUnique = 6,
    NotProvisioned = 7,
    UnsupportedField = 9,
    UnsupportedMode = 10,
    ChangeRefused = 11,
    Already = 12,
}

/// RFC 4666 3.6.4.
#[derive(Clone, Copy)]
enum Deregistration {
    Done = 0,
    InvalidContext = 2,
    NotRegistered = 4,
    StillActive = 5,
}

/// Reads a routing key. One with more than `most_origins` OPCs cannot match the link's, so it is
/// not expanded in full.
fn read_key(
    request: &Message<'_>,
    widest: Variant,
    most_origins: usize,
) -> Result<(PointCode, Key), Registration> {
    use tag::*;
    let known = [
        LOCAL_KEY_IDENTIFIER,
        ROUTING_CONTEXT,
        TRAFFIC_MODE,
        DPC,
        APPEARANCE,
        SERVICE_INDICATORS,
        OPC_LIST,
    ];
    // A field that RFC 4666 does not define may narrow the key, as RFC 3332's circuit range does.
    if tlv::Reader(request.body).flatten().any(|field| !is_defined(field.tag))
        || known.iter().any(|&tag| request.values(tag).count() > 1)
    {
        return Err(Registration::UnsupportedField);
    }
    let destination = PointCode(request.number(DPC).ok_or(Registration::InvalidKey)?);
    if !widest.holds(destination) {
        return Err(Registration::InvalidDpc);
    }
    let mut key = Key::default();
    for origins in request.numbers(OPC_LIST).map(|word| Affected::from_word(word).range()) {
        if !widest.holds(*origins.end()) {
            return Err(Registration::InvalidKey);
        }
        if key.opc.len() + (origins.end().0 - origins.start().0) as usize >= most_origins {
            return Err(Registration::NotProvisioned);
        }
        key.opc.extend((origins.start().0..=origins.end().0).map(PointCode));
    }
    // Zero is padding that some peers count in the length.
    key.si.extend(
        request.values(SERVICE_INDICATORS).flatten().filter(|&&si| si != 0).map(|&si| Si(si)),
    );
    Ok((destination, key.sorted()))
}

/// The linkset that a routing key asks for, and the link's place in it.
fn provisioned(
    topology: &Topology,
    servers: &Servers,
    link: LinkId,
    request: &Message<'_>,
) -> Result<Seat, Registration> {
    let origins = topology[link].linksets.iter().map(|&(id, _)| topology[id].key.opc.len());
    let variants =
        topology[link].linksets.iter().map(|&(id, _)| topology[topology[id].network].variant);
    let widest = variants.max_by_key(|variant| variant.bits()).unwrap_or_default();
    let (destination, key) = read_key(request, widest, origins.max().unwrap_or(0) + 64)?;
    let (appearance, context) =
        (request.number(tag::APPEARANCE), request.number(tag::ROUTING_CONTEXT));
    let own = &topology[link].linksets;
    // Osmocom asks for context 0 when it has none.
    let context = context.filter(|&asked| {
        asked != 0 || own.iter().any(|&(id, _)| topology[id].routing_context == Some(0))
    });
    let appears = |id: LinksetId| appearance.is_none() || topology[id].appearance == appearance;
    if !own.iter().any(|&(id, _)| appears(id)) {
        return Err(Registration::InvalidAppearance);
    }
    let for_it = |id: LinksetId| topology[id].adjacent == destination && appears(id);
    // RFC 4666 has no field for an SSN or a circuit. A routing context can tell those apart.
    let fits = |id: LinksetId| {
        let provisioned = &topology[id].key;
        for_it(id) && (&provisioned.opc, &provisioned.si) == (&key.opc, &key.si)
    };
    let named = |id: LinksetId| context.is_none() || topology[id].routing_context == context;
    let found: Vec<_> = own.iter().filter(|&&(id, _)| fits(id) && named(id)).collect();
    let place = match found[..] {
        [&place] => place,
        [] if context.is_some() => return Err(Registration::ChangeRefused),
        [] if topology.each_linkset().any(|(id, _)| fits(id)) => {
            return Err(Registration::PermissionDenied);
        }
        [] if !own.iter().any(|&(id, _)| for_it(id)) => {
            return Err(Registration::NotProvisioned);
        }
        _ => return Err(Registration::NotUnique),
    };
    let takes_mode = servers.takes_mode(topology, place.0, request.number(tag::TRAFFIC_MODE));
    if takes_mode { Ok(place) } else { Err(Registration::UnsupportedMode) }
}

pub(super) fn register(
    cx: &mut Context,
    out: &mut Outbox,
    servers: &mut Servers,
    link: LinkId,
    message: &Message<'_>,
) -> Result<(), Refusal> {
    let read = |value| {
        let request = message.nested(value)?;
        Ok((request.number(tag::LOCAL_KEY_IDENTIFIER).ok_or(ErrorCode::MissingParameter)?, request))
    };
    let requests: Result<Vec<_>, ErrorCode> = message.values(tag::ROUTING_KEY).map(read).collect();
    let requests = requests?;
    if !cx.affords(link, requests.len() * (8 + cx.topology.linksets.len() / 64)) {
        return Ok(());
    }
    for requests in requests.chunks(RESULTS) {
        let mut response = Builder::new(Kind::RegisterAck);
        for (identifier, request) in requests {
            let (status, context) = match provisioned(&cx.topology, servers, link, request) {
                Ok((linkset, member)) => {
                    let registered = &mut servers[linkset].registered;
                    let already = registered.contains(member);
                    registered.set(member, true);
                    let status = if already { Registration::Already } else { Registration::Done };
                    (status, cx.topology[linkset].routing_context)
                }
                Err(status) => {
                    let mismatch = terms::key_mismatch(&cx.topology, link, request);
                    cx.blame(
                        link,
                        format_args!(
                            "refused a routing key with status {} ({status:?}): {mismatch}",
                            status as u32
                        ),
                    );
                    (status, None)
                }
            };
            response = response.nested(tag::REGISTRATION_RESULT, |result| {
                result
                    .number(tag::LOCAL_KEY_IDENTIFIER, *identifier)
                    .number(tag::REGISTRATION_STATUS, status as u32)
                    .number(tag::ROUTING_CONTEXT, context.unwrap_or(0))
            });
        }
        out.send(cx, link, response);
    }
    // An ASP that registers has said which servers it is in.
    cx.timers.stop(Timer::Registration(link));
    for &(linkset, member) in &cx.topology.clone()[link].linksets {
        servers.set_present(
            cx,
            out,
            (linkset, member),
            servers[linkset].registered.contains(member),
        );
    }
    Ok(())
}

pub(super) fn deregister(
    cx: &mut Context,
    out: &mut Outbox,
    servers: &mut Servers,
    link: LinkId,
    message: &Message<'_>,
) {
    let topology = cx.topology.clone();
    let own = &topology[link].linksets;
    for contexts in message.numbers(tag::ROUTING_CONTEXT).collect::<Vec<_>>().chunks(RESULTS) {
        let (mut response, mut left) = (Builder::new(Kind::DeregisterAck), Vec::new());
        for &context in contexts {
            let place = own.iter().find(|&&(id, _)| topology[id].routing_context == Some(context));
            let status = place.map_or(Deregistration::InvalidContext, |&(linkset, member)| {
                let server = &mut servers[linkset];
                if server.active.contains(member) {
                    return Deregistration::StillActive;
                }
                if !server.registered.contains(member) {
                    return Deregistration::NotRegistered;
                }
                server.deactivate(member);
                server.present.set(member, false);
                server.registered.set(member, false);
                left.push(linkset);
                Deregistration::Done
            });
            response = response.nested(tag::DEREGISTRATION_RESULT, |result| {
                result
                    .number(tag::ROUTING_CONTEXT, context)
                    .number(tag::DEREGISTRATION_STATUS, status as u32)
            });
        }
        out.send(cx, link, response);
        left.into_iter().for_each(|linkset| servers.review(cx, out, linkset, None));
    }
}
