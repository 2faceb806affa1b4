//! Keeps a forwarder supplied with frames, and counts those that come back.

use std::time::{Duration, Instant};

use crate::memif;
use crate::trials::Run;

/// Half of a memif ring, so that the forwarder never has to drop one.
const WINDOW: usize = 512;

pub(crate) fn run(device: &str, length: usize, core: usize, seconds: u32) -> anyhow::Result<()> {
    let mut queue = memif::open(device, core)?;
    std::thread::sleep(memif::CONNECTING);

    let (mut outgoing, mut incoming) = (Vec::with_capacity(32), Vec::with_capacity(32));
    let (mut sent, mut received, start) = (0, 0, Instant::now());
    let (sending, mut last_arrival) = (Duration::from_secs(seconds.into()), Duration::ZERO);
    loop {
        let now = start.elapsed();
        if now > sending && (sent == received || now > sending + Duration::from_secs(1)) {
            break;
        }
        if now < sending && sent - received < WINDOW {
            queue.allocate(&mut outgoing);
            outgoing.iter_mut().for_each(|frame| frame.truncate(length));
            sent += outgoing.len();
            queue.transmit(&mut outgoing);
            sent -= outgoing.len();
        }
        queue.receive(&mut incoming, 32);
        if !incoming.is_empty() {
            (received, last_arrival) = (received + incoming.len(), now);
            incoming.clear();
        }
    }
    let rate = received as f64 / last_arrival.as_secs_f64().max(1e-9);
    let run = Run { rate, frames: rate, clean: sent == received && sent > 0, ..Run::default() };
    println!("{}", serde_json::to_string(&run)?);
    Ok(())
}
