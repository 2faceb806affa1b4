//! Gives each punt, order, timer and event to the part that it is for.

use std::collections::VecDeque;
use std::sync::Arc;

use sigrelay_pipeline::{Command, Notice, Punt, Shared};
use sigrelay_sctp::Ending;
use sigrelay_tables::{Host, LinkId, LinksetId, Protocol, Role, Routes};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::Message;
use sigrelay_wire::mtp3::Msu;
use sigrelay_wire::sccp::Ssn;

use crate::changes::Subject;
use crate::context::Context;
use crate::destinations::Audience;
use crate::event::{Event, Timer};
use crate::m3ua::M3ua;
use crate::mtp::Mtp;
use crate::omap::Omap;
use crate::programs::{self, Programs};
use crate::sccp::Sccp;
use crate::states::States;
use crate::sua::{self, Sua};
use crate::transport::Transports;
use crate::{
    Action, Answer, Change, Indication, Order, Reply, Request, Stranger, SubsystemId, calls,
    diagnosis,
};

pub struct Signalling {
    cx: Context,
    transports: Transports,
    m3ua: M3ua,
    mtp: Mtp,
    sccp: Sccp,
    sua: Sua,
    omap: Omap,
    programs: Programs,
}

impl Signalling {
    /// `random` keeps a node's SCCP references different from those of its last run.
    pub fn new(shared: Arc<Shared>, random: u32) -> Self {
        let topology = &shared.topology;
        let mut new = Self {
            transports: Transports::new(topology),
            m3ua: M3ua::new(topology),
            mtp: Mtp::new(topology),
            sccp: Sccp::new(&shared, random),
            sua: Sua::new(topology, random),
            omap: Omap::default(),
            programs: Programs::default(),
            cx: Context::new(shared),
        };
        for (link, _) in new.cx.topology.clone().each_link().filter(|(_, link)| !link.enabled) {
            new.set_activated(link, false);
        }
        calls::search(&mut new.cx);
        new.settle();
        new
    }

    /// The view that it has of the node.
    pub fn shared(&self) -> &Arc<Shared> {
        &self.cx.shared
    }

    /// What the workers are to do, in order.
    pub fn commands(&mut self) -> &mut VecDeque<(Command, Vec<u8>)> {
        &mut self.cx.commands
    }

    pub fn answers(&mut self) -> impl Iterator<Item = (u64, Answer)> {
        self.cx.answers.drain(..)
    }

    /// Delivers what the parts have left for each other, until nothing is left.
    fn settle(&mut self) {
        let Self { cx, transports, m3ua, mtp, sccp, sua, omap, programs } = self;
        for (link, text) in transports.take_news() {
            cx.note(link, text);
            cx.changes.mark(Subject::Link(link));
        }
        loop {
            mtp.settle(cx);
            let merged = cx.destinations.news.take_merged();
            if !merged.is_empty() {
                m3ua.on_merged(cx, &merged);
                mtp.on_merged(cx, &merged);
            }
            match cx.events.pop_front() {
                Some(Event::Accessible(place, accessible)) => {
                    sccp.on_point_state(cx, place, accessible)
                }
                Some(Event::PointCongested(network, point, level)) => {
                    sccp.on_point_congested(cx, network, point, level)
                }
                Some(Event::SccpUnavailable(network, point, cause)) => {
                    sccp.on_sccp_unavailable(cx, network, point, cause)
                }
                Some(Event::Dupu(about)) => mtp.on_dupu(cx, about),
                Some(Event::Upu(addressee, about)) => m3ua.on_upu(cx, addressee, about),
                Some(Event::Tfc(addressee, network, about, level)) => {
                    m3ua.on_tfc(cx, addressee, (network, about), level)
                }
                Some(Event::Server(linkset)) => sua.on_server(cx, m3ua, sccp, linkset),
                None => match sccp.next_indication(cx) {
                    Some((to, indication)) => match cx.subsystem(to).host {
                        Host::Omap => omap.on_omap(cx, sccp, cx.subsystem(to).network, indication),
                        Host::Server(linkset) => {
                            sua.on_indication(cx, m3ua, sccp, linkset, indication)
                        }
                        _ => programs.push(to, indication),
                    },
                    None if cx.events.is_empty() => break,
                    None => {}
                },
            }
        }
        let changed = cx.destinations.news.take(Audience::Watcher);
        changed.into_iter().for_each(|place| cx.changes.mark(Subject::Destination(place)));
    }

