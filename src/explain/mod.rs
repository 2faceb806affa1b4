//! `sigrelay explain`: one message through the real stages, with each step that they take.

mod message;
mod steps;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use sigrelay_pipeline::{Origin, Outcome, Query, Reason, Stages};
use sigrelay_sctp::Time;
use sigrelay_tables::{LinksetId, Service, Standing};
use sigrelay_wire::mtp3::{Msu, Si};
use sigrelay_wire::sccp::{self, Connection, RouteOn};

use crate::offline::Offline;
use steps::Steps;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The configuration
    file: PathBuf,
    /// The linkset that the message arrives on [default: the first]
    #[arg(long, value_name = "LINKSET")]
    from: Option<String>,
    /// Take these linksets to be down; all others are up
    #[arg(long, value_name = "LINKSET", value_delimiter = ',')]
    down: Vec<String>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    message: message::Flags,
}

/// The slow path routes a connection request, through the same stages.
fn follow_request(
    stages: &Stages<'_>,
    origin: &Origin<'_>,
    request: &Connection<'_>,
    steps: &mut Steps<'_>,
) -> Option<Outcome> {
    let called = request.called.as_ref().filter(|_| request.kind == sccp::Kind::Request)?;
    let resolution = match request.hops {
        Some(..=1) if called.route_on == RouteOn::GlobalTitle => Err(Reason::HopCounter),
        _ => stages.resolve(
            origin,
            origin.label.dpc,
            Query::of_request(called, request.calling.as_ref()),
            None,
            steps,
        ),
    };
    Some(match resolution {
        Err(reason @ (Reason::Screened | Reason::Unreadable)) => Outcome::Dropped(reason),
        Err(reason) => {
            steps.add("connection", format!("refused with cause {}", reason.refusal_cause().0));
            Outcome::Returned(reason)
        }
        Ok(resolution) => {
            let (text, outcome) = match resolution.choice {
                None => ("offered to the local subsystem", Outcome::Consumed),
                Some(_) if resolution.couples => {
                    ("relayed, with its two sections coupled here", Outcome::Forwarded)
                }
                Some(_) => {
                    ("relayed; its later messages pass between the two ends", Outcome::Forwarded)
                }
            };
            steps.add("connection", text.into());
            resolution
                .choice
                .into_iter()
                .for_each(|choice| steps.routed(choice, resolution.target.point_code));
            outcome
        }
    })
}

fn follow(stages: &Stages<'_>, from: LinksetId, msu: &Msu<'_>, steps: &mut Steps<'_>) -> Outcome {
    let (outcome, network) =
        (stages.process_in_full(from, msu, steps), stages.topology[from].network);
    let request = Connection::parse(stages.topology[network].variant, msu.data).ok();
    let request = request.filter(|_| outcome == Outcome::Consumed && msu.label.si == Si::SCCP);
    request
        .and_then(|request| {
            follow_request(stages, &Origin::of(network, from, msu), &request, steps)
        })
        .unwrap_or(outcome)
}

pub(crate) fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let offline = Offline::load(&options.file)?;
    let (stages, from) =
        (offline.stages(Time::ZERO), offline.linkset("--from", options.from.as_deref())?);
    for name in &options.down {
        stages.availability.set(
            offline.linkset("--down", Some(name))?,
            Standing { service: Service::Down, congestion: 0 },
        );
    }
    let linkset = &stages.topology[from];
    let (label, data) = &options.message.message(&stages.topology[linkset.network], linkset)?;
    let (msu, mut steps) = (Msu { label: *label, data }, Steps::new(&stages));
    steps.message("received", from, &msu);
    steps.fields(from, &msu);
    let outcome = follow(&stages, from, &msu, &mut steps);
    let explanation = steps.finish(outcome);
    let text =
        if options.json { serde_json::to_string(&explanation)? } else { explanation.to_string() };
    writeln!(std::io::stdout(), "{text}")?;
    Ok(ExitCode::SUCCESS)
}
