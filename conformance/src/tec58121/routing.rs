//! Test 5: links and linksets coming and going, load sharing, and inaccessible destinations.
//!
//! A transfer point has no traffic of its own, so what the guide has it send comes from C.

use sigrelay_signalling::Action;
use sigrelay_time::Time;
use sigrelay_wire::m2pa::Status;
use sigrelay_wire::mtp3::{Accepted, Label, LinkSignal, PointCode, Reach, Signal};

use super::chart::{Chart, PROMPTLY, Step, ms, require};
use super::neighbours::C;

const ALL: [usize; 4] = [0, 1, 2, 3];

/// By the node's operator if there is one, and otherwise from our end.
pub(super) fn deactivate(chart: &mut Chart<'_>, link: usize) -> Step<Time> {
    chart.end(link).automatic = false;
    if chart.has_operator() {
        chart.operate(Action::Deactivate, link)?;
    } else {
        chart.deviate(
            "The parameters have no `command`, so links are taken out of service from the tester's \
             end, and not deactivated at the node.",
        );
        chart.send(link, Status::OutOfService);
    }
    let at = chart.expect(link, Status::OutOfService, PROMPTLY)?.at;
    chart.end(link).listening = false;
    Ok(at)
}

pub(super) fn reactivate(chart: &mut Chart<'_>, link: usize) -> Step {
    if chart.has_operator() {
        chart.operate(Action::Activate, link)?;
    }
    chart.activate(&[link])
}

/// C is told of a destination, in no more time than a changeover may take.
fn expect_transfer(chart: &mut Chart<'_>, reach: Reach, destination: PointCode) -> Step<Time> {
    chart.expect_on(C, &Signal::Transfer(reach, destination.into()), ms(3500))
}

