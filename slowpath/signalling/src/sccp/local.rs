//! SCCP management of this node's own subsystems (Q.714 5.3 and 5.4), and its messages.

use sigrelay_counters::Fault;
use sigrelay_pipeline::Origin;
use sigrelay_tables::{FlowControl, Host, NetworkId, Particular};
use sigrelay_wire::mtp3::{Label, PointCode, Reach};
use sigrelay_wire::sccp::{
    Address, Form, Management, ReleaseCause, Service, Ssn, Status, Unitdata,
};

use super::{Indication, SubsystemId};
use crate::Signalling;
use crate::timers::Timer;

/// The congestion level in our SSC. A peer then holds back messages of less than the default
/// importance.
const CONGESTION_LEVEL: u8 = 4;
/// Q.714 5.2.7.1: P.
const EVERY: u8 = 8;

impl Signalling {
    pub(super) fn send_management(&mut self, id: NetworkId, dpc: PointCode, message: Management) {
        if let Some((other, dpc)) = self.destinations.routes.real(id, dpc) {
            let is_own = self.shared.topology[id].is_own(message.point_code);
            let known = self.destinations.routes.known_in(other, id, message.point_code);
            return match known.or(is_own.then(|| self.known_as(other, dpc))) {
                Some(point_code) => {
                    self.send_management(other, dpc, Management { point_code, ..message })
                }
                None => self.count(Fault::ManagementUnsent),
            };
        }
        let mut label = Label { dpc, ..self.own_origin(id, Some(0)).label };
        let network = &self.shared.topology[id];
        label.priority = if network.flow_control == FlowControl::Priorities { 3 } else { 0 };
        let address =
            Address { point_code: None, ..Address::of(network.variant, dpc, Ssn::MANAGEMENT) };
        let data = &message.to_vec(network.variant);
        let unitdata = Unitdata {
            form: Form::Plain,
            service: Service::Class(0),
            hops: 0,
            called: address,
            calling: address,
            data,
            options: &[],
        };
        // A server whose routing key is one subsystem is also the manager of that.
        let ssn = if dpc == message.point_code { message.ssn } else { Ssn::MANAGEMENT };
        self.originate(
            id,
            label,
            Particular { ssn: Some(ssn), cic: None },
            unitdata.to_vec().unwrap_or_default(),
        );
    }

    /// Q.714 5.3.7.
    pub(super) fn broadcast(
        &mut self,
        id: SubsystemId,
        status: Status,
        informer: Option<PointCode>,
    ) {
        let shared = self.shared.clone();
        let subsystem = &shared.topology.sccp.subsystems[id.0];
        for &point in subsystem.concerned.iter().filter(|&&point| Some(point) != informer) {
            if self.reach((subsystem.network, point.into())) != Reach::Prohibited {
                let point_code = if let Host::Remote(code) = subsystem.host {
                    code
                } else {
                    self.known_as(subsystem.network, point)
                };
                self.send_management(
                    subsystem.network,
                    point,
                    Management { status, ssn: subsystem.ssn, point_code },
                );
            }
        }
    }

    /// Q.714 5.3.6: every user of the network that is in service is concerned.
    pub(super) fn tell_users(&mut self, network: NetworkId, indication: &Indication) {
        let own =
            self.sccp.directory.range((network, None, Ssn(0))..=(network, None, Ssn(u8::MAX)));
        let is_user = |&id: &SubsystemId| {
            matches!(self.subsystem(id).host, Host::Server(_) | Host::Program)
                && self.is_in_service(id)
        };
        for user in Vec::from_iter(own.map(|(_, &id)| id).filter(is_user)) {
            self.indicate(user, indication.clone());
        }
    }

    pub(crate) fn is_in_service(&self, id: SubsystemId) -> bool {
        let subsystem = self.subsystem(id);
        !self.is_prohibited(
            subsystem.network,
            self.shared.topology[subsystem.network].point_code,
            subsystem.ssn,
        )
    }

    /// Q.714 5.3.2.2 and 5.3.3.
    pub(crate) fn set_own_state(&mut self, id: SubsystemId, in_service: bool) {
        if self.is_in_service(id) == in_service {
            return;
        }
        let (network, ssn) = (self.subsystem(id).network, self.subsystem(id).ssn);
        let settings = &self.shared.topology[network];
        tracing::info!(
            "network {}: subsystem {} is {}",
            settings.name,
            ssn.0,
            if in_service { "in service" } else { "out of service" }
        );
        let point_code = settings.point_code;
        let news = Indication::State { point_code, ssn, in_service };
        // It is not told of itself.
        if in_service {
            self.tell_users(network, &news);
        }
        self.change_trouble(network, point_code, |trouble| {
            _ = trouble.prohibited.set(ssn, !in_service)
        });
        if !in_service {
            self.tell_users(network, &news);
            self.release_all_of(id, ReleaseCause::SUBSYSTEM_FAILURE);
        }
        self.timers.stop(Timer::IgnoreTests(id));
        self.timers.stop(Timer::Coordination(id));
        self.broadcast(id, if in_service { Status::Allowed } else { Status::Prohibited }, None);
    }

