//! The steps that an SCCP test is written with: parties come and go, send, and expect.

use std::fmt::Debug;
use std::time::Duration;

use sigrelay_signalling::Order;
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{Builder, Kind, tag};
use sigrelay_wire::mtp3::{PointCode, Si};
use sigrelay_wire::sccp::{Form, Management, Party, RouteOn, Service, Ssn, Status};

use super::message::{Co, News, Traffic, Unit, data_message};
use super::parameters::{Parameters, VARIANT};
use super::peers::Peers;
use super::{Links, Steps, Who};
use crate::step::{Step, Stop, ms, require};
use crate::world::World;
use crate::{Record, Target, Verdict};

pub(super) fn same<T: PartialEq + Debug>(what: &str, got: T, wanted: T) -> Step {
    let cut = |value: &T| String::from_iter(format!("{value:?}").chars().take(160));
    require(got == wanted, format!("{what} is {}, and must be {}", cut(&got), cut(&wanted)))
}

pub(crate) struct Bench<'p> {
    pub(super) p: &'p Parameters,
    pub(super) own: Peers<'p>,
    world: World<'p>,
    /// Those that take part in this test.
    parties: &'static [Who],
    measured: Vec<String>,
    /// The last number that has gone into a reference or into data.
    serial: u8,
    /// What ends each connection, in case it is still there at the end.
    pub(super) releases: Vec<(Who, Co)>,
}

impl<'p> Bench<'p> {
    pub(crate) fn open(
        p: &'p Parameters,
        target: Target<'_>,
        links: Links,
    ) -> anyhow::Result<Self> {
        let (world, mut endpoints) = World::open(&p.site, target)?;
        let opened = if links == Links::All { p.site.ports.len() } else { Who::C2 as usize };
        for unused in opened..p.site.ports.len() {
            let (association, network, _) = endpoints.get(unused);
            association.abort(world.now(), network);
        }
        Ok(Self {
            p,
            own: Peers::new(p, endpoints, world.salt),
            world,
            parties: &Who::ALL[..opened.min(p.peers.len())],
            measured: Vec::new(),
            serial: 0,
            releases: Vec::new(),
        })
    }

    /// A test begins with every party active, and ends with no message unaccounted for.
    pub(crate) fn run(&mut self, steps: &Steps) -> Step {
        self.begin().map_err(Stop::in_preamble)?;
        steps(self)?;
        self.expect_silence()
    }

    /// Waits for these parties' associations, and brings their ASPs up and to active.
    pub(super) fn bring_up(&mut self, parties: &[Who]) -> Step {
        let are_up = self.wait_for(ms(10_000), |own| {
            parties.iter().all(|&who| own.each[who as usize].connected)
        })?;
        require(are_up, "not every association came up")?;
        for &who in parties {
            self.own.each[who as usize].is_broken = false;
            self.change_asp(who, Builder::new(Kind::AspUp), Kind::AspUpAck)?;
            self.change_asp(who, self.management(who, Kind::AspActive), Kind::AspActiveAck)?;
        }
        Ok(())
    }