    pub fn take(&mut self, now: Time, Punt { link, notice }: Punt, bytes: &[u8]) {
        let Self { cx, transports, m3ua, mtp, sccp, sua, .. } = self;
        let topology = cx.topology.clone();
        let is_m2pa = matches!(topology[link].protocol, Protocol::M2pa(_));
        cx.now = now;
        let may_change = matches!(
            notice,
            Notice::Up { .. }
                | Notice::Down(_)
                | Notice::Message { .. }
                | Notice::Level2 { .. }
                | Notice::Flushed
        );
        if may_change {
            cx.changes.mark(Subject::Link(link));
        }
        match notice {
            Notice::Up { incarnation } => self.on_association_up(link, incarnation),
            Notice::Down(ending) => self.on_association_down(link, ending),
            Notice::NotEstablished(ending) => {
                transports.on_failed_attempt(now, link, &topology[link], ending)
            }
            Notice::Paths(paths) => {
                transports.on_paths(link, &topology[link], paths);
                cx.changes.mark_paths(&topology, link);
            }
            Notice::SamePeer { holder, spare } => {
                transports.on_same_peer(now, &topology, holder, spare)
            }
            Notice::Stranger { local, remote, port, listed } => {
                let local = (local, topology[link].sctp.local_port).into();
                self.on_stranger(
                    now,
                    &Stranger { local, remote: (remote, port).into(), over_tcp: false, listed },
                );
            }
            Notice::NoDataStream => {
                let why = "the peer takes one SCTP stream, and the link needs two";
                m3ua.on_no_data_stream(link);
                transports.note_error(now, link, why);
                tracing::warn!("link {}: {why}", topology[link].name);
            }
            Notice::NoFreeAssociation { port } => {
                let why = format!(
                    "refused a connection from port {port}: all {} `associations` are in use",
                    topology[link].associations
                );
                if transports.note_error(now, link, &why) && cx.may_complain() {
                    tracing::warn!("link {}: {why}", topology[link].name);
                }
            }
            Notice::Flushed => m3ua.on_flushed(cx, link),
            Notice::Silent => {
                transports.note_cause(now, link, "we aborted, since BEAT is not answered")
            }
            Notice::Message { stream } => self.on_message(link, stream, bytes),
            Notice::Refused { code, context } => m3ua.refuse_data(cx, link, (code, context), bytes),
            Notice::Level2 { attempt, condition, accepted } => {
                mtp.on_level2(cx, link, attempt, condition, accepted)
            }
            Notice::Consumed { from, label } if label.si.is_mtp() => {
                mtp.on_message(cx, link, from, &Msu { label, data: bytes })
            }
            Notice::Consumed { from, label } => {
                sccp.on_message(cx, topology[from].network, Some(from), &Msu { label, data: bytes })
            }
            Notice::Application { from } => {
                sua.on_message(cx, m3ua, sccp, (link, from), bytes);
                self.settle();
                self.sua.end_message(from);
            }
            Notice::Prohibited { from, label, ssn } => {
                sccp.on_prohibited(cx, topology[from].network, &label, ssn)
            }
            Notice::Overloaded { from, label } => {
                sccp.on_overload(cx, topology[from].network, &label)
            }
            Notice::Discarded { network, label } => sccp.on_discarded(cx, network, label, bytes),
            Notice::WrongNetwork { from, label } => {
                diagnosis::on_wrong_network(cx, (link, from), &label)
            }
            Notice::Unreachable { from, label, reason } => {
                diagnosis::on_unreachable(cx, (link, from), &label, reason);
                match is_m2pa {
                    true => mtp.on_unreachable(cx, from, &label, reason),
                    false => m3ua.on_unreachable(cx, (link, from), label.dpc),
                }
            }
            Notice::Congested { from, label, level } if is_m2pa => {
                mtp.on_congested(cx, from, &label, level)
            }
            Notice::Congested { from, label, level } => {
                m3ua.on_congested(cx, (link, from), label.dpc, level)
            }
            Notice::Saturated { from, label } if is_m2pa => mtp.on_saturated(cx, from, &label),
            Notice::Saturated { from, label } => {
                cx.destinations.on_saturated(now, topology[link].worker);
                m3ua.on_congested(
                    cx,
                    (link, from),
                    label.dpc,
                    cx.destinations.congestion_from(now, from, label.dpc),
                );
            }
            Notice::OverRate { from, label } if is_m2pa => mtp.on_over_rate(cx, from, &label),
            Notice::OverRate { from, label } => m3ua.on_over_rate(cx, (link, from), label.dpc),
            Notice::NoUser { from, label } if is_m2pa => mtp.on_no_user(cx, from, &label),
            Notice::NoUser { from, label } => m3ua.on_no_user(cx, (link, from), &label),
        }
        self.settle();
        if may_change {
            self.record_state(link);
        }
    }

