//! The MTP routing verification test (Q.753 2.2), as initiator, transit point and destination.
//!
//! An MRVT follows every route to the destination, from point to point. Each point answers the
//! previous one with an MRVA, and a point that finds the end of a route tells the initiator in an
//! MRVR.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_counters::Fault;
use sigrelay_tables::{self as tables, Host, NetworkId, Role};
use sigrelay_time::RateLimit;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::omap::{Finding, Findings, Message, Outcome, Test};
use sigrelay_wire::sccp::{Party, Ssn};

use crate::context::Context;
use crate::sccp::Sccp;
use crate::{Datagram, Indication, Reply};

/// Q.753's D: the time that each point is given.
const PER_POINT: Duration = Duration::from_secs(8);
/// An MRVR may take a longer route than the MRVAs, so the initiator waits this long for it.
const LINGER: Duration = Duration::from_millis(250);
const MOST_TESTS: usize = 256;
const MOST_REPORTS: usize = 1024;
/// The longest list that fits a UDT in every variant.
const MOST_POINTS: u8 = 32;

/// The wait for the MRVAs of the run with this number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Timer(pub(crate) u32);

/// The end of one route.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Trace {
    /// `success`, or what is wrong.
    pub result: String,
    pub reported_by: String,
    pub point_codes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Verification {
    /// `success`, `partial-success` or `failure`.
    pub result: String,
    pub failures: Vec<String>,
    pub routes: Vec<Trace>,
}

enum Asker {
    Operator { ticket: u64, routes: Vec<Trace> },
    Point { code: PointCode, transaction: Vec<u8> },
}

/// A test at one point.
struct Run {
    network: NetworkId,
    test: Test,
    asker: Asker,
    /// By transaction, the points that have yet to answer.
    waiting: BTreeMap<u32, PointCode>,
    any_success: bool,
    findings: Findings,
}

pub(crate) struct Omap {
    runs: BTreeMap<u32, Run>,
    last_number: u32,
    /// One message can start a test on every route.
    limit: RateLimit,
}

impl Default for Omap {
    fn default() -> Self {
        Self { runs: BTreeMap::new(), last_number: 0, limit: RateLimit::new(1000, 2000) }
    }
}

impl Omap {
    fn number(&mut self) -> u32 {
        self.last_number = self.last_number.wrapping_add(1);
        self.last_number
    }

    pub(crate) fn begin_verification(
        &mut self,
        cx: &mut Context,
        sccp: &mut Sccp,
        ticket: u64,
        (network, destination): (Option<&str>, &str),
        threshold: u8,
        direct: bool,
    ) -> Result<(), String> {
        let topology = &cx.topology.clone();
        let mut named =
            topology.each_network().filter(|(_, one)| network.is_none_or(|name| name == one.name));
        let (Some((id, settings)), None) = (named.next(), named.next()) else {
            let names: Vec<&str> = topology.networks.iter().map(|one| &*one.name).collect();
            return Err(format!("name one network: {}", names.join(", ")));
        };
        let destination =
            settings.variant.point_code(destination).map_err(|form| form.to_string())?;
        let has_omap = sccp
            .subsystems()
            .own(id, Ssn::OMAP)
            .is_some_and(|one| cx.subsystem(one).host == Host::Omap);
        let refusal = match () {
            () if !has_omap => {
                "`routing_verification` is off in this network, or another user has SSN 4"
            }
            () if !(1..=MOST_POINTS).contains(&threshold) => "the threshold is from 1 to 32",
            () if settings.is_own(destination) => "that is this node's own point code",
            () if self.runs.len() >= MOST_TESTS || self.own_run(id, destination).is_some() => {
                "a test of that destination is under way, or too many are"
            }
            () => "",
        };
        if !refusal.is_empty() {
            return Err(refusal.into());
        }
        let initiator = cx.topology[id].point_code;
        let test = Test {
            destination,
            initiator,
            trace: true,
            threshold,
            traversed: Vec::new(),
            new_reports: true,
            direct,
        };
        self.run_test(cx, sccp, id, test, Asker::Operator { ticket, routes: Vec::new() });
        Ok(())
    }

