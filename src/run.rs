//! `sigrelay run`: the gateway and its signals.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc;
use std::time::Duration;

use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;
use sigrelay_management::Service;

use crate::logging::{self, lossy};
use crate::watchdog;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The configuration
    file: PathBuf,
    /// Print the counters as a JSON line this often, as well as on SIGUSR1 and at the end
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    report: Option<u32>,
}

pub(crate) fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let _flush_log = logging::start();
    let (mut out, _flush_out) = lossy(std::io::stdout(), 100);
    let mut print = |line: &str| out.write_all(format!("{line}\n").as_bytes());
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGUSR1])?;
    let gateway = Service::start(&options.file)?;
    gateway.operator().avoid_workers();
    watchdog::tell_supervisor(NotifyState::Ready);
    watchdog::start(gateway.operator().clone())?;
    print("ready")?;

    let (sender, received) = mpsc::channel();
    std::thread::spawn(move || signals.forever().try_for_each(|signal| sender.send(signal)));
    let interval = Duration::from_secs(options.report.unwrap_or(u32::MAX).into());
    loop {
        match received.recv_timeout(interval) {
            Ok(SIGHUP) => match gateway.reload() {
                Ok(()) => tracing::info!("reloaded {}", options.file.display()),
                Err(error) => tracing::error!("not reloaded, and nothing has changed: {error}"),
            },
            Ok(SIGUSR1) | Err(mpsc::RecvTimeoutError::Timeout) => {
                print(&serde_json::to_string(&gateway.report())?)?
            }
            _ => break,
        }
    }
    tracing::info!("stopping");
    watchdog::tell_supervisor(NotifyState::Stopping);
    print(&serde_json::to_string(&gateway.stop())?)?;
    Ok(ExitCode::SUCCESS)
}
