//! Ends the process when a thread that carries traffic hangs, and keeps systemd informed.

use std::time::Duration;

use sd_notify::NotifyState;
use sigrelay_node::Operator;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// Checks are counted rather than seconds, so that a pause of the whole process is not taken for a
/// hang.
const MOST_CHECKS: u32 = 40;

/// It does nothing unless systemd has asked to be told.
pub(crate) fn tell_supervisor(state: NotifyState<'_>) {
    // If the notification fails, the supervisor's own timeouts apply.
    let _ = sd_notify::notify(&[state]);
}

/// The abort leaves a core dump, which shows where the thread is.
fn give_up(thread: &str) -> ! {
    let seconds = (CHECK_INTERVAL * MOST_CHECKS).as_secs();
    tracing::error!(
        "{thread} has hung for {seconds} s: ending the process, so that it can be restarted"
    );
    // The log is written by another thread, which must not be waited for.
    std::thread::sleep(CHECK_INTERVAL);
    std::process::abort()
}

pub(crate) fn start(operator: Operator) -> std::io::Result<()> {
    let watch = move || {
        let mut seen = Vec::from_iter(operator.last_turns().map(|turn| (turn, 0)));
        loop {
            std::thread::sleep(CHECK_INTERVAL);
            let workers = seen.len() - 1;
            for (at, (turn, (last, checks))) in operator.last_turns().zip(&mut seen).enumerate() {
                *checks = if std::mem::replace(last, turn) == turn { *checks + 1 } else { 0 };
                if *checks == MOST_CHECKS && !operator.has_stopped() {
                    give_up(&if at < workers {
                        format!("worker {at}")
                    } else {
                        "the slow path".into()
                    });
                }
            }
            tell_supervisor(NotifyState::Watchdog);
        }
    };
    std::thread::Builder::new().name("watchdog".into()).spawn(watch).map(drop)
}
