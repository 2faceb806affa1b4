//! `sigrelay ctl`: one order to a running gateway.

mod numbers;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use sigrelay_firewall::Question;
use sigrelay_signalling::{Action, Order, Reply};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The gateway's `[management] socket`
    #[arg(long, short, global = true, value_name = "PATH", default_value = "/run/sigrelay/ctl")]
    socket: PathBuf,
    /// Print the answer as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    #[command(flatten)]
    Signalling(Signalling),
    /// List the screening rules, with their modes and hits
    Rules,
    /// List the alarms that stand
    Alarms,
    /// Show where the firewall knows a subscriber to be
    Subscriber { imsi: String },
    /// Read or change the table of ported numbers
    #[command(subcommand)]
    Numbers(numbers::Command),
}

#[derive(clap::Subcommand)]
enum Signalling {
    /// List the links and their states
    Links,
    /// List the routes and their states
    Routes,
    /// List the SCCP subsystems and their states
    Subsystems,
    /// Restart SCCP, which forgets its connections and what it knows of other nodes
    RestartSccp,
    /// Let an M2PA link align again
    Activate { link: String },
    /// Take an M2PA link out of service, with a changeover
    Deactivate { link: String },
    /// Deactivate a link as a faulty terminal would, with an emergency changeover
    Fail { link: String },
    /// Keep user traffic off a link that stays in service, if the neighbour agrees
    Inhibit { link: String },
    /// End an inhibition that this end asked for
    Uninhibit { link: String },
    /// Begin a local processor outage on a link
    Block { link: String },
    /// End a local processor outage
    Unblock { link: String },
    /// Declare receive congestion on a link
    Busy { link: String },
    /// End that congestion
    Unbusy { link: String },
    /// Have a link ask for the emergency proving period
    Emergency { link: String },
    /// Leave a link's proving period to the configuration again
    NoEmergency { link: String },
    /// Verify every route to a destination with OMAP
    Mrvt {
        /// A point code
        destination: String,
        /// The network, if there are several
        #[arg(long)]
        network: Option<String>,
        /// The most transfer points on a route
        #[arg(long, default_value_t = 6)]
        threshold: u8,
        /// Also require that each route lead back the same way
        #[arg(long)]
        direct: bool,
    },
}

impl Signalling {
    fn order(self) -> Order {
        let (name, action) = match self {
            Self::Links => return Order::Links,
            Self::Routes => return Order::Routes,
            Self::Subsystems => return Order::Subsystems,
            Self::RestartSccp => return Order::RestartSccp,
            Self::Mrvt { destination, network, threshold, direct } => {
                return Order::Mrvt { network, destination, threshold, direct };
            }
            Self::Activate { link } => (link, Action::Activate),
            Self::Deactivate { link } => (link, Action::Deactivate),
            Self::Fail { link } => (link, Action::Fail),
            Self::Inhibit { link } => (link, Action::Inhibit),
            Self::Uninhibit { link } => (link, Action::Uninhibit),
            Self::Block { link } => (link, Action::Block),
            Self::Unblock { link } => (link, Action::Unblock),
            Self::Busy { link } => (link, Action::Busy),
            Self::Unbusy { link } => (link, Action::Unbusy),
            Self::Emergency { link } => (link, Action::Emergency),
            Self::NoEmergency { link } => (link, Action::NoEmergency),
        };
        Order::Link { name, action }
    }
}

fn table<const N: usize>(head: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = [head.map(str::to_owned)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

fn describe(reply: Reply) -> String {
    match reply {
        Reply::Done => String::new(),
        Reply::Links(links) => table(
            ["LINK", "PROTOCOL", "LINKSET", "STATE"],
            links
                .into_iter()
                .map(|link| [link.name, link.protocol, link.linksets.join(","), link.state]),
        ),
        Reply::Routes(routes) => table(
            ["NETWORK", "DESTINATION", "VIA", "PRIORITY", "STATE", "IN USE"],
            routes.into_iter().map(|route| {
                let in_use = if route.in_use { "yes" } else { "" }.to_owned();
                [
                    route.network,
                    route.destination,
                    route.via,
                    route.priority.to_string(),
                    route.state,
                    in_use,
                ]
            }),
        ),
        Reply::Subsystems(subsystems) => table(
            ["NETWORK", "POINT CODE", "SSN", "STATE"],
            subsystems
                .into_iter()
                .map(|one| [one.network, one.point_code, one.ssn.to_string(), one.state]),
        ),
        Reply::Mrvt(test) => {
            let routes = test
                .routes
                .into_iter()
                .map(|route| [route.result, route.reported_by, route.point_codes.join(" ")]);
            let verdict = [vec![test.result], test.failures].concat().join(", ");
            format!("{}\n{verdict}\n", table(["RESULT", "REPORTED BY", "POINT CODES"], routes))
        }
    }
}

fn ask_firewall(socket: &Path, question: &Question, json: bool) -> anyhow::Result<ExitCode> {
    use sigrelay_firewall::Reply::{Alarms, Rules, Subscriber};
    let text = match sigrelay_management::ask(socket, question)?.map_err(anyhow::Error::msg)? {
        Rules(rules) if json => serde_json::to_string(&rules)? + "\n",
        Alarms(alarms) if json => serde_json::to_string(&alarms)? + "\n",
        Subscriber(one) if json => serde_json::to_string(&one)? + "\n",
        Rules(rules) => table(
            ["RULE", "MODE", "ACTION", "HITS"],
            rules
                .into_iter()
                .map(|rule| [rule.name, rule.mode, rule.action, rule.hits.to_string()]),
        ),
        Alarms(alarms) => table(
            ["ALARM", "SUBJECT", "SEVERITY", "SINCE", "CAUSE"],
            alarms.into_iter().map(|one| {
                [
                    one.name,
                    one.subject,
                    format!("{:?}", one.severity).to_lowercase(),
                    one.since,
                    one.text,
                ]
            }),
        ),
        Subscriber(one) => table(
            ["IMSI", "NODE", "PARTNER", "SINCE", "STATE"],
            [[one.imsi, one.node, one.partner.unwrap_or_default(), one.since, one.state]]
                .into_iter(),
        ),
    };
    std::io::stdout().write_all(text.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

pub(crate) fn run(options: Options) -> anyhow::Result<ExitCode> {
    let ask = |question| ask_firewall(&options.socket, &question, options.json);
    let order = match options.command {
        Command::Signalling(command) => command.order(),
        Command::Numbers(command) => return numbers::run(&options.socket, command, options.json),
        Command::Rules => return ask(Question::Rules),
        Command::Alarms => return ask(Question::Alarms),
        Command::Subscriber { imsi } => return ask(Question::Subscriber { imsi }),
    };
    let reply: Reply =
        sigrelay_management::ask(&options.socket, &order)?.map_err(anyhow::Error::msg)?;
    let failed = matches!(&reply, Reply::Mrvt(test) if !test.failures.is_empty());
    let text = match reply {
        reply if !options.json => describe(reply),
        Reply::Done => "{}\n".to_owned(),
        Reply::Links(links) => serde_json::to_string(&links)? + "\n",
        Reply::Routes(routes) => serde_json::to_string(&routes)? + "\n",
        Reply::Subsystems(subsystems) => serde_json::to_string(&subsystems)? + "\n",
        Reply::Mrvt(test) => serde_json::to_string(&test)? + "\n",
    };
    std::io::stdout().write_all(text.as_bytes())?;
    Ok(if failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}
