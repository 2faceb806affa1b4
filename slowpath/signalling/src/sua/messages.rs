//! SUA's messages as SCCP's primitives and as SCCP's messages, and back.

use sigrelay_pipeline::{Command, Verdict};
use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_wire::sccp::{self, Connection, Form, Service, Unitdata};
use sigrelay_wire::sua::{Kind, Message};

use crate::context::Context;
use crate::sccp::{Datagram, Sccp};

pub(super) fn datagram(message: Message) -> Datagram {
    Datagram {
        called: message.destination.unwrap_or_default(),
        calling: message.source.unwrap_or_default(),
        sequence: (message.class & 3 == 1).then_some(message.sequence_control),
        return_on_error: message.class > 127,
        hop_counter: message.hops,
        importance: message.importance,
        priority: message.priority.unwrap_or(0),
        data: message.data,
    }
}

pub(super) fn connectionless(datagram: &Datagram) -> Message {
    Message {
        class: u8::from(datagram.return_on_error) << 7 | u8::from(datagram.sequence.is_some()),
        source: Some(datagram.calling.clone()),
        destination: Some(datagram.called.clone()),
        sequence_control: datagram.sequence.unwrap_or(0),
        hops: datagram.hop_counter,
        importance: datagram.importance,
        priority: (datagram.priority > 0).then_some(datagram.priority),
        data: datagram.data.clone(),
        ..Message::default()
    }
}

/// Messages with one `flow` keep their order.
pub(super) fn send(cx: &mut Context, id: LinksetId, member: usize, flow: u32, message: Message) {
    let linkset = &cx.topology[id];
    let message = Message { routing_context: linkset.routing_context.unwrap_or(0), ..message };
    cx.commands.push_back((
        Command::Deliver { link: linkset.links[member], flow: flow as u8 },
        message.to_vec(),
    ));
}

/// Screens a message that is routed by its address, as if it were the equivalent MSU.
pub(super) fn screen(
    cx: &mut Context,
    sccp: &mut Sccp,
    (link, id): (LinkId, LinksetId),
    message: &Message,
) -> Verdict {
    let is_watched = !cx.shared.policies.get().screen.gate(id).wants.is_empty()
        || cx.shared.memory.roaming.is_some()
        || cx.topology[id].max_rate.is_some();
    let (Some(to), Kind::Cldt | Kind::Cldr | Kind::Core, true) =
        (&message.destination, message.kind, is_watched)
    else {
        return Verdict::Pass;
    };
    let (variant, [mut one, mut other]) = (cx.network_of(id).variant, Default::default());
    let (called, calling) = (
        to.view(variant, &mut one),
        message.source.as_ref().map(|party| party.view(variant, &mut other)),
    );
    let service = if message.kind == Kind::Cldr {
        Service::Returned(message.cause)
    } else {
        Service::Class(message.class)
    };
    let judged = match calling.filter(|_| message.kind != Kind::Core) {
        Some(calling) => sccp::Message::Unitdata(Unitdata {
            form: Form::Plain,
            service,
            hops: 0,
            called,
            calling,
            data: &message.data,
            options: &[],
        }),
        None => sccp::Message::ConnectionRequest { called, calling },
    };
    // For reports, copies and redirection.
    let octets = match judged {
        sccp::Message::Unitdata(plain) => plain
            .to_vec()
            .or_else(|| Unitdata { form: Form::Long, hops: Unitdata::MOST_HOPS, ..plain }.to_vec()),
        _ => {
            Connection { value: 2, called: Some(called), calling, ..Connection::default() }.to_vec()
        }
    };
    sccp.screen(cx, (link, id), to.point_code, judged, &octets.unwrap_or_default())
}
