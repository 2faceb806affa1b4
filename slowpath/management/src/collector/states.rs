//! The state of each link, path, linkset, destination and subsystem: how long it has had it, and its alarm.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use sigrelay_alarms::Severity;
use sigrelay_signalling::Change;
use sigrelay_time::Time;

use super::Pending;
use crate::Site;

/// How long a fault must last to raise its alarm: normally, and for something new that has never
/// worked.
const HOLD: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(10)];
/// How long a linkset's congestion alarm stays active after the congestion ends.
const ABATING: Duration = Duration::from_secs(5);

type Subject = (&'static str, String);

struct State {
    name: &'static str,
    /// Up to when its time has been counted.
    counted: Time,
    /// What keeps a link out of service.
    cause: Option<String>,
    /// When its fault began, and when that raises the alarm.
    fault: Option<(SystemTime, Time)>,
}

#[derive(Default)]
pub(super) struct States {
    all: BTreeMap<Subject, State>,
    /// The subjects whose alarm does not yet reflect their state.
    unraised: BTreeSet<Subject>,
    /// When each congested linkset was last seen congested.
    congested: BTreeMap<String, Time>,
    sampled: Time,
}

fn carries(state: &str) -> bool {
    matches!(
        state,
        "active" | "available" | "up" | "accessible" | "restricted" | "unconfirmed" | "black-hole"
    )
}

fn severity(object: &str, state: &str, has_cause: bool) -> Option<Severity> {
    match (object, state) {
        ("link", "inactive") if has_cause => Some(Severity::Minor),
        // An inactive ASP may be a standby, which is no fault.
        (_, "active" | "available" | "up" | "accessible" | "inactive" | "unconfirmed") => None,
        (_, "deactivated" | "inhibited" | "restricted" | "black-hole") => Some(Severity::Warning),
        ("link" | "path" | "subsystem", _) => Some(Severity::Minor),
        _ => Some(Severity::Major),
    }
}

fn text(object: &str, name: &str, state: &str, cause: Option<&String>) -> String {
    // A path's name ends with its address.
    let address = name.rsplit(' ').next().unwrap_or_default();
    match (object, state) {
        ("path", "failed") => format!("{address} does not answer"),
        ("path", "not-offered") => format!("the peer does not offer {address}"),
        ("path", "black-hole") => {
            format!("large packets to {address} vanish, so smaller ones are sent")
        }
        _ => format!(
            "it is {}{}",
            state.replace('-', " "),
            cause.map(|cause| format!(": {cause}")).unwrap_or_default()
        ),
    }
}

impl State {
    fn count(&mut self, (object, subject): &Subject, until: Time, pending: &mut Pending) {
        let seconds = (until - self.counted).as_secs_f64();
        self.counted = self.counted.max(until);
        if matches!(*object, "link" | "linkset") {
            pending.add(object, subject, "seconds", seconds);
        }
        if !carries(self.name) {
            pending.add(object, subject, "seconds_unavailable", seconds);
        }
        if matches!(self.name, "deactivated" | "inhibited" | "blocked" | "pending" | "restricted") {
            pending.add(object, subject, &format!("seconds_{}", self.name), seconds);
        }
    }
}

impl States {
    pub(super) fn of(&self, object: &'static str, name: &str) -> &'static str {
        self.all.get(&(object, name.into())).map_or("down", |state| state.name)
    }

    pub(super) fn take(
        &mut self,
        site: &Site,
        Change { at, object, name, state, cause, events }: Change,
        pending: &mut Pending,
    ) {
        events
            .into_iter()
            .for_each(|(event, times)| pending.add(object, &name, event, times.into()));
        let subject = (object, name);
        if state.map(|name| (name, &cause))
            == self.all.get(&subject).map(|old| (old.name, &old.cause))
        {
            return;
        }
        let mut old = self.all.remove(&subject);
        old.iter_mut().for_each(|old| old.count(&subject, at, pending));
        let (is_faulty, alarms) = (
            state.is_some_and(|state| severity(object, state, cause.is_some()).is_some()),
            &site.operator.alarms,
        );
        if is_faulty {
            self.unraised.insert(subject.clone());
        } else {
            self.unraised.remove(&subject);
            alarms.clear(object, &subject.1);
        }
        let Some(name) = state else { return };
        // A subsystem is known only while it is prohibited.
        let (carried, is_new) = (
            old.as_ref().map_or(object == "subsystem", |old| carries(old.name)),
            old.is_none() && !matches!(object, "subsystem" | "path"),
        );
        if carried && !carries(name) {
            pending.add(object, &subject.1, "outages", 1.0);
        }
        if matches!(name, "deactivated" | "inhibited" | "blocked") {
            pending.add(object, &subject.1, &format!("times_{name}"), 1.0);
        }
        let began = SystemTime::now() - (site.operator.clock.now() - at);
        let fault = is_faulty.then(|| {
            old.as_ref()
                .and_then(|old| old.fault)
                .unwrap_or((began, at + HOLD[usize::from(is_new)]))
        });
        self.all.insert(
            subject,
            State { name, cause, counted: old.map_or(at, |old| old.counted), fault },
        );
    }

    pub(super) fn raise_alarms(&mut self, site: &Site) {
        let now = site.operator.clock.now();
        self.unraised.retain(|subject @ (object, name)| {
            let Some(&State { name: state, ref cause, fault: Some((since, due)), .. }) =
                self.all.get(subject)
            else {
                return false;
            };
            for severity in
                severity(object, state, cause.is_some()).filter(|_| now >= due).into_iter()
            {
                site.operator.alarms.raise_since(
                    since,
                    object,
                    name,
                    severity,
                    text(object, name, state, cause.as_ref()),
                );
            }
            now < due
        });
    }

    pub(super) fn has(&self, object: &'static str, name: &str) -> bool {
        self.all.contains_key(&(object, name.to_owned()))
    }

    pub(super) fn sample_congestion(&mut self, site: &Site, pending: &mut Pending) {
        let (shared, now, alarms) =
            (site.operator.shared.latest(), site.operator.clock.now(), &site.operator.alarms);
        let last = std::mem::replace(&mut self.sampled, now);
        for (id, linkset) in shared.topology.each_linkset() {
            let level @ 1.. = shared.availability.get(id).congestion else { continue };
            pending.add("linkset", &linkset.name, "seconds_congested", (now - last).as_secs_f64());
            if self.congested.insert(linkset.name.clone(), now) != Some(last) {
                pending.add("linkset", &linkset.name, "times_congested", 1.0);
            }
            alarms.raise(
                "congestion",
                &linkset.name,
                Severity::Minor,
                format!("it is at level {level}"),
            );
        }
        self.congested
            .extract_if(.., |_, at| now - *at > ABATING)
            .for_each(|(name, _)| alarms.clear("congestion", &name));
    }

    /// Counts every time up to now.
    pub(super) fn settle(&mut self, now: Time, pending: &mut Pending) {
        self.all.iter_mut().for_each(|(subject, state)| state.count(subject, now, pending));
    }
}