    fn own_run(&self, network: NetworkId, destination: PointCode) -> Option<u32> {
        let is_own = |run: &Run| {
            matches!(run.asker, Asker::Operator { .. })
                && (run.network, run.test.destination) == (network, destination)
        };
        self.runs.iter().find(|(_, run)| is_own(run)).map(|(&number, _)| number)
    }

    fn send_omap(
        &mut self,
        cx: &mut Context,
        sccp: &mut Sccp,
        id: NetworkId,
        dpc: PointCode,
        message: &Message,
    ) -> bool {
        let (topology, direct) = (&cx.topology, cx.destinations.routes().hops(id, dpc).next());
        let own = direct.map_or(topology[id].point_code, |hop| topology[hop.linkset].local);
        let [called, calling] = [dpc, own].map(|code| Party::subsystem(code, Ssn::OMAP));
        let datagram = Datagram {
            called,
            calling,
            sequence: Some(0),
            data: message.emit(topology[id].variant),
            ..Datagram::default()
        };
        sccp.subsystems()
            .own(id, Ssn::OMAP)
            .is_some_and(|omap| sccp.send_datagram(cx, omap, datagram))
    }

    /// Notes the end of a route, and tells the initiator.
    fn report(
        &mut self,
        cx: &mut Context,
        sccp: &mut Sccp,
        run: &mut Run,
        finding: Option<Finding>,
        points: Vec<PointCode>,
    ) {
        run.any_success |= finding.is_none();
        run.findings.extend(finding);
        let Test { destination, initiator, trace, new_reports, .. } = run.test;
        if let Asker::Operator { routes, .. } = &mut run.asker {
            routes.push(self.trace(cx, run.network, initiator, finding, &points));
        } else if finding.map_or(trace, |finding| new_reports || finding.has_old_report()) {
            let transaction = self.number().to_be_bytes().to_vec();
            self.send_omap(
                cx,
                sccp,
                run.network,
                initiator,
                &Message::Report { transaction, destination, finding, points },
            );
        }
    }

    fn trace(
        &self,
        cx: &Context,
        network: NetworkId,
        from: PointCode,
        finding: Option<Finding>,
        points: &[PointCode],
    ) -> Trace {
        let show = |&code: &PointCode| cx.topology[network].variant.show(code).to_string();
        Trace {
            result: finding.map_or("success", Finding::name).into(),
            reported_by: show(&from),
            point_codes: points.iter().map(show).collect(),
        }
    }

    /// Checks this node's routes back to the initiator, and onward to the destination.
    fn check(
        &self,
        cx: &Context,
        run: &Run,
        next: &BTreeSet<PointCode>,
        path: &[PointCode],
    ) -> Option<(Finding, Vec<PointCode>)> {
        let (topology, test) = (&cx.topology, &run.test);
        if let Asker::Point { code, .. } = run.asker
            && test.direct
            && !cx
                .destinations
                .routes()
                .hops(run.network, test.initiator)
                .any(|hop| topology[hop.linkset].adjacent == code)
        {
            return Some((Finding::IndirectRoute, vec![code]));
        }
        if topology[run.network].is_own(test.destination) {
            None
        } else if next.is_empty() {
            Some((Finding::UnknownDestination, Vec::new()))
        } else if let Some(again) =
            test.traversed.iter().position(|&passed| topology[run.network].is_own(passed))
        {
            Some((Finding::Loop, path[again..].to_vec()))
        } else if let Some(again) = path.iter().position(|passed| next.contains(passed)) {
            Some((Finding::Loop, [&path[again..], &[path[again]]].concat()))
        } else {
            (test.traversed.len() > usize::from(test.threshold.min(MOST_POINTS)))
                .then(|| (Finding::ExcessiveLength, path.to_vec()))
        }
    }

