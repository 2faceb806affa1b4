//! Connection establishment and refusal (Q.714 3.1 and 3.2), and the relay of a CR (2.7.5.2).

use sigrelay_counters::{Fault, Reason};
use sigrelay_pipeline::{Origin, Resolution, resolve};
use sigrelay_tables::{Host, Target};
use sigrelay_wire::mtp3::{Label, PointCode};
use sigrelay_wire::sccp::{
    Address, Connection, Kind, Party, Reference, RefusalCause, ReleaseCause, RouteOn, Ssn,
};

use super::{CLASS, Far, Owner, Section, State};
use crate::Signalling;
use crate::sccp::{ConnectionId, Ending, Indication, SubsystemId};
use crate::timers::Timer;

impl Signalling {
    fn open_section(
        &mut self,
        mut far: Far,
        state: State,
        owner: Option<Owner>,
    ) -> Result<Reference, RefusalCause> {
        let (connections, limits) = (&mut self.sccp.connections, &self.shared.topology.sccp);
        let has_room = connections.sections.len() < limits.connections;
        let own = has_room.then(|| {
            connections.references.take(self.now, |own| connections.sections.contains_key(&own))
        });
        let own = own.flatten().ok_or(RefusalCause::TRANSIENT_RESOURCES)?;
        far.sls = own.0 as u8;
        connections.sections.insert(
            own,
            Section {
                far,
                state,
                owner,
                last_sent: self.now,
                last_heard: self.now,
                partial: Vec::new(),
            },
        );
        if let Some(Owner::User(user, id)) = owner {
            connections.of_users.insert((user, id), own);
        }
        self.start(Timer::Section(own), limits.timers.conn_est);
        Ok(own)
    }

    fn resolve_request(
        &mut self,
        origin: &Origin<'_>,
        dpc: PointCode,
        request: &Connection<'_>,
    ) -> Result<Resolution, Reason> {
        let called = request.called.ok_or(Reason::MalformedSccp)?;
        self.route_sccp(origin.network, |tables, outbox| {
            resolve(tables, origin, dpc, (called, request.calling), outbox)
        })
    }

    /// Sends a CR where it has been resolved to.
    fn send_request(
        &mut self,
        origin: &Origin<'_>,
        resolution: &Resolution,
        request: Connection<'_>,
    ) -> Result<(), RefusalCause> {
        self.route_sccp(origin.network, |tables, outbox| {
            let (Target { network, point_code, .. }, mut title) = (resolution.target, [0; 16]);
            let restriction = tables
                .subsystems
                .trouble(network, point_code)
                .map_or(0, |trouble| trouble.restriction);
            // Q.714 2.6.2, table 2.
            if request.importance.map_or(2, |importance| (importance & 7).min(4)) < restriction {
                return Err(Reason::Restricted.refusal_cause());
            }
            let called = request.called.map(|called| resolution.called(&called, &mut title));
            let mut calling = request.calling;
            if let (Some(calling), Some(choice)) = (&mut calling, resolution.choice)
                && let Some(known) = tables.router().as_known(calling.point_code, choice)
            {
                calling.set_point_code(known);
            }
            let bytes = Connection { called, calling, ..request }
                .to_vec()
                .ok_or(Reason::TooLong.refusal_cause())?;
            outbox.pass(origin, point_code, resolution.choice, bytes);
            Ok(())
        })
    }

    /// Opens an outgoing section, and sends its CR.
    fn request_section(
        &mut self,
        resolution: &Resolution,
        owner: Owner,
        request: Connection<'_>,
    ) -> Result<Reference, RefusalCause> {
        let Target { network, point_code: node, ssn, .. } = resolution.target;
        let far = Far { network, node, ssn, reference: Reference::default(), sls: 0 };
        let own = self.open_section(far, State::Outgoing(None), Some(owner))?;
        let origin = self.own_origin(network, Some(own.0));
        let request = Connection { source: own, value: CLASS, credit: None, ..request };
        self.send_request(&origin, resolution, request)
            .map(|()| own)
            .inspect_err(|_| _ = self.free(own))
    }

