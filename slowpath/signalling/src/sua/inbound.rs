//! From an ASP's messages to SCCP's requests.

use sigrelay_counters::{Counter, Fault, Reason};
use sigrelay_pipeline::Verdict;
use sigrelay_tables::{LinkId, LinksetId, NetworkId};
use sigrelay_wire::m3ua::{self, ErrorCode};
use sigrelay_wire::mtp3::{Affected, Label, Msu, Reach};
use sigrelay_wire::sccp::{self, Connection, Form, ReturnCause, Service, Ssn, Unitdata};
use sigrelay_wire::sua::{Kind, Message, tag};

use crate::Signalling;
use crate::m3ua::errors::Refusal;
use crate::sccp::{Datagram, Indication, Request};

fn datagram(message: Message) -> Datagram {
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

impl Signalling {
    /// Screens a message that is routed by its address, as if it were the equivalent MSU.
    fn screen_application(
        &mut self,
        (link, id): (LinkId, LinksetId),
        network: NetworkId,
        message: &Message,
    ) -> Verdict {
        let (variant, [mut one, mut other]) =
            (self.shared.topology[network].variant, Default::default());
        let Some(to) = message
            .destination
            .as_ref()
            .filter(|_| matches!(message.kind, Kind::Cldt | Kind::Cldr | Kind::Core))
        else {
            return Verdict::Pass;
        };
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
        let own = self.own_origin(network, Some(0)).label;
        let label = Label { dpc: to.point_code.unwrap_or(own.dpc), ..own };
        if self.shared.policies.get().screen.gate(id).wants.is_empty()
            && self.shared.memory.roaming.is_none()
        {
            return Verdict::Pass;
        }
        // For reports, copies and redirection.
        let octets = match judged {
            sccp::Message::Unitdata(plain) => plain.to_vec().or_else(|| {
                Unitdata { form: Form::Long, hops: Unitdata::MOST_HOPS, ..plain }.to_vec()
            }),
            _ => Connection { value: 2, called: Some(called), calling, ..Connection::default() }
                .to_vec(),
        };
        self.route_sccp(network, |tables, outbox| {
            outbox.link = Some(link);
            let msu = Msu { label, data: &octets.unwrap_or_default() };
            tables.as_for(id, |tables| {
                sigrelay_pipeline::screen_application(tables, id, &msu, judged, outbox)
            })
        })
    }

    /// Takes a connectionless or connection-oriented message from an active ASP.
    pub(crate) fn on_application(&mut self, link: LinkId, id: LinksetId, bytes: &[u8]) {
        let message = match Message::parse(bytes) {
            Ok(message) => message,
            Err(code) => return self.refuse(link, code.into(), bytes),
        };
        let linkset = &self.shared.topology[id];
        let (Some(member), Some(own)) =
            (linkset.links.iter().position(|&one| one == link), self.applications.get(&id))
        else {
            return;
        };
        let user = own.subsystem;
        let verdict = self.screen_application((link, id), linkset.network, &message);
        let is_returned = message.kind == Kind::Cldt && message.class > 127;
        match verdict {
            Verdict::Redirect(_) => return,
            Verdict::Drop(reason) => return self.count_unsent(Counter::Dropped(reason)),
            Verdict::Return(_) if !is_returned => {
                return self.count_unsent(Counter::Dropped(Reason::Screened));
            }
            Verdict::Return(_) | Verdict::Pass => {}
        }
        self.applications.get_mut(&id).into_iter().for_each(|own| own.asking = Some(member));
        match message.kind {
            _ if let Verdict::Return(cause) = verdict => {
                self.count_unsent(Counter::Returned(Reason::Screened));
                self.tell_application(user, id, Indication::Notice(datagram(message), cause));
            }
            // RFC 3868 4.7.1: the SGP segments, so an ASP need not.
            Kind::Cldt if message.partial => {
                self.count(Fault::ReassemblyFailed);
                let datagram = Some(datagram(message)).filter(|datagram| datagram.return_on_error);
                datagram.into_iter().for_each(|one| {
                    self.tell_application(
                        user,
                        id,
                        Indication::Notice(one, ReturnCause::CANNOT_REASSEMBLE),
                    )
                });
            }
            Kind::Cldt => self.on_request(user, Request::Unitdata(datagram(message))),
            Kind::Cldr => {
                let (cause, source, destination) =
                    (ReturnCause(message.cause), message.destination, message.source);
                self.on_request(
                    user,
                    Request::Return(datagram(Message { source, destination, ..message }), cause),
                );
            }
            Kind::Core => self.on_application_connect(id, member, message),
            _ => self.on_session_message(id, member, message),
        }
        self.settle_sccp();
        self.applications.get_mut(&id).into_iter().for_each(|own| own.asking = None);
    }

    /// The network management that an ASP may send (RFC 3868 3.4 and 4.5.3).
    pub(crate) fn on_application_management(
        &mut self,
        link: LinkId,
        message: &m3ua::Message<'_>,
    ) -> Result<(), Refusal> {
        use m3ua::Kind::{Daud, Dava, Drst, Duna, Scon};
        let (ssn, affected) = (
            message.number(tag::SSN).map(|ssn| Ssn(ssn as u8)),
            Vec::from_iter(message.affected()),
        );
        let (Some(ssn), true) = (ssn, self.peers[link.index()].up) else {
            return if message.kind == Daud {
                self.on_network_management(link, message)
            } else {
                Err(ErrorCode::UnexpectedMessage.into())
            };
        };
        let [codes @ Affected { point_code, mask: 0 }] = affected[..] else {
            return Err(ErrorCode::InvalidParameterValue.into());
        };
        let mut taken = false;
        for (id, member) in self.named_linksets(link, message)? {
            let (network, is_active) = (
                self.shared.topology[id].network,
                self.servers[id.index()].active.contains(member),
            );
            let Some(user) = self.applications.get(&id).map(|own| own.subsystem) else { continue };
            let is_here = self.shared.topology[network].is_own(point_code);
            let is_own = is_active && is_here && self.subsystem(user).ssn == ssn;
            match (message.kind, message.number(tag::SMI)) {
                (Daud, _) => {
                    let allowed = match self.own_subsystem(network, ssn) {
                        found if is_here => found.is_some_and(|one| self.is_in_service(one)),
                        _ => {
                            self.reach((network, codes)) != Reach::Prohibited
                                && !self.is_prohibited(network, point_code, ssn)
                        }
                    };
                    self.send(
                        link,
                        self.about_subsystem(
                            (link, id),
                            if allowed { Dava } else { Duna },
                            codes,
                            Some(ssn),
                        ),
                    );
                }
                (Duna | Dava, _) if is_own => {
                    self.applications
                        .get_mut(&id)
                        .into_iter()
                        .for_each(|own| own.withdrawn = message.kind == Duna);
                    self.review_application(id);
                }
                (Drst, Some(_)) if is_own => self.on_request(user, Request::Coord),
                (Drst, None)
                    if is_active && self.subsystem(user).backup == Some((point_code, ssn)) =>
                {
                    self.on_request(user, Request::CoordResponse { point_code, ssn });
                }
                (Scon, _) if is_own => {}
                _ => continue,
            }
            taken = true;
        }
        if taken { Ok(()) } else { Err(ErrorCode::UnexpectedMessage.into()) }
    }
}