    fn run_test(
        &mut self,
        cx: &mut Context,
        sccp: &mut Sccp,
        network: NetworkId,
        test: Test,
        asker: Asker,
    ) {
        let (shared, routes) = (cx.shared.clone(), cx.destinations.routes().clone());
        let topology = &shared.topology;
        let (destination, path) =
            (test.destination, [&test.traversed[..], &[topology[network].point_code]].concat());
        let mut next: BTreeSet<_> =
            routes.hops(network, destination).map(|hop| topology[hop.linkset].adjacent).collect();
        // No message is routed back where it came from, so such a route is a loop only if it is the
        // only one.
        if let (Asker::Point { code, .. }, 2..) = (&asker, next.len()) {
            next.remove(code);
        }
        let mut run = Run {
            network,
            test,
            asker,
            waiting: BTreeMap::new(),
            any_success: false,
            findings: Findings::default(),
        };
        match self.check(cx, &run, &next, &path) {
            Some((finding, points)) => self.report(cx, sccp, &mut run, Some(finding), points),
            None if topology[network].is_own(destination) => {
                self.report(cx, sccp, &mut run, None, path)
            }
            None => {
                next.into_iter().for_each(|point| self.follow(cx, sccp, &mut run, point, &path))
            }
        }
        let (number, remaining) =
            (self.number(), usize::from(run.test.threshold.min(MOST_POINTS)) + 2);
        let wait = PER_POINT * remaining.saturating_sub(run.test.traversed.len()).max(1) as u32;
        cx.start(Timer(number), wait);
        self.runs.insert(number, run);
        self.review_run(cx, sccp, number);
    }

    /// Sends the test on to one adjacent point.
    fn follow(
        &mut self,
        cx: &mut Context,
        sccp: &mut Sccp,
        run: &mut Run,
        point: PointCode,
        path: &[PointCode],
    ) {
        let (shared, routes) = (cx.shared.clone(), cx.destinations.routes().clone());
        let topology = &shared.topology;
        let mut hops = routes
            .hops(run.network, run.test.destination)
            .filter(|hop| topology[hop.linkset].adjacent == point);
        let open = hops
            .find(|hop| cx.destinations.service(hop.linkset) != tables::Service::Down)
            .map(|hop| &topology[hop.linkset]);
        let Some(linkset) = open else {
            return self.report(cx, sccp, run, Some(Finding::RouteInaccessible), vec![point]);
        };
        // An application server has no MTP of its own, so its SGP answers for it.
        if !linkset.protocol.is_m2pa()
            && linkset.links.iter().all(|&link| {
                topology[link].protocol.role() == Some(Role::Sgp) || topology[link].retired
            })
            && point == run.test.destination
        {
            return self.report(cx, sccp, run, None, [path, &[point]].concat());
        }
        // The neighbour may know this node by a secondary point code.
        let traversed = [&run.test.traversed[..], &[linkset.local]].concat();
        let initiator = if matches!(run.asker, Asker::Operator { .. }) {
            linkset.local
        } else {
            run.test.initiator
        };
        let (number, test) = (self.number(), Test { traversed, initiator, ..run.test.clone() });
        if self.send_omap(
            cx,
            sccp,
            run.network,
            point,
            &Message::Test { transaction: number.to_be_bytes().to_vec(), test },
        ) {
            run.waiting.insert(number, point);
        } else {
            self.report(cx, sccp, run, Some(Finding::RouteInaccessible), vec![point]);
        }
    }

    fn review_run(&mut self, cx: &mut Context, sccp: &mut Sccp, number: u32) {
        match self.runs.get(&number).filter(|run| run.waiting.is_empty()) {
            Some(Run { asker: Asker::Operator { .. }, .. }) => cx.start(Timer(number), LINGER),
            Some(_) => self.on_verification_timeout(cx, sccp, number),
            None => {}
        }
    }

