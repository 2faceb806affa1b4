//! The commands that show the node as it is, and that act on its links and tables.

use std::io::Cursor;
use std::time::Instant;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_alarms::Alarm;
use sigrelay_explain::{Explanation, Question};
use sigrelay_pipeline::Tables;
use sigrelay_portability::Order as Porting;
use sigrelay_signalling::{
    Action, LinkRow, Order, PathRow, Reply, RouteRow, SubsystemRow, Verification,
};
use sigrelay_tables::Memory;

use super::class::*;
use super::{Call, Command, Download, Nothing, command};
use crate::files::{Draft, show_time, today};
use crate::{Failure, Site, collector, http, lock, trace};

#[derive(Deserialize, JsonSchema)]
struct Link {
    link: String,
}

#[derive(Deserialize, JsonSchema)]
struct Mrvt {
    /// A point code
    destination: String,
    /// The network, if there are several
    network: Option<String>,
    /// The most transfer points on a route [default: 6]
    #[schemars(range(min = 1, max = 32))]
    threshold: Option<u8>,
    /// Also require that each route lead back the same way
    #[serde(default)]
    direct: bool,
}

#[derive(Deserialize, JsonSchema)]
struct Subscriber {
    imsi: String,
}

#[derive(Deserialize, JsonSchema)]
struct Acknowledgement {
    /// The alarm's name [default: all]
    name: Option<String>,
    /// Its subject [default: all]
    subject: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
struct Number {
    number: String,
}

#[derive(Deserialize, JsonSchema)]
struct Numbers {
    number: String,
    /// Make it the range up to this number
    range_end: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
struct Ported {
    #[serde(flatten)]
    numbers: Numbers,
    /// A routing number, or `none`
    routing_number: String,
}

#[derive(Deserialize, JsonSchema)]
struct Differences {
    /// A CSV file. Over the network, its text is sent instead
    file: Option<String>,
    /// The text of one
    text: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Health {
    status: &'static str,
    time: String,
    version: &'static str,
    /// How many local addresses carry no traffic.
    interfaces_down: usize,
}

/// Asks the slow path for a list. Requests are paced, so that lists take at most a tenth of its
/// time.
pub(crate) fn list(site: &Site, order: Order) -> Result<Reply, Failure> {
    let mut next = lock(&site.next_listing);
    std::thread::sleep(next.saturating_duration_since(Instant::now()));
    let (began, reply) = (Instant::now(), site.operator.operate(order));
    *next = Instant::now() + 9 * began.elapsed().min(std::time::Duration::from_millis(50));
    reply.map_err(Failure::unavailable)
}

pub(super) fn misunderstood<T>() -> Result<T, Failure> {
    Err(Failure::unavailable("the gateway has answered another question"))
}

fn links(call: &Call<'_>, _: Nothing) -> Result<Vec<LinkRow>, Failure> {
    if let Reply::Links(rows) = list(call.site, Order::Links)? { Ok(rows) } else { misunderstood() }
}

fn paths(call: &Call<'_>, _: Nothing) -> Result<Vec<PathRow>, Failure> {
    if let Reply::Paths(rows) = list(call.site, Order::Paths)? { Ok(rows) } else { misunderstood() }
}

fn routes(call: &Call<'_>, _: Nothing) -> Result<Vec<RouteRow>, Failure> {
    if let Reply::Routes(rows) = list(call.site, Order::Routes)? {
        Ok(rows)
    } else {
        misunderstood()
    }
}

fn subsystems(call: &Call<'_>, _: Nothing) -> Result<Vec<SubsystemRow>, Failure> {
    if let Reply::Subsystems(rows) = list(call.site, Order::Subsystems)? {
        Ok(rows)
    } else {
        misunderstood()
    }
}

fn mrvt(
    call: &Call<'_>,
    Mrvt { destination, network, threshold, direct }: Mrvt,
) -> Result<Verification, Failure> {
    let order = Order::Mrvt { network, destination, threshold: threshold.unwrap_or(6), direct };
    if let Reply::Mrvt(test) = call.site.operator.operate(order).map_err(Failure::invalid)? {
        Ok(test)
    } else {
        misunderstood()
    }
}

fn act(call: &Call<'_>, name: String, action: Action) -> Result<Nothing, Failure> {
    let is_known =
        call.site.operator.shared.latest().topology.each_link().any(|(_, link)| link.name == name);
    let answer = call.site.operator.operate(Order::Link { name, action });
    answer.map(|_| Nothing {}).map_err(if is_known { Failure::conflict } else { Failure::unknown })
}

/// Uses the node's tables and states, but not its subscribers or rate limits, which the message
/// must not change.
fn explain(call: &Call<'_>, question: Question) -> Result<Explanation, Failure> {
    let (operator, shared) = (&call.site.operator, &call.site.operator.shared);
    let memory = &Memory::new(1024, shared.memory.roaming.as_ref().map(|_| 1024), 0, 0);
    let answer = shared
        .with_tables(operator.clock.now(), |tables| question.answer(&Tables { memory, ..*tables }));
    answer.map_err(|error| Failure::invalid(format!("{error:#}")))
}

fn port(call: &Call<'_>, order: &Porting) -> Result<sigrelay_portability::Reply, Failure> {
    call.site.operator.port(order).map_err(Failure::invalid)
}

fn apply_differences(
    call: &Call<'_>,
    differences: Differences,
) -> Result<sigrelay_portability::Reply, Failure> {
    match (differences.file, differences.text) {
        (Some(file), None) if call.caller.address.is_none() => {
            port(call, &Porting::Apply { file: file.into() })
        }
        (None, Some(text)) => {
            call.site.collector()?;
            let draft = Draft::of(
                &call.site.premises.data.clone().unwrap_or_default().join("differences"),
                text.as_bytes(),
            )?;
            let rename = |failure: Failure| {
                Failure::invalid(
                    failure.text.replace(&*draft.path().to_string_lossy(), "the differences"),
                )
            };
            port(call, &Porting::Apply { file: draft.path().into() }).map_err(rename)
        }
        _ => Err(Failure::invalid("give `text`, or on the gateway's own socket a `file`")),
    }
}

fn acknowledge(
    call: &Call<'_>,
    Acknowledgement { name, subject }: Acknowledgement,
) -> Result<Nothing, Failure> {
    let fits = |alarm: &Alarm| {
        name.as_ref().is_none_or(|name| *name == alarm.name)
            && subject.as_ref().is_none_or(|subject| *subject == alarm.subject)
    };
    match call.site.operator.alarms.acknowledge(&call.caller.user, fits) {
        0 if name.is_some() || subject.is_some() => {
            Err(Failure::unknown("no such alarm is active"))
        }
        _ => Ok(Nothing {}),
    }
}

fn health(call: &Call<'_>, _: Nothing) -> Result<Health, Failure> {
    let operator = &call.site.operator;
    if !operator.is_alive() {
        return Err(Failure::unavailable("a worker or the slow path has stopped"));
    }
    let (up, down): (Vec<_>, Vec<_>) =
        operator.interfaces.health().into_iter().partition(|health| health.state.carries());
    let has_tcp =
        || operator.shared.latest().topology.each_link().any(|(_, link)| link.tcp.is_some());
    if up.is_empty() && !down.is_empty() && !has_tcp() {
        return Err(Failure::unavailable("every interface is down"));
    }
    Ok(Health {
        status: "ok",
        time: show_time(today()),
        version: env!("CARGO_PKG_VERSION"),
        interfaces_down: down.iter().map(|health| health.addresses.len()).sum(),
    })
}

pub(super) fn commands() -> Vec<Command> {
    use Action::*;
    let actions = [
        (
            Activate,
            "activate <link>",
            "POST links/{link}/activate",
            "Let a link come into service again",
        ),
        (
            Deactivate,
            "deactivate <link>",
            "POST links/{link}/deactivate",
            "Move a link's traffic, and take it out of service",
        ),
        (
            Fail,
            "fail <link>",
            "POST links/{link}/fail",
            "Deactivate a link as a faulty terminal would, with an emergency changeover",
        ),
        (
            Inhibit,
            "inhibit <link>",
            "POST links/{link}/inhibit",
            "Keep user traffic off a link that stays in service, if the neighbour agrees",
        ),
        (
            Uninhibit,
            "uninhibit <link>",
            "POST links/{link}/uninhibit",
            "End an inhibition that this end asked for",
        ),
        (
            Block,
            "block <link>",
            "POST links/{link}/block",
            "Begin a local processor outage on a link",
        ),
        (Unblock, "unblock <link>", "POST links/{link}/unblock", "End a local processor outage"),
        (Busy, "busy <link>", "POST links/{link}/busy", "Declare receive congestion on a link"),
        (Unbusy, "unbusy <link>", "POST links/{link}/unbusy", "End that congestion"),
        (
            Emergency,
            "emergency <link>",
            "POST links/{link}/emergency",
            "Have a link ask for the emergency proving period",
        ),
        (
            NoEmergency,
            "no-emergency <link>",
            "POST links/{link}/no-emergency",
            "Leave a link's proving period to the configuration again",
        ),
    ];
    let actions = actions.map(|(action, usage, route, summary)| {
        command(usage, route, CONTROL, summary, move |call, Link { link }| act(call, link, action))
    });
    let change = |Numbers { number, range_end }, routing_number| Porting::Change {
        number,
        range_end,
        routing_number,
    };
    let mut all = vec![
        command(
            "health",
            "GET /healthz",
            OPEN,
            "Show whether the workers and the slow path are running",
            health,
        )
        .shown_as("status time version"),
        command(
            "metrics",
            "GET /metrics",
            STATE,
            "Print the counters for Prometheus",
            |call, _: Nothing| {
                Ok(Download(
                    "text/plain; version=0.0.4; charset=utf-8",
                    Box::new(Cursor::new(http::metrics::text(call.site))),
                ))
            },
        ),
        command(
            "openapi",
            "GET openapi.json",
            OWN,
            "Print the API's OpenAPI document",
            |_, _: Nothing| Ok(http::openapi::document()),
        ),
        command(
            "counters",
            "GET counters",
            STATE,
            "Print the counters since the start",
            |call, _: Nothing| Ok(call.site.operator.report()),
        ),
        command(
            "overview",
            "GET overview",
            STATE,
            "Print the linksets, their links, and the rates of the last ten minutes",
            collector::live::overview,
        ),
        command(
            "drops",
            "GET drops",
            STATE,
            "List what was dropped or returned, by reason and linkset, with a recent example",
            collector::drops::list,
        )
        .shown_as("reason outcome linkset count last link opc dpc si"),
        command("links", "GET links", STATE, "List the links and their states", links)
            .shown_as("link=name protocol linkset=linksets state last_error"),
        command(
            "paths",
            "GET paths",
            STATE,
            "List the SCTP paths, with their states and MTUs",
            paths,
        )
        .shown_as("link local remote state mtu"),
        command(
            "interfaces",
            "GET interfaces",
            STATE,
            "List the local addresses, with their states and drops",
            |call, _: Nothing| Ok(call.site.operator.interfaces.rows()),
        )
        .shown_as("interface=name address state dropped cause"),
        command("routes", "GET routes", STATE, "List the routes and their states", routes)
            .shown_as("network destination via priority state in_use origin?"),
        command(
            "subsystems",
            "GET subsystems",
            STATE,
            "List the SCCP subsystems and their states",
            subsystems,
        )
        .shown_as("network point_code ssn state"),
        command(
            "rules",
            "GET rules",
            STATE,
            "List the screening rules, with their modes and hits",
            |call, _: Nothing| Ok(sigrelay_firewall::rules(&call.site.operator.shared)),
        )
        .shown_as("rule=name mode action hits"),
        command("alarms", "GET alarms", STATE, "List the active alarms", |call, _: Nothing| {
            Ok(call.site.operator.alarms.active())
        })
        .shown_as("alarm=name subject severity since cause=text acknowledged"),
        command(
            "acknowledge <name> <subject>",
            "POST alarms/acknowledge",
            CONTROL,
            "Acknowledge alarms, which silences the console",
            acknowledge,
        ),
        command(
            "explain",
            "POST explain",
            SUBSCRIBERS,
            "Show how one message would be handled now, step by step",
            explain,
        ),
        command(
            "violations",
            "GET violations",
            SUBSCRIBERS,
            "List the firewall's last 200 reports",
            |call, _: Nothing| Ok(call.site.operator.violations.latest()),
        )
        .shown_as("time linkset rule verdict test summary"),
        command(
            "subscriber <imsi>",
            "GET subscribers/{imsi}",
            SUBSCRIBERS,
            "Show where the firewall knows a subscriber to be",
            |call, Subscriber { imsi }| {
                sigrelay_firewall::subscriber(&call.site.operator.shared, &imsi)
                    .map_err(Failure::unknown)
            },
        )
        .shown_as("imsi node partner since state"),
        command(
            "trace",
            "POST trace",
            SUBSCRIBERS,
            "Write the MSUs of a link, a point code, a global title or a subscriber as pcapng",
            trace::begin,
        ),
        command(
            "mrvt <destination>",
            "POST mrvt",
            CONTROL,
            "Verify every route to a destination with OMAP",
            mrvt,
        ),
        command(
            "restart-sccp",
            "POST sccp/restart",
            CONTROL,
            "Restart SCCP, which forgets its connections and what it knows of other nodes",
            |call, _: Nothing| {
                call.site
                    .operator
                    .operate(Order::RestartSccp)
                    .map(|_| Nothing {})
                    .map_err(Failure::unavailable)
            },
        ),
        command(
            "numbers status",
            "GET numbers",
            STATE,
            "Show the size of the table of ported numbers",
            |call, _: Nothing| port(call, &Porting::Status),
        ),
        command(
            "numbers show <number>",
            "GET numbers/{number}",
            SUBSCRIBERS,
            "Look a number up",
            |call, Number { number }| port(call, &Porting::Show { number }),
        ),
        command(
            "numbers set <number> <routing_number>",
            "PUT numbers/{number}",
            CONFIGURATION,
            "Give a number a routing number, or `none`",
            move |call, given: Ported| {
                port(call, &change(given.numbers, Some(given.routing_number)))
            },
        ),
        command(
            "numbers remove <number>",
            "DELETE numbers/{number}",
            CONFIGURATION,
            "Remove a number's entry",
            move |call, numbers| port(call, &change(numbers, None)),
        ),
        command(
            "numbers apply <file>",
            "POST numbers/apply",
            CONFIGURATION,
            "Make all of the changes in a CSV file, or none",
            apply_differences,
        ),
        command(
            "numbers fold",
            "POST numbers/fold",
            CONFIGURATION,
            "Write the changes into the table's file now",
            |call, _: Nothing| port(call, &Porting::Compact),
        ),
    ];
    all.extend(actions);
    all
}