    pub(super) fn on_connection_request(&mut self, origin: &Origin<'_>, request: &Connection<'_>) {
        let (network, calling) = (origin.network, request.calling.as_ref());
        let node = calling.and_then(|calling| calling.point_code).unwrap_or(origin.label.opc);
        let far = Far {
            network,
            node,
            ssn: calling.and_then(|calling| calling.ssn),
            reference: request.source,
            sls: 0,
        };
        let translates =
            request.called.is_some_and(|called| called.route_on == RouteOn::GlobalTitle);
        let resolution = match request.hops {
            Some(..=1) if translates => Err(Reason::HopCounter),
            _ => self.resolve_request(origin, origin.label.dpc, request),
        };
        if let (Err(Reason::SubsystemProhibited), Some(Address { ssn: Some(ssn), .. }), false) =
            (&resolution, request.called, translates)
        {
            self.answer_for_prohibited(network, &origin.label, ssn);
        }
        let request = Connection {
            hops: request.hops.map(|hops| hops.saturating_sub(translates.into())),
            ..*request
        };
        let result = match resolution {
            Err(Reason::Screened | Reason::Unreadable) => {
                return self.count(Fault::ConnectionRefused);
            }
            Err(reason) => Err(reason.refusal_cause()),
            Ok(resolution) if resolution.choice.is_none() => {
                self.offer(origin, far, &resolution, &request)
            }
            Ok(resolution) if resolution.couples => self.couple(far, &resolution, request),
            Ok(resolution) => {
                let mut calling = request.calling.unwrap_or(Address::of(
                    self.variant(network),
                    node,
                    Ssn::UNKNOWN,
                ));
                calling.set_point_code(node);
                self.send_request(
                    origin,
                    &resolution,
                    Connection { calling: Some(calling), ..request },
                )
            }
        };
        if let Err(RefusalCause(value)) = result {
            self.count(Fault::ConnectionRefused);
            let _ = self.send_towards(
                far,
                Connection { kind: Kind::Refused, value, ..Connection::default() },
                Some(origin),
            );
        }
    }

    /// Q.714 3.1.6.1.
    fn offer(
        &mut self,
        origin: &Origin<'_>,
        far: Far,
        resolution: &Resolution,
        request: &Connection<'_>,
    ) -> Result<(), RefusalCause> {
        let user = resolution.target.ssn.and_then(|ssn| self.own_subsystem(far.network, ssn));
        let takes_connections = |&user: &SubsystemId| {
            matches!(self.subsystem(user).host, Host::Server(_) | Host::Program)
        };
        let user = user.filter(takes_connections).ok_or(RefusalCause::UNEQUIPPED_USER)?;
        let connections = &mut self.sccp.connections;
        let mut ids = std::iter::repeat_with(|| {
            connections.last_incoming = connections.last_incoming.wrapping_add(1);
            ConnectionId(connections.last_incoming | ConnectionId::INCOMING)
        });
        let connection = ids
            .find(|&id| !connections.of_users.contains_key(&(user, id)))
            .ok_or(RefusalCause::UNQUALIFIED)?;
        self.open_section(far, State::Incoming, Some(Owner::User(user, connection)))?;
        let called = Party::of(
            &resolution.called(&request.called.unwrap_or_default(), &mut [0; 16]),
            origin.label.dpc,
        );
        let calling = request.calling.map(|calling| Party::of(&calling, far.node));
        self.indicate(
            user,
            Indication::Connect { connection, called, calling, data: request.data.to_vec() },
        );
        Ok(())
    }

    /// Q.714 3.1.5.1.
    fn couple(
        &mut self,
        far: Far,
        resolution: &Resolution,
        request: Connection<'_>,
    ) -> Result<(), RefusalCause> {
        let network = resolution.target.network;
        let own =
            resolution.choice.map_or(far.node, |choice| self.shared.topology[choice.linkset].local);
        let (mut title, mut request) = ([0; 16], request);
        if let Some(calling) = request.calling.filter(|_| resolution.crosses) {
            // Its point code is about to be our own.
            let bare = Address { point_code: None, ..calling };
            let new = self.route_sccp(far.network, |tables, _| {
                tables.converter().address_in([far.network, network], &bare, &mut title)
            });
            request.calling = Some(Address {
                point_code: calling.point_code,
                ..new.map_err(Reason::refusal_cause)?
            });
        }
        // The next node is to answer this one, whether or not it couples.
        if let Some(calling) =
            request.calling.as_mut().filter(|calling| calling.point_code.is_some())
        {
            calling.set_point_code(own);
        }
        let incoming = self.open_section(far, State::Incoming, None)?;
        // The outgoing section's timer serves both.
        self.timers.stop(Timer::Section(incoming));
        let outgoing = self
            .request_section(resolution, Owner::Coupled(incoming), request)
            .inspect_err(|_| _ = self.free(incoming))?;
        self.section(incoming)
            .into_iter()
            .for_each(|section| section.owner = Some(Owner::Coupled(outgoing)));
        Ok(())
    }

    /// Q.714 3.1.4.1.
    pub(in crate::sccp) fn connect(
        &mut self,
        user: SubsystemId,
        connection: ConnectionId,
        called: Party,
        calling: Option<Party>,
        data: &[u8],
    ) {
        if self.sccp.connections.of_users.contains_key(&(user, connection)) {
            return self.count(Fault::UnexpectedSccp);
        }
        if let Err(cause) =
            self.try_connect(Owner::User(user, connection), user, called, calling, data)
        {
            self.count(Fault::ConnectionRefused);
            self.indicate(
                user,
                Indication::Disconnect {
                    connection,
                    cause: Ending::Refused(cause),
                    responding: None,
                    data: Vec::new(),
                },
            );
        }
    }

