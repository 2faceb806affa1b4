//! `sigrelay demo`: the example gateway and the generator, joined over UDP on loopback.

use std::io::Write;
use std::net::UdpSocket;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;
use sigrelay_config::Config;
use sigrelay_io::Kind;
use sigrelay_node::{Gateway, Report};

use crate::status::{Status, grouped};

const EXAMPLE: &str = include_str!("../examples/relay.toml");
const PEERS: &str = "--sender pc=1,port=3001,rc=1 --receiver pc=3,port=3031,rc=3 \
                     --receiver pc=3,port=3032,rc=3 --receiver pc=4,port=3004,rc=4";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How long to run
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=86_400))]
    seconds: u32,
}

fn verdicts(report: &Report) -> String {
    let dropped =
        report.dropped.iter().map(|(reason, &count)| format!("  {reason} {}", grouped(count)));
    format!("forwarded {}{}", grouped(report.forwarded), dropped.collect::<String>())
}

pub(crate) fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let mut config = Config::parse(EXAMPLE, Path::new("examples/relay.toml"))?;
    // Ports that the system finds free, so that the demo can run beside a real gateway.
    let free = [UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.2:0")?];
    let (port, peer_port) = (free[0].local_addr()?.port(), free[1].local_addr()?.port());
    drop(free);
    config.interfaces.iter_mut().for_each(|interface| interface.kind = Kind::Udp { port });
    let gateway = Gateway::start(config)?;

    let mut out = std::io::stdout();
    writeln!(out, "One gateway worker and four M3UA peers, over SCTP in UDP on loopback.")?;
    writeln!(
        out,
        "ISUP is routed by point code and MAP by global title; location queries are screened.\n"
    )?;
    let line = format!(
        "load --node 127.0.0.1:2905 --local 127.0.0.2 --node-udp-port {port} --udp-port {peer_port} {PEERS} \
         --translate-at 2 --called 9993 --called 9994 --blocked 5 --window 512 --seconds {}",
        options.seconds
    );
    let mut status = Status::new(true)?;
    let load = sigrelay_perf::Options::try_parse_from(line.split_whitespace())?;
    let summary = load.run(|summary| status.show(summary, &verdicts(&gateway.report())))?;
    drop(status);
    writeln!(out, "\n{summary}\nverdicts  {}", verdicts(&gateway.stop()))?;
    Ok(if summary.is_clean() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