    /// Ends a run, whether or not all have answered.
    pub(crate) fn on_verification_timeout(
        &mut self,
        cx: &mut Context,
        sccp: &mut Sccp,
        number: u32,
    ) {
        cx.timers.stop(Timer(number));
        let Some(mut run) = self.runs.remove(&number) else { return };
        if !run.waiting.is_empty() {
            let silent = run.waiting.values().copied().collect();
            self.report(cx, sccp, &mut run, Some(Finding::TimerExpired), silent);
        }
        let outcome =
            Outcome { any_success: run.any_success, findings: run.findings, reported: true };
        match run.asker {
            Asker::Point { code, transaction } => {
                _ = self.send_omap(
                    cx,
                    sccp,
                    run.network,
                    code,
                    &Message::Answer { transaction, outcome },
                )
            }
            Asker::Operator { ticket, routes } => {
                let failures: Vec<String> =
                    run.findings.iter().map(|finding| finding.name().into()).collect();
                let result = match (failures.is_empty(), run.any_success) {
                    (true, _) => "success",
                    (false, true) => "partial-success",
                    (false, false) => "failure",
                };
                cx.answer(
                    ticket,
                    Ok(Reply::Mrvt(Verification { result: result.into(), failures, routes })),
                );
            }
        }
    }

    pub(crate) fn on_omap(
        &mut self,
        cx: &mut Context,
        sccp: &mut Sccp,
        network: NetworkId,
        indication: Indication,
    ) {
        let Indication::Unitdata(Datagram { calling, data, .. }) = indication else { return };
        if !self.limit.allows(cx.now) {
            return cx.count(Fault::PuntLimited);
        }
        let Some(from) = calling.point_code else { return cx.count(Fault::BadManagement) };
        let expected = match Message::parse(cx.topology[network].variant, &data).ok() {
            Some(Message::Test { transaction, test }) => {
                self.on_test(cx, sccp, network, from, transaction, test);
                Some(())
            }
            Some(Message::Answer { transaction, outcome }) => {
                self.on_answer(cx, sccp, network, from, &transaction, outcome)
            }
            Some(Message::Report { destination, finding, points, .. }) => {
                self.own_run(network, destination).and_then(|number| {
                    let trace = self.trace(cx, network, from, finding, &points);
                    let Asker::Operator { routes, .. } = &mut self.runs.get_mut(&number)?.asker
                    else {
                        return None;
                    };
                    (routes.len() < MOST_REPORTS).then(|| routes.push(trace))
                })
            }
            None => None,
        };
        if expected.is_none() {
            cx.count(Fault::BadManagement);
        }
    }

    fn on_test(
        &mut self,
        cx: &mut Context,
        sccp: &mut Sccp,
        network: NetworkId,
        from: PointCode,
        transaction: Vec<u8>,
        test: Test,
    ) {
        let known = cx.destinations.routes().destination(network, test.initiator).is_some();
        let finding = match known {
            false => Finding::UnknownInitiator,
            true if self.runs.len() >= MOST_TESTS / 2 => Finding::TooManyTests,
            true => {
                return self.run_test(
                    cx,
                    sccp,
                    network,
                    test,
                    Asker::Point { code: from, transaction },
                );
            }
        };
        let outcome = Outcome {
            any_success: false,
            findings: [finding].into_iter().collect(),
            reported: false,
        };
        self.send_omap(cx, sccp, network, from, &Message::Answer { transaction, outcome });
    }

    fn on_answer(
        &mut self,
        cx: &mut Context,
        sccp: &mut Sccp,
        network: NetworkId,
        from: PointCode,
        transaction: &[u8],
        outcome: Outcome,
    ) -> Option<()> {
        let transaction = u32::from_be_bytes(transaction.try_into().ok()?);
        let asked =
            |run: &Run| run.network == network && run.waiting.get(&transaction) == Some(&from);
        let number = *self.runs.iter().find(|(_, run)| asked(run))?.0;
        let mut run = self.runs.remove(&number)?;
        run.waiting.remove(&transaction);
        run.any_success |= outcome.any_success;
        run.findings.extend(outcome.findings.iter());
        // A point that has no route to the initiator leaves the report to the previous point.
        for finding in outcome.findings.iter().filter(|_| !outcome.reported) {
            self.report(cx, sccp, &mut run, Some(finding), vec![from]);
        }
        self.runs.insert(number, run);
        self.review_run(cx, sccp, number);
        Some(())
    }
}
