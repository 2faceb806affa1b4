//! The live line of `demo` and `load`, and Ctrl-C.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use indicatif::{HumanCount, ProgressBar};
use signal_hook::consts::{SIGINT, SIGTERM};
use sigrelay_perf::Summary;

pub(crate) fn grouped(count: u64) -> String {
    HumanCount(count).to_string()
}

pub(crate) struct Status {
    bar: ProgressBar,
    /// Whether to print a line each time, where there is no terminal to redraw.
    prints: bool,
    interrupted: Arc<AtomicBool>,
    /// MSUs received, and seconds, at the last call.
    last: (u64, f64),
}

impl Status {
    pub(crate) fn new(prints: bool) -> std::io::Result<Self> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            // The first signal ends the run in order, and a second ends it at once.
            signal_hook::flag::register_conditional_default(signal, interrupted.clone())?;
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        Ok(Self { bar: ProgressBar::new_spinner(), prints, interrupted, last: (0, 0.0) })
    }

    /// Returns whether to go on.
    pub(crate) fn show(&mut self, summary: &Summary, more: &str) -> bool {
        let (received, seconds) =
            std::mem::replace(&mut self.last, (summary.received, summary.seconds));
        let rate = (summary.received - received) as f64 / (summary.seconds - seconds).max(1e-9);
        let (rate, latency) = (grouped(rate as u64), summary.latency_us);
        let line = format!(
            "{rate:>10} MSU/s  median {:.0} µs  99% {:.0} µs  lost {}  {more}",
            latency.p50, latency.p99, summary.lost
        );
        let mut readable = true;
        if !self.bar.is_hidden() {
            self.bar.set_message(line);
            self.bar.tick();
        } else if self.prints {
            readable = writeln!(std::io::stdout(), "{line}").is_ok();
        }
        readable && !self.interrupted.load(Relaxed)
    }
}

impl Drop for Status {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// A count and its noun.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(count), if count == 1 { "" } else { "s" })
}