/// Sends traffic to a destination that is inaccessible. `restore` makes it accessible again, and
/// none of that traffic may come then.
fn is_discarded(
    chart: &mut Chart<'_>,
    dpc: PointCode,
    restore: impl FnOnce(&mut Chart<'_>) -> Step,
) -> Step {
    let (since, flows) = (chart.now(), chart.own.traffic.flows.clone());
    chart.own.traffic.flows.push((chart.p.c, dpc));
    chart.wait(ms(300))?;
    chart.own.traffic.flows = flows;
    chart.own.traffic.flows.retain(|flow| flow.1 != dpc);
    chart.wait(ms(100))?;
    restore(chart)?;
    expect_transfer(chart, Reach::Allowed, dpc)?;
    chart.wait(ms(1300))?;
    let late = chart.own.traffic.reaching(dpc).filter(|(arrival, _)| arrival.at > since).count();
    require(late == 0, format!("{late} messages came that should have been discarded"))
}

/// B's first links come into service, and carry all that is sent after that and nothing from before.
fn open_linkset(chart: &mut Chart<'_>, links: &[usize]) -> Step {
    is_discarded(chart, chart.p.b, |chart| {
        chart.activate(links)?;
        chart.restart(&links[..1])
    })?;
    chart.own.traffic.settled = chart.own.traffic.sent.len();
    chart.share(links)?;
    chart.start_traffic()?;
    is_shared(chart, links, Time::ZERO)?;
    chart.check_traffic(&[])
}

/// Each SLS has kept to one of these links, and none has more than its share.
pub(super) fn is_shared(chart: &Chart<'_>, links: &[usize], since: Time) -> Step {
    let shares = ALL.map(|link| chart.own.traffic.selections(chart.p.b, link, since));
    let fair = |link: usize| match links.contains(&link) {
        true => (16 / links.len()..=16_usize.div_ceil(links.len())).contains(&shares[link].len()),
        false => shares[link].is_empty(),
    };
    let each_once =
        (0..16).all(|sls| shares.iter().filter(|share| share.contains(&sls)).count() == 1);
    require(
        each_once && ALL.into_iter().all(fair),
        format!("B's links carry the SLS values {shares:?}"),
    )
}

pub(super) fn first_link(chart: &mut Chart<'_>) -> Step {
    chart.begin(&[])?;
    for link in ALL {
        open_linkset(chart, &[link])?;
        deactivate(chart, link)?;
        expect_transfer(chart, Reach::Prohibited, chart.p.b)?;
        chart.own.seen.clear();
    }
    Ok(())
}

pub(super) fn linkset_deactivated(chart: &mut Chart<'_>) -> Step {
    chart.begin(&ALL)?;
    ALL.into_iter().try_for_each(|link| deactivate(chart, link).map(drop))?;
    expect_transfer(chart, Reach::Prohibited, chart.p.b)?;
    expect_transfer(chart, Reach::Prohibited, chart.p.beyond).map(drop)
}

pub(super) fn four_links(chart: &mut Chart<'_>) -> Step {
    chart.begin(&[])?;
    open_linkset(chart, &ALL)
}

pub(super) fn invalid_dpc(chart: &mut Chart<'_>) -> Step {
    chart.begin(&[0])?;
    let order = chart.about(0, LinkSignal::ChangeoverOrder(Accepted::Unknown));
    let (label, data) = chart.own.message(0, &order);
    chart.own.send(0, (Label { dpc: chart.p.unknown, ..label }, data));
    chart.expect_on(0, &Signal::Transfer(Reach::Prohibited, chart.p.unknown.into()), PROMPTLY)?;
    chart.expect_no_change(0, PROMPTLY)
}

pub(super) fn sharing_on_all(chart: &mut Chart<'_>) -> Step {
    chart.begin(&ALL)?;
    chart.start_traffic()?;
    is_shared(chart, &ALL, Time::ZERO)?;
    chart.check_traffic(&[])
}

pub(super) fn sharing_without_one(chart: &mut Chart<'_>) -> Step {
    chart.begin(&[0, 1, 3])?;
    chart.start_traffic()?;
    is_shared(chart, &[0, 1, 3], Time::ZERO)?;
    chart.check_traffic(&[])
}

pub(super) fn linkset_failure(chart: &mut Chart<'_>) -> Step {
    chart.begin(&[0])?;
    chart.start_traffic()?;
    // Leaves messages in the node's retransmission buffer.
    (chart.end(0).listening, chart.own.lanes) = (false, [None; _]);
    chart.wait(ms(100))?;
    deactivate(chart, 0)?;
    expect_transfer(chart, Reach::Prohibited, chart.p.b)?;
    is_discarded(chart, chart.p.b, |chart| {
        reactivate(chart, 0)?;
        chart.restart(&[0])
    })?;
    chart.check_traffic(&[chart.p.b])
}

fn prohibit_beyond(chart: &mut Chart<'_>) -> Step<Time> {
    chart.own.signal(0, &Signal::Transfer(Reach::Prohibited, chart.p.beyond.into()));
    expect_transfer(chart, Reach::Prohibited, chart.p.beyond)
}

pub(super) fn route_failure(chart: &mut Chart<'_>) -> Step {
    chart.begin(&[0, 1])?;
    let beyond = chart.p.beyond;
    chart.own.traffic.flows.push((chart.p.c, beyond));
    chart.start_traffic()?;
    prohibit_beyond(chart)?;
    chart.wait(ms(100))?;
    is_discarded(chart, beyond, |chart| {
        chart.own.signal(0, &Signal::Transfer(Reach::Allowed, beyond.into()));
        Ok(())
    })?;
    chart.losses(beyond)?;
    chart.check_traffic(&[])
}

pub(super) fn transfer(chart: &mut Chart<'_>) -> Step {
    chart.begin(&[0, 1])?;
    chart.own.traffic.flows.push((chart.p.c, chart.p.beyond));
    chart.start_traffic()?;
    chart.wait(ms(2000))?;
    chart.stop_traffic()?;
    require(chart.losses(chart.p.beyond)? == 0, "messages for the point beyond B were lost")?;
    chart.check_traffic(&[])
}

pub(super) fn inaccessible(chart: &mut Chart<'_>) -> Step {
    chart.begin(&[0])?;
    prohibit_beyond(chart)?;
    chart.wait(ms(1300))?;
    // A message goes every 20 ms, so the first after T8 is that late at most.
    chart.own.traffic.flows.push((chart.p.c, chart.p.beyond));
    let (sent, first) = (chart.now(), expect_transfer(chart, Reach::Prohibited, chart.p.beyond)?);
    chart.measure("response", first - sent, 0..=500)?;
    let second = expect_transfer(chart, Reach::Prohibited, chart.p.beyond)?;
    chart.measure("T8", second - first, 800..=1220)
}

/// The times include the links. As in Q.706, 95% of the messages must meet the limit.
pub(super) fn transit_time(chart: &mut Chart<'_>) -> Step {
    if chart.is_simulated() {
        chart.deviate(
            "The simulated clock stands still while the node works, so the time to cross the node is \
             not measured. The times are the simulated links' delay, and show only that no timer or \
             queue holds a message back. Use `--target` to measure it.",
        );
    }
    chart.begin(&[0, 1])?;
    // A signalling information field of 272 octets, with its label.
    for longest in [0, 273 - chart.p.variant.header_length()] {
        chart.own.traffic.longest = longest;
        chart.start_traffic()?;
        chart.wait(ms(2000))?;
        let mut times = chart.own.traffic.transit_times();
        chart.check_traffic(&[])?;
        times.sort_unstable();
        let time = times.get(times.len() * 95 / 100).copied().unwrap_or(std::time::Duration::MAX);
        chart.measure("transit", time, 0..=20)?;
        require(time < ms(20), format!("the time to cross the node is {time:?}"))?;
    }
    Ok(())
}
