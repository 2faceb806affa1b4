//! From SCCP's indications to an application server's ASPs.

use sigrelay_tables::{LinkId, LinksetId, Service};
use sigrelay_wire::m3ua::{self, Builder, TrafficMode};
use sigrelay_wire::mtp3::{Affected, PointCode, Si, Variant};
use sigrelay_wire::sccp::Ssn;
use sigrelay_wire::sua::{Kind, Message, tag};
use sigrelay_wire::tcap;

use crate::Signalling;
use crate::sccp::{Datagram, Indication, PointStatus, SubsystemId};

/// How many indications wait for a pending server.
const MOST_QUEUED: usize = 10_000;
/// The highest congestion level of a linkset, beyond which its worker soon discards.
const FULL: u8 = 3;

fn connectionless(datagram: &Datagram) -> Message {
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

impl Signalling {
    /// The ASPs that a datagram goes to (RFC 3868 4.7.3.1), or that a new connection does.
    fn recipients(&mut self, id: LinksetId, indication: &Indication) -> Vec<usize> {
        let (server, Some(own)) = (&self.servers[id.index()], self.applications.get_mut(&id))
        else {
            return Vec::new();
        };
        let active = Vec::from_iter(server.active.iter());
        // In a returned datagram, the server's own transaction identifier is the originating one.
        let (datagram, side) = match (indication, own.asking) {
            (Indication::Notice(..), Some(sender)) => return vec![sender],
            (Indication::Notice(datagram, _), None) => (Some(datagram), 0),
            (Indication::Unitdata(datagram), _) => (Some(datagram), 1),
            _ => (None, 0),
        };
        if server.mode == Some(TrafficMode::Broadcast) && datagram.is_some() || active.is_empty() {
            return active;
        }
        if let Some(identifier) = datagram
            .filter(|_| !own.labels.is_empty())
            .and_then(|datagram| tcap::transaction(&datagram.data)[side])
        {
            let identifier = identifier.iter().fold(0, |all, &octet| all << 8 | u64::from(octet));
            let has_it = |&(_, &label): &(&usize, &u32)| {
                let [start, end, ..] = label.to_be_bytes();
                (identifier & ((2 << start) - 1)) >> end == u64::from(label as u16)
            };
            return Vec::from_iter(own.labels.iter().find(has_it).map(|(&member, _)| member));
        }
        own.last_number = own.last_number.wrapping_add(1);
        vec![
            active[datagram.and_then(|datagram| datagram.sequence).unwrap_or(own.last_number)
                as usize
                % active.len()],
        ]
    }

    pub(crate) fn tell_application(
        &mut self,
        user: SubsystemId,
        id: LinksetId,
        indication: Indication,
    ) {
        use Indication::*;
        let (service, is_full) =
            (self.service(id), self.shared.availability.get(id).congestion >= FULL);
        let Some(own) = self.applications.get_mut(&id) else { return };
        let is_new = matches!(indication, Unitdata(_) | Notice(..) | Connect { .. });
        if is_new && service == Service::Pending && own.queue.len() < MOST_QUEUED {
            return own.queue.push_back(indication);
        }
        if is_new && (service != Service::Up || is_full) {
            return self.take_back(user, indication, service != Service::Down);
        }
        let (recipients, message) = match &indication {
            Unitdata(datagram) => (self.recipients(id, &indication), connectionless(datagram)),
            Notice(datagram, cause) => {
                let Message { source, destination, .. } = connectionless(datagram);
                let message = Message {
                    kind: Kind::Cldr,
                    cause: cause.0,
                    source: destination,
                    destination: source,
                    ..connectionless(datagram)
                };
                (self.recipients(id, &indication), message)
            }
            Connect { connection, called, calling, data } => {
                let recipients = self.recipients(id, &indication);
                recipients
                    .iter()
                    .for_each(|&member| self.open_session(id, *connection, member, None));
                let (source, destination) = (calling.clone(), Some(called.clone()));
                let (source_reference, sequence_control, data) =
                    (connection.0, connection.0 & 255, data.clone());
                (
                    recipients,
                    Message {
                        kind: Kind::Core,
                        class: 2,
                        source,
                        destination,
                        source_reference,
                        sequence_control,
                        data,
                        ..Message::default()
                    },
                )
            }
            ConnectConfirm { .. } | Data { .. } | Disconnect { .. } => {
                return self.tell_session(id, indication);
            }
            _ => return self.tell_state(user, id, &indication),
        };
        // RFC 3868 3.10.20.
        let is_ansi = self.shared.topology[self.subsystem(user).network].variant == Variant::Ansi;
        let message = Message { priority: message.priority.or(is_ansi.then_some(0)), ..message };
        for &member in &recipients {
            self.send_to_asp(id, member, message.sequence_control, message.clone());
        }
        if recipients.is_empty() {
            self.take_back(user, indication, false);
        }
    }

    /// RFC 3868 3.4 and 4.5.1.
    fn tell_state(&mut self, user: SubsystemId, id: LinksetId, indication: &Indication) {
        use m3ua::Kind::{Dava, Drst, Duna, Dupu, Scon};
        let own = (
            self.shared.topology[self.subsystem(user).network].point_code,
            self.subsystem(user).ssn,
        );
        let about = |(point_code, ssn): (PointCode, Ssn)| (Affected::from(point_code), Some(ssn));
        let (kind, (codes, ssn), extra) = match *indication {
            Indication::State { point_code, ssn, in_service } => {
                (if in_service { Dava } else { Duna }, about((point_code, ssn)), None)
            }
            Indication::Coord { point_code, ssn } => {
                (Drst, about((point_code, ssn)), Some((tag::SMI, 0)))
            }
            Indication::CoordConfirm => (Drst, about(own), None),
            Indication::PcState { point_code, mask, status } => {
                let whole = (Affected { point_code, mask }, None);
                match status {
                    PointStatus::Accessible | PointStatus::SccpAvailable => (Dava, whole, None),
                    PointStatus::Inaccessible => (Duna, whole, None),
                    PointStatus::SccpUnavailable(cause) => (
                        Dupu,
                        whole,
                        Some((tag::USER_CAUSE, u32::from(cause) << 16 | u32::from(Si::SCCP.0))),
                    ),
                    PointStatus::Congested(level) => {
                        (Scon, whole, Some((tag::CONGESTION, level.into())))
                    }
                    PointStatus::Restricted(level) => (
                        Scon,
                        about((point_code, Ssn::MANAGEMENT)),
                        Some((tag::CONGESTION, level.min(7).into())),
                    ),
                }
            }
            _ => return,
        };
        for member in self.servers[id.index()].active.iter() {
            let link = self.shared.topology[id].links[member];
            let message = self.about_subsystem((link, id), kind, codes, ssn);
            self.send(
                link,
                extra
                    .into_iter()
                    .fold(message, |message, (tag, number)| message.number(tag, number)),
            );
        }
    }

    pub(super) fn about_subsystem(
        &self,
        (link, id): (LinkId, LinksetId),
        kind: m3ua::Kind,
        codes: Affected,
        ssn: Option<Ssn>,
    ) -> Builder {
        self.management(link, id, kind)
            .number(m3ua::tag::AFFECTED, codes.word())
            .numbers(tag::SSN, ssn.map(|ssn| ssn.0.into()))
    }
}