    fn record_state(&mut self, link: LinkId) {
        let state = self.states().link(link);
        self.cx.journal.on_state(self.cx.now, link, state);
    }

    fn on_association_up(&mut self, link: LinkId, incarnation: u32) {
        self.on_association_down(link, Ending::Restarted);
        let cx = &mut self.cx;
        cx.command(Command::Confirm { link, incarnation });
        tracing::info!("link {}: association up", cx.topology[link].name);
        self.transports.on_up(cx.now, link);
        cx.topology.associations_of(link).for_each(|one| cx.changes.mark(Subject::Link(one)));
        match cx.topology[link].protocol {
            Protocol::M2pa(_) => self.mtp.set_connected(cx, link, true),
            Protocol::M3ua(_) | Protocol::Sua(_) => self.m3ua.on_association_up(cx, link),
        }
    }

    fn on_association_down(&mut self, link: LinkId, ending: Ending) {
        let cx = &mut self.cx;
        if self.transports.is_connected(link) {
            self.transports.on_down(cx.now, link, &cx.topology[link], ending);
            cx.changes.mark_paths(&cx.topology, link);
            match cx.topology[link].protocol {
                Protocol::M2pa(_) => self.mtp.set_connected(cx, link, false),
                Protocol::M3ua(_) | Protocol::Sua(_) => self.m3ua.on_association_down(cx, link),
            }
        }
    }

    fn on_message(&mut self, link: LinkId, stream: u16, bytes: &[u8]) {
        let Self { cx, m3ua, sccp, sua, .. } = self;
        let is_sua = cx.topology[link].protocol.is_sua();
        let result = match Message::parse_for(is_sua, bytes) {
            Ok(message) if is_sua && sua::is_for_subsystems(&message) => {
                sua.on_management(cx, m3ua, sccp, link, &message)
            }
            Ok(message) => m3ua.on_message(cx, link, stream, &message),
            Err(code) => Err(code.into()),
        };
        result.unwrap_or_else(|refusal| m3ua.refuse(cx, link, refusal, bytes));
    }

    pub fn on_stranger(&mut self, now: Time, stranger: &Stranger) {
        self.cx.now = now;
        self.transports.on_stranger(now, &self.cx.topology, stranger);
        self.settle();
    }

    /// A TCP link could not connect, or has lost its connection.
    pub fn on_tcp_error(&mut self, now: Time, link: LinkId, error: &str) {
        self.cx.now = now;
        self.transports.note_error(now, link, error);
        self.settle();
    }

    /// When [`Signalling::expire`] is next due.
    pub fn deadline(&self) -> Time {
        let Context { timers, destinations, .. } = &self.cx;
        timers.earliest().min(destinations.deadline()).min(destinations.news.deadline())
    }

    pub fn expire(&mut self, now: Time) {
        let Self { cx, m3ua, mtp, sccp, sua, omap, .. } = self;
        let topology = cx.topology.clone();
        cx.now = now;
        sccp.watch_gaps(cx);
        cx.destinations.expire(now);
        while let Some(timer) = cx.timers.take_due(now) {
            match timer {
                Timer::Mtp(timer) => mtp.expire(cx, timer),
                Timer::M3ua(timer) => m3ua.expire(cx, timer),
                Timer::Sccp(timer) => {
                    sccp.expire(cx, timer, |has_gap| sua.with_gaps(&topology, has_gap))
                }
                Timer::Sua(timer) => sua.expire(cx, m3ua, sccp, timer),
                Timer::Omap(timer) => omap.on_verification_timeout(cx, sccp, timer.0),
                Timer::Calls(timer) => calls::expire(cx, timer),
            }
            mtp.settle(cx);
        }
        if cx.destinations.news.deadline() <= now {
            cx.destinations.news.begin_batch(now, topology.links.len());
            m3ua.announce_changes(cx);
            mtp.announce_changes(cx);
        }
        self.settle();
    }

    /// Tells the peers to stop sending, before the associations are shut down. Returns when they
    /// will all have been told.
    pub fn drain(&mut self, now: Time) -> Time {
        (self.cx.now, self.cx.is_stopping) = (now, true);
        self.m3ua.drain(&mut self.cx);
        let told = self.mtp.drain(&mut self.cx);
        self.settle();
        told
    }