    /// A capability point code is shared with a mate, whose traffic must not be stopped.
    fn addressed_as(&self, network: NetworkId, label: &Label) -> PointCode {
        let is_shared = self.shared.topology[network].capability_codes.contains(&label.dpc);
        if is_shared { self.known_as(network, label.opc) } else { label.dpc }
    }

    /// The response method (Q.714 5.3.2.1).
    pub(crate) fn answer_for_prohibited(&mut self, network: NetworkId, label: &Label, ssn: Ssn) {
        if self.own_subsystem(network, ssn).is_some_and(|id| !self.is_in_service(id))
            && !self.shared.topology[network].is_own(label.opc)
        {
            self.send_management(
                network,
                label.opc,
                Management {
                    status: Status::Prohibited,
                    ssn,
                    point_code: self.addressed_as(network, label),
                },
            );
        }
    }

    /// Q.714 5.2.7.1.
    pub(crate) fn on_overload(&mut self, network: NetworkId, label: &Label) {
        let count = &mut self.sccp.states.overloads;
        if std::mem::replace(count, (*count + 1) % EVERY) == 0 {
            let status = Status::Congested(CONGESTION_LEVEL);
            self.send_management(
                network,
                label.opc,
                Management {
                    status,
                    ssn: Ssn::MANAGEMENT,
                    point_code: self.addressed_as(network, label),
                },
            );
        }
    }

    /// Q.714 5.3.5.2.
    pub(super) fn ask_backup(&mut self, id: SubsystemId) {
        let (network, ssn) = (self.subsystem(id).network, self.subsystem(id).ssn);
        let Some((backup, _)) = self.subsystem(id).backup else {
            return self.count(Fault::ManagementUnsent);
        };
        let point_code = self.known_as(network, backup);
        self.send_management(
            network,
            backup,
            Management { status: Status::OutOfServiceRequest, ssn, point_code },
        );
        self.start(Timer::Coordination(id), self.shared.topology.sccp.timers.coord_chg);
    }

    /// Q.714 5.3.5.3.
    pub(super) fn grant(&mut self, id: SubsystemId, point_code: PointCode, ssn: Ssn) {
        if self.subsystem(id).backup != Some((point_code, ssn)) {
            return self.count(Fault::ManagementUnsent);
        }
        self.send_management(
            self.subsystem(id).network,
            point_code,
            Management { status: Status::OutOfServiceGrant, ssn, point_code },
        );
    }

    /// The connections are forgotten, and every remote subsystem is taken to be allowed.
    pub(crate) fn restart_sccp(&mut self) {
        tracing::info!("SCCP restarts");
        self.forget_connections();
        self.forget_remote_states();
    }

    pub(super) fn on_sccp_management(&mut self, origin: &Origin<'_>, data: &[u8]) {
        let message = Management::parse(self.variant(origin.network), data).ok();
        if message.and_then(|message| self.act_on_management(origin, message)).is_none() {
            self.count(Fault::BadManagement);
        }
    }

    /// `None` if the message is not valid here.
    fn act_on_management(&mut self, origin: &Origin<'_>, message: Management) -> Option<()> {
        let (Management { status, ssn, point_code }, network, sender) =
            (message, origin.network, origin.label.opc);
        let is_own = self.shared.topology[network].is_own(point_code);
        let own = self.own_subsystem(network, ssn).filter(|_| is_own);
        // A report about a point is accepted only from a linkset that has a route to it.
        let may_speak = |about: PointCode| {
            self.destinations.hop((network, about.into()), origin.from?).map(drop)
        };
        match status {
            Status::Test => {
                let answers = |&id: &SubsystemId| {
                    self.is_in_service(id) && !self.timers.has(Timer::IgnoreTests(id))
                };
                if own.filter(answers).is_some() {
                    self.send_management(
                        network,
                        sender,
                        Management { status: Status::Allowed, ..message },
                    );
                }
            }
            Status::OutOfServiceGrant => {
                may_speak(sender)?;
                let is_backup =
                    |id| self.subsystem(id).backup.is_some_and(|(backup, _)| backup == sender);
                let id =
                    own.filter(|&id| self.timers.has(Timer::Coordination(id)) && is_backup(id))?;
                self.timers.stop(Timer::Coordination(id));
                self.start(Timer::IgnoreTests(id), self.shared.topology.sccp.timers.ignore_sst);
                self.indicate(id, Indication::CoordConfirm);
                self.broadcast(id, Status::Prohibited, None);
            }
            _ if is_own || may_speak(point_code).is_none() => return None,
            Status::OutOfServiceRequest => {
                let mut ids = self
                    .sccp
                    .directory
                    .range((network, None, Ssn(0))..=(network, None, Ssn(u8::MAX)))
                    .map(|(_, &id)| id);
                let backup = ids.find(|&id| {
                    self.subsystem(id).backup == Some((point_code, ssn)) && self.is_in_service(id)
                })?;
                self.indicate(backup, Indication::Coord { point_code, ssn });
            }
            Status::Congested(level) => self.on_sccp_congested(network, point_code, level),
            Status::Prohibited if ssn <= Ssn::MANAGEMENT => return None,
            Status::Allowed | Status::Prohibited => {
                self.on_remote_state(network, message, sender)?
            }
        }
        Some(())
    }
}
