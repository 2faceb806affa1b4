//! `[sctp]`, and a link's own `sctp` table.

use sigrelay_sctp::Tuning;

use crate::document::Table;

const MINUTE: u64 = 60_000;

/// `base`, with what the parent's `sctp` table sets.
pub(crate) fn read(parent: &Table<'_>, base: Tuning) -> Tuning {
    let Some(table) = parent.table("sctp") else { return base };
    let time = |key, range, base| table.duration(key, range).unwrap_or(base);
    let count = |key, base| table.number(key, 1..=255).unwrap_or(base);
    let rto_min = time("rto_min", 1..=MINUTE, base.rto_min);
    let rto_max = time("rto_max", 1..=2 * MINUTE, base.rto_max.max(rto_min));
    let rto_initial = time("rto_initial", 1..=MINUTE, base.rto_initial.min(rto_max).max(rto_min));
    if !(rto_min..=rto_max).contains(&rto_initial) {
        let problem = format!(
            "rto_min, rto_initial and rto_max are {rto_min:?}, {rto_initial:?} and {rto_max:?}"
        );
        table.mistake(problem, "make each at least as long as the one before");
    }
    Tuning {
        rto_initial,
        rto_min,
        rto_max,
        heartbeat_interval: time("heartbeat_interval", 0..=60 * MINUTE, base.heartbeat_interval),
        // RFC 9260 6.2.
        sack_delay: time("sack_delay", 0..=500, base.sack_delay),
        cookie_life: time("cookie_life", 1..=10 * MINUTE, base.cookie_life),
        reconnect_max: time("reconnect_max", 100..=60 * MINUTE, base.reconnect_max),
        stall_timeout: time("stall_timeout", 1000..=24 * 60 * MINUTE, base.stall_timeout),
        path_max_retransmits: count("path_max_retransmits", base.path_max_retransmits),
        max_retransmits: count("max_retransmits", base.max_retransmits),
        max_init_retransmits: count("max_init_retransmits", base.max_init_retransmits),
        max_burst: count("max_burst", base.max_burst),
        streams: table.number("streams", 2..=4096).unwrap_or(base.streams),
        send_buffer: table.number("send_buffer", 16_384..=64 << 20).unwrap_or(base.send_buffer),
        receive_window: table
            .number("receive_window", 4096..=2 << 20)
            .unwrap_or(base.receive_window),
        bundling: table.flag("bundling").unwrap_or(base.bundling),
    }
}