    /// Whether each of our ASPs has finished leaving, after [`Signalling::drain`].
    pub fn has_left(&self) -> bool {
        self.cx.topology.each_link().all(|(link, _)| self.m3ua.has_left(link))
    }

    fn states(&self) -> States<'_> {
        let Self { cx, transports, m3ua, mtp, sccp, .. } = self;
        States { cx, transports, m3ua, mtp, sccp }
    }

    /// The order is [answered](Signalling::answers) under `ticket`, at once or when it is settled.
    pub fn operate(&mut self, now: Time, ticket: u64, order: &Order) {
        self.cx.now = now;
        let routes = self.cx.destinations.routes().clone();
        let answer = match order {
            Order::Links => Some(Ok(Reply::Links(self.states().link_rows()))),
            Order::Describe(name) => Some(self.link_called(name).map(|id| {
                self.record_state(id);
                Reply::Link(diagnosis::detail(&self.states(), id).into())
            })),
            Order::Paths => Some(Ok(Reply::Paths(self.transports.path_rows(&self.cx.topology)))),
            Order::Routes => Some(Ok(Reply::Routes(
                routes.destinations().iter().flat_map(|to| self.states().route_rows(to)).collect(),
            ))),
            Order::Subsystems => Some(Ok(Reply::Subsystems(self.states().subsystem_rows()))),
            Order::RestartSccp => {
                self.sccp.restart(&mut self.cx);
                Some(Ok(Reply::Done))
            }
            Order::Link { name, action } => self.act_on_link(ticket, name, *action).err().map(Err),
            Order::Mrvt { network, destination, threshold, direct } => {
                let (target, Self { cx, sccp, omap, .. }) =
                    ((network.as_deref(), &**destination), &mut *self);
                omap.begin_verification(cx, sccp, ticket, target, *threshold, *direct)
                    .err()
                    .map(Err)
            }
        };
        self.cx.answers.extend(answer.map(|answer| (ticket, answer)));
        self.settle();
    }

    fn link_called(&self, name: &str) -> Result<LinkId, String> {
        let found = self.cx.topology.each_link().find(|(_, link)| link.name == name);
        found.map(|(id, _)| id).ok_or_else(|| format!("no link is called {name:?}"))
    }

    fn act_on_link(&mut self, ticket: u64, name: &str, action: Action) -> Result<(), String> {
        let id = self.link_called(name)?;
        if self.transports.is_closing(id) {
            return Err(format!("link {name} is being taken out"));
        }
        let is_m2pa = self.cx.topology[id].protocol.level2().is_some();
        if !is_m2pa && !matches!(action, Action::Activate | Action::Deactivate) {
            return Err(format!("link {name} is not an M2PA link"));
        }
        tracing::info!("link {name}: an operator orders {action:?}");
        self.cx.note(id, format_args!("an operator orders {action:?}"));
        if is_m2pa {
            self.mtp.on_order(&mut self.cx, ticket, id, action);
            return Ok(());
        }
        // The configured name means all of the link's associations.
        let topology = self.cx.topology.clone();
        for one in
            topology.associations_of(id).filter(|&one| one == id || topology[id].ordinal == 0)
        {
            self.set_activated(one, action == Action::Activate);
        }
        self.cx.answer(ticket, Ok(Reply::Done));
        Ok(())
    }

    fn set_activated(&mut self, link: LinkId, activated: bool) {
        let cx = &mut self.cx;
        cx.changes.mark(Subject::Link(link));
        match cx.topology[link].protocol {
            Protocol::M2pa(_) if self.mtp.is_deactivated(link) != activated => {}
            Protocol::M2pa(_) => self.mtp.set_activated(cx, link, activated),
            Protocol::M3ua(_) | Protocol::Sua(_) => {
                self.m3ua.set_activated(cx, link, activated, self.transports.is_connected(link))
            }
        }
    }

    /// From now on, every state is offered, and then each change.
    pub fn watch(&mut self) {
        let Context { changes, topology, destinations, .. } = &mut self.cx;
        changes.watch();
        topology.each_linkset().for_each(|(id, _)| changes.mark_linkset(topology, id));
        topology.each_link().for_each(|(id, _)| changes.mark_paths(topology, id));
        let places = destinations
            .routes()
            .destinations()
            .iter()
            .map(|to| Subject::Destination((to.network, to.codes)));
        let prohibited = self
            .sccp
            .subsystems()
            .prohibited()
            .map(|(network, point, ssn)| Subject::Subsystem(network, point, ssn));
        places.chain(prohibited).for_each(|subject| changes.mark(subject));
    }

    /// Offers some of the changes, until one is not taken. Returns whether more could be taken at once.
    pub fn offer_changes(&mut self, mut take: impl FnMut(Change) -> bool) -> bool {
        (0..256).all(|_| {
            self.cx.changes.first_marked().is_some_and(|subject| {
                let state = self.states().of(subject);
                let cause = match (subject, state) {
                    (Subject::Link(link), Some(state)) => {
                        self.record_state(link);
                        diagnosis::cause(&self.states(), link, state)
                    }
                    _ => None,
                };
                self.cx.changes.offer(
                    (&self.cx.topology, self.cx.now),
                    subject,
                    (state, cause),
                    &mut take,
                )
            })
        })
    }

    pub fn replace_routes(&mut self, now: Time, routes: Routes) {
        self.cx.now = now;
        self.cx.destinations.replace_routes(&routes);
        self.settle();
    }

    /// Switches to a new topology, which keeps all the identifiers of the old one. The workers have
    /// it already.
    pub fn adopt(&mut self, now: Time, shared: Arc<Shared>) {
        let (old, topology) = (self.cx.topology.clone(), shared.topology.clone());
        self.cx.now = now;
        // A worker's last notification about a removed link may have been lost to a full ring.
        old.leaving(&topology)
            .into_iter()
            .for_each(|link| self.on_association_down(link, Ending::Shutdown));
        self.cx.adopt(shared);
        self.transports.adopt(&topology);
        self.mtp.adopt(&topology);
        self.m3ua.adopt(&mut self.cx, &old);
        for (id, link) in topology.each_link() {
            if link.enabled != old.links.get(id.index()).is_none_or(|was| was.enabled) {
                self.set_activated(id, link.enabled);
            }
        }
        let links = (0..)
            .map(LinkId)
            .zip(&topology.links)
            .filter(|&(id, link)| old.links.get(id.index()) != Some(link));
        let linksets =
            (0..).map(LinksetId).zip(&old.linksets).filter(|&(id, was)| topology[id] != *was);
        let changed = links
            .map(|(id, _)| Subject::Link(id))
            .chain(linksets.map(|(id, _)| Subject::Linkset(id)));
        changed.for_each(|subject| self.cx.changes.mark(subject));
        self.settle();
    }

    /// Takes the next step with a link that is to leave: a changeover or our ASP's leave, and then the
    /// shutdown of its association. Returns whether it has left.
    pub fn see_off(&mut self, now: Time, link: LinkId) -> bool {
        self.cx.now = now;
        // An SGP's SHUTDOWN says enough (RFC 4666 4.9).
        if self.cx.topology[link].protocol.role() != Some(Role::Sgp) {
            self.set_activated(link, false);
        }
        let is_idle = self.mtp.has_left(link) && self.m3ua.has_left(link);
        self.settle();
        if is_idle && self.transports.close(link) {
            self.cx.command(Command::Close { link, aborts: false });
        }
        is_idle && !self.transports.is_connected(link)
    }

    /// Aborts a link that has not finished leaving in time.
    pub fn cut_off(&mut self, now: Time, link: LinkId) {
        self.cx.now = now;
        self.mtp.retire(&mut self.cx, link);
        self.cx.command(Command::Close { link, aborts: true });
    }

    /// The subsystem that a program asks for. The error is a sentence for its operator.
    pub fn program_subsystem(&self, network: &str, ssn: Ssn) -> Result<SubsystemId, String> {
        programs::subsystem(&self.cx, &self.sccp, network, ssn)
    }

    /// A program's request for its subsystem.
    pub fn request_for(&mut self, now: Time, subsystem: SubsystemId, request: Request) {
        self.cx.now = now;
        self.sccp.on_request(&mut self.cx, subsystem, request);
        self.settle();
    }

    /// The program has gone, and has not read these.
    pub fn lose_user(
        &mut self,
        now: Time,
        subsystem: SubsystemId,
        unread: impl Iterator<Item = Indication>,
    ) {
        self.cx.now = now;
        self.programs.lose(&mut self.cx, &mut self.sccp, subsystem, unread);
        self.settle();
    }

    /// Offers `take` each indication for a program. `take` returns those that it has no room for.
    pub fn offer_indications(
        &mut self,
        mut take: impl FnMut(SubsystemId, Indication) -> Option<Indication>,
    ) {
        while self.programs.offer(&mut self.cx, &mut self.sccp, &mut take) {
            self.settle();
        }
    }
}