    fn try_connect(
        &mut self,
        owner: Owner,
        user: SubsystemId,
        mut called: Party,
        calling: Option<Party>,
        data: &[u8],
    ) -> Result<(), RefusalCause> {
        if data.len() > Connection::LONGEST_OPTIONAL_DATA {
            return Err(RefusalCause::INCOMPATIBLE_USER_DATA);
        }
        let (network, mut calling) = (self.subsystem(user).network, calling.unwrap_or_default());
        let dpc = self.complete_called(network, &mut called).map_err(Reason::refusal_cause)?;
        self.complete_calling(user, &mut calling, &called);
        let (variant, [mut one, mut other]) = (self.variant(network), Default::default());
        let (called, calling) =
            (Some(called.view(variant, &mut one)), Some(calling.view(variant, &mut other)));
        let (request, origin) = (
            Connection { called, calling, data, ..Connection::default() },
            self.user_origin(user, None),
        );
        let origin = Origin { label: Label { dpc, ..origin.label }, ..origin };
        let resolution =
            self.resolve_request(&origin, dpc, &request).map_err(Reason::refusal_cause)?;
        self.request_section(&resolution, owner, request).map(drop)
    }

    pub(in crate::sccp) fn accept(
        &mut self,
        user: SubsystemId,
        connection: ConnectionId,
        responding: Option<Party>,
        data: &[u8],
    ) {
        match self.section_of(user, connection) {
            Some((own, State::Incoming)) => self.confirm(own, responding.as_ref(), data),
            _ => self.count(Fault::UnexpectedSccp),
        }
    }

    /// Sends CC. Data that does not fit follows it.
    fn confirm(&mut self, own: Reference, responding: Option<&Party>, data: &[u8]) {
        let (now, fits, mut title) =
            (self.now, data.len() <= Connection::LONGEST_OPTIONAL_DATA, Vec::new());
        let Some(section) = self.section(own) else { return };
        (section.state, section.last_heard) = (State::Active, now);
        let network = section.far.network;
        let called = responding
            .map(|party| party.view(self.variant(network), &mut title))
            .filter(|address| address.check().is_ok());
        let confirm = Connection {
            kind: Kind::Confirm,
            value: CLASS,
            called,
            data: if fits { data } else { &[] },
            ..Connection::default()
        };
        self.send_or_abort(own, confirm);
        self.control_inactivity(own);
        if !fits {
            self.send_nsdu(own, data);
        }
    }

    /// Q.714 3.1.4.2 and 3.1.5.2.
    pub(super) fn on_confirm(
        &mut self,
        origin: &Origin<'_>,
        confirm: &Connection<'_>,
        ended: Option<ReleaseCause>,
    ) {
        let (own, now) = (confirm.destination, self.now);
        let Some(section) = self.section(own) else { return };
        (section.state, section.last_heard) = (State::Active, now);
        (section.far.node, section.far.reference) = (origin.label.opc, confirm.source);
        let owner = section.owner;
        if let Some(cause) = ended {
            return self.end(own, Ending::Released(cause), None, &[]);
        }
        // A class can be lowered, and not raised.
        if confirm.value & 15 != CLASS {
            return self.abort(own, ReleaseCause::INCONSISTENT_DATA);
        }
        self.control_inactivity(own);
        let responding = self.responding(origin, confirm, owner);
        match owner {
            Some(Owner::Coupled(other)) => self.confirm(other, responding.as_ref(), confirm.data),
            Some(Owner::User(user, connection)) => {
                self.indicate(
                    user,
                    Indication::ConnectConfirm {
                        connection,
                        responding,
                        data: confirm.data.to_vec(),
                    },
                );
            }
            None => {}
        }
    }

    /// The responding address of a CC or CREF, as its section's owner is to have it.
    pub(super) fn responding(
        &mut self,
        origin: &Origin<'_>,
        message: &Connection<'_>,
        owner: Option<Owner>,
    ) -> Option<Party> {
        let mut party = Party::of(message.called.as_ref()?, origin.label.opc);
        if let Some(Owner::Coupled(other)) = owner
            && let network = self.section(other)?.far.network
            && network != origin.network
        {
            let (bare, mut title) = (Address { point_code: None, ..message.called? }, [0; 16]);
            let new = self.route_sccp(network, |tables, _| {
                tables.converter().address_in([origin.network, network], &bare, &mut title)
            });
            party = Party::global(Party::of(&new.ok()?, origin.label.opc).title?, party.ssn);
        }
        Some(party)
    }
}