    fn begin(&mut self) -> Step {
        self.bring_up(self.parties)?;
        self.settle()?;
        self.own.arrows.clear();
        self.own.each.iter_mut().for_each(|peer| peer.traffic.clear());
        self.forget_news();
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Record {
        let arrows = std::mem::take(&mut self.own.arrows);
        // Each release that follows is then answered.
        self.own.salt = u32::MAX;
        for (who, release) in std::mem::take(&mut self.releases) {
            self.own.send_traffic(who, &Traffic::Co(release));
        }
        self.world.run_until(&mut self.own, ms(50), |_| false);
        self.world.abort_associations(&mut self.own);
        self.world.close(&mut self.own, self.measured, arrows)
    }

    pub(super) fn now(&self) -> Time {
        self.world.now()
    }

    /// Returns whether it happened in time.
    pub(super) fn wait_for(
        &mut self,
        limit: Duration,
        mut done: impl FnMut(&mut Peers<'p>) -> bool,
    ) -> Step<bool> {
        let happened =
            self.world.run_until(&mut self.own, limit, |own| own.violation.is_some() || done(own));
        self.own.violation.take().map_or(Ok(happened), Err)
    }

    pub(super) fn wait(&mut self, span: Duration) -> Step {
        self.wait_for(span, |_| false).map(drop)
    }

    /// Gives a change time to take effect.
    pub(super) fn settle(&mut self) -> Step {
        self.wait(self.p.timers.silence)
    }

    pub(super) fn needs(&self, who: Who) -> Step {
        let why = "it needs a local user, and the parameters have no [[user]]";
        self.p.has(who).then_some(()).ok_or_else(|| Stop(Verdict::Skipped, why.into()))
    }

    pub(super) fn needs_operator(&self) -> Step {
        self.world.needs_operator()
    }

    pub(super) fn restart_sccp(&mut self) -> Step<Time> {
        self.world.operate(&mut self.own, &Order::RestartSccp).map(|()| self.now())
    }

    pub(super) fn observe(&mut self, what: String) {
        self.measured.push(what);
    }

    pub(super) fn deviate(&mut self, how: &'static str) {
        self.world.deviate(how);
    }

    /// The longest wait for one of the node's timers: 10% more than its length, plus the response
    /// time.
    pub(super) fn limit(&self, timer: Duration) -> Duration {
        timer + timer / 10 + self.p.timers.response
    }

    pub(super) fn measure(&mut self, name: &str, span: Duration, timer: Duration) -> Step {
        self.observe(format!("{name} {:.3} s", span.as_secs_f64()));
        let within = ((timer - timer / 10).saturating_sub(self.p.timers.silence)
            ..=self.limit(timer))
            .contains(&span);
        require(within, format!("{name} is {span:.3?}, and must be {timer:?}"))
    }

    pub(super) fn reference(&mut self) -> u32 {
        self.serial = self.serial.wrapping_add(1);
        self.own.salt | u32::from(self.serial)
    }

    /// Data that is like no other in the test, and that no decoder takes for a protocol.
    pub(super) fn data(&mut self, length: usize) -> Vec<u8> {
        let start = self.reference() as usize;
        let octet = |at: usize| 0xf0 | ((start >> (4 * (at % 2))) + at * at / 7 + at / 251) as u8;
        [0xff].into_iter().chain((0..).map(octet)).take(length).collect()
    }

    pub(super) fn send(&mut self, who: Who, traffic: &Traffic) -> Step {
        self.needs(who).map(|()| self.own.send_traffic(who, traffic))
    }

    /// Sends these octets from a neighbour, whether or not they are valid.
    pub(super) fn send_octets(&mut self, who: Who, octets: &[u8]) {
        self.own.send(who, 1, data_message(self.p, who, 0, octets));
    }

    /// Whether a message other than management is at a party, or comes in this time. It stays there.
    pub(super) fn has_traffic(&mut self, who: Who, limit: Duration) -> Step<bool> {
        self.needs(who)?;
        self.wait_for(limit, |own| !own.each[who as usize].traffic.is_empty())
    }

    /// The next message at a party, other than management, and when it came.
    pub(super) fn next<T>(
        &mut self,
        who: Who,
        what: &str,
        limit: Duration,
        pick: impl FnOnce(Traffic) -> Option<T>,
    ) -> Step<(Time, T)> {
        self.has_traffic(who, limit)?;
        let Some((at, traffic, text)) = self.own.each[who as usize].traffic.pop_front() else {
            let other = self.stray().map(|other| format!("; {other}"));
            return Err(Stop(
                Verdict::Fail,
                format!(
                    "expected at {who:?} within {limit:.1?}: {what}{}",
                    other.unwrap_or_default()
                ),
            ));
        };
        Ok((
            at,
            pick(traffic).ok_or_else(|| {
                Stop(Verdict::Fail, format!("expected at {who:?}: {what}; this came: {text}"))
            })?,
        ))
    }

    fn stray(&self) -> Option<String> {
        self.own.each.iter().zip(Who::ALL).find_map(|(peer, who)| {
            Some(format!("this came at {who:?}: {}", peer.traffic.front()?.2))
        })
    }

    /// Nothing comes but management.
    pub(super) fn expect_silence(&mut self) -> Step {
        self.settle()?;
        self.stray()
            .map_or(Ok(()), |stray| require(false, format!("expected nothing, and {stray}")))
    }

    pub(super) fn forget_news(&mut self) {
        self.own.each.iter_mut().for_each(|peer| peer.news.clear());
    }

    pub(super) fn expect_news_within(
        &mut self,
        who: Who,
        news: News,
        limit: Duration,
    ) -> Step<Time> {
        self.needs(who)?;
        let place = |own: &Peers<'_>| {
            own.each[who as usize].news.iter().position(|&(_, heard)| heard == news)
        };
        self.wait_for(limit, |own| place(own).is_some())?;
        let place = place(&self.own).ok_or_else(|| {
            Stop(Verdict::Fail, format!("expected at {who:?} within {limit:.1?}: {news:?}"))
        })?;
        Ok(self.own.each[who as usize].news.remove(place).0)
    }

    pub(super) fn expect_news(&mut self, who: Who, news: News) -> Step {
        self.expect_news_within(who, news, self.p.timers.response).map(drop)
    }

    /// An SST comes to C. After the first, T(stat.info) may grow (Q.714 D.4).
    pub(super) fn expect_status_test(
        &mut self,
        test: Management,
        since: Time,
        is_first: bool,
    ) -> Step<Time> {
        let least = self.p.timers.stat_info;
        let most = if is_first { least } else { least.max(self.p.timers.longest_stat_info) };
        let at = self.expect_news_within(Who::C, News::Scmg(test), self.limit(most))?;
        self.measure("T(stat.info)", at - since, (at - since).clamp(least, most)).map(|()| at)
    }

    /// No party hears any management in this time, but the tests of a subsystem where `tests` allows.
    pub(super) fn expect_no_news(&mut self, span: Duration, tests: bool) -> Step {
        self.wait(span)?;
        let all = self
            .own
            .each
            .iter()
            .zip(Who::ALL)
            .flat_map(|(peer, who)| peer.news.iter().map(move |&(_, news)| (who, news)));
        let mut all = all.filter(|&(who, news)| match news {
            News::Scmg(message) => !tests || message.status != Status::Test,
            // An earlier test's congestion abates in the node's own time.
            News::Ssnm(kind, ..) => who.is_user() && kind != Kind::Scon,
        });
        all.next().map_or(Ok(()), |(who, news)| {
            require(false, format!("expected no management, and this came at {who:?}: {news:?}"))
        })
    }

    fn management(&self, who: Who, kind: Kind) -> Builder {
        Builder::new(kind).numbers(tag::ROUTING_CONTEXT, self.p.peers[who as usize].routing_context)
    }

    fn change_asp(&mut self, who: Who, message: Builder, answer: Kind) -> Step {
        self.own.each[who as usize].acknowledged = None;
        self.own.send(who, 0, message.finish());
        let came = self.wait_for(self.p.timers.response, |own| {
            own.each[who as usize].acknowledged == Some(answer)
        })?;
        require(came, format!("expected at {who:?}: {answer:?}"))
    }

    /// Network management about one point code, with further parameters.
    pub(super) fn report(
        &mut self,
        who: Who,
        kind: Kind,
        about: PointCode,
        more: &[(u16, u32)],
    ) -> Step {
        self.needs(who)?;
        let message = more.iter().fold(
            self.management(who, kind).number(tag::AFFECTED, about.0),
            |message, &(tag, number)| message.number(tag, number),
        );
        self.own.send(who, 1, message.finish());
        Ok(())
    }

    /// A neighbour becomes unavailable or available, by the state of its ASP.
    pub(super) fn set_point(&mut self, who: Who, available: bool) -> Step {
        let (kind, answer) = if available {
            (Kind::AspActive, Kind::AspActiveAck)
        } else {
            (Kind::AspInactive, Kind::AspInactiveAck)
        };
        self.change_asp(who, self.management(who, kind), answer)?;
        self.settle()
    }

    /// By SSA or SSP from a neighbour. A user's ASP becomes active or inactive.
    pub(super) fn set_subsystem(&mut self, who: Who, available: bool) -> Step {
        if who.is_user() {
            return self.needs(who).and_then(|()| self.set_point(who, available));
        }
        self.send_scmg(
            who,
            self.about(who, if available { Status::Allowed } else { Status::Prohibited }),
        );
        self.settle()
    }

    /// M3UA's form of a UPU for an SCCP that is inaccessible.
    pub(super) fn send_upu(&mut self, who: Who) -> Step {
        self.report(
            who,
            Kind::Dupu,
            self.p.point_code(who),
            &[(tag::USER_CAUSE, 2 << 16 | u32::from(Si::SCCP.0))],
        )
    }

    /// A management message about a party's subsystem.
    pub(super) fn about(&self, who: Who, status: Status) -> Management {
        Management { status, ssn: self.p.ssn(who), point_code: self.p.point_code(who) }
    }

    pub(super) fn send_scmg(&mut self, who: Who, message: Management) {
        self.send_scmg_octets(who, message.to_vec(VARIANT));
    }

    pub(super) fn send_scmg_octets(&mut self, who: Who, data: Vec<u8>) {
        let called =
            Party { route_on: RouteOn::Ssn, ssn: Some(Ssn::MANAGEMENT), ..Party::default() };
        let unit = Unit {
            form: Form::Plain,
            service: Service::Class(0),
            hops: 0,
            calling: called.clone(),
            called,
            data,
            options: Vec::new(),
            sls: 0,
        };
        self.own.send_traffic(who, &Traffic::Unit(unit));
    }
}
