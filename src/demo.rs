//! `sigrelay demo`: the example gateway and the generator, joined over UDP on loopback.

use std::io::Write;
use std::net::UdpSocket;
use std::process::ExitCode;

use clap::Parser;
use sigrelay_management::Service;
use sigrelay_node::Report;

use crate::status::{Status, grouped};

const EXAMPLE: &str = include_str!("../examples/relay.toml");
const PEERS: &str = "--sender pc=1,port=3001,rc=1 --receiver pc=3,port=3031,rc=3 \
                     --receiver pc=3,port=3032,rc=3 --receiver pc=4,port=3004,rc=4";
const MANAGED: &str = "
[management]
listen = \"127.0.0.1:0\"
idle_logout = \"24h\"

[[account]]
name = \"partner\"
linksets = [\"partner\"]
point_codes = [\"0-0-1\"]
";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How long to run [default: 5; with --console, an hour]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=86_400))]
    seconds: Option<u32>,
    /// Serve the web console on loopback, and print a link that logs in once
    #[arg(long)]
    console: bool,
}

fn verdicts(report: &Report) -> String {
    let dropped =
        report.dropped.iter().map(|(reason, &count)| format!("  {reason} {}", grouped(count)));
    format!("forwarded {}{}", grouped(report.forwarded), dropped.collect::<String>())
}

pub(crate) fn run(options: &Options) -> anyhow::Result<ExitCode> {
    // Ports that the system finds free, so that the demo can run beside a real gateway.
    let free = [UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.2:0")?];
    let (port, peer_port) = (free[0].local_addr()?.port(), free[1].local_addr()?.port());
    drop(free);
    let (directory, text) = (
        tempfile::tempdir()?,
        EXAMPLE.replace("kind = \"udp\"", &format!("kind = \"udp\"\nudp_port = {port}")),
    );
    let file = directory.path().join("demo.toml");
    std::fs::write(&file, text + if options.console { MANAGED } else { "" })?;
    let gateway = Service::start(&file)?;

    let mut out = std::io::stdout();
    writeln!(out, "One gateway worker and four M3UA peers, over SCTP in UDP on loopback.")?;
    writeln!(
        out,
        "ISUP is routed by point code and MAP by global title; location queries are screened.\n"
    )?;
    if let Some(address) = gateway.address() {
        writeln!(
            out,
            "The console: http://{address}/#code={}\nThis link logs in once. Ctrl-C ends the demo.\n",
            gateway.invite()?
        )?;
    }
    // With the console, at a rate that leaves the browser a core.
    let (seconds, pace) = if options.console { (3600, "--rate 50000") } else { (5, "") };
    let line = format!(
        "load --node 127.0.0.1:2905 --local 127.0.0.2 --node-udp-port {port} --udp-port {peer_port} {PEERS} \
         --translate-at 2 --called 9993 --called 9994 --blocked 5 --window 512 {pace} --seconds {}",
        options.seconds.unwrap_or(seconds)
    );
    let mut status = Status::new(true)?;
    let load = sigrelay_perf::Options::try_parse_from(line.split_whitespace())?;
    let summary = load.run(|summary| status.show(summary, &verdicts(&gateway.report())))?;
    drop(status);
    writeln!(out, "\n{summary}\nverdicts  {}", verdicts(&gateway.stop()))?;
    Ok(if summary.is_clean() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
