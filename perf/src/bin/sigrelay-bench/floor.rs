//! The least that any relay must do on a memif: check each frame's CRC32C, copy it, and sum it again.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::ensure;
use sigrelay_dpdk::Frame;
use sigrelay_perf::{Summary, WAITING};
use sigrelay_wire::m3ua::Context;
use sigrelay_wire::sctp::{Data, HEADER, set_checksum, verify_checksum};

use crate::entrant::TURN;
use crate::memif;
use crate::trials::ETHERNET_AND_IP;

const BURST: usize = 32;
/// Frames on their way: about as many MSUs as `relay` has.
const WINDOW: u64 = 384;
/// As many as `relay` puts in a full packet, and their mean length.
const MSUS: u64 = 10;
const MSU_OCTETS: usize = 100;
const SCTP: usize = ETHERNET_AND_IP as usize;

/// The node's part. It runs until it is killed.
pub(crate) fn forward(device: &str, core: usize) -> anyhow::Result<()> {
    let mut queue = memif::open(device, core)?;
    println!("ready");
    let [mut incoming, mut blank, mut outgoing] =
        [(); 3].map(|()| Vec::<Frame>::with_capacity(BURST));
    loop {
        queue.receive(&mut incoming, BURST);
        for mut frame in incoming.drain(..) {
            if !frame
                .get_mut(SCTP..)
                .is_some_and(|packet| packet.len() >= HEADER && verify_checksum(packet))
            {
                continue;
            }
            if blank.is_empty() {
                queue.allocate(&mut blank);
            }
            let Some(mut copy) = blank.pop().filter(|copy| copy.len() >= frame.len()) else {
                continue;
            };
            copy.truncate(frame.len());
            copy.copy_from_slice(&frame);
            set_checksum(&mut copy[SCTP..]);
            outgoing.push(copy);
        }
        while !outgoing.is_empty() {
            queue.transmit(&mut outgoing);
        }
    }
}

/// The generator's part. It takes turns as `sigrelay load` does, and counts frames as their MSUs.
pub(crate) fn feed(device: &str, core: usize, seconds: u32) -> anyhow::Result<()> {
    let context = Context { routing_context: Some(0), ..Context::default() };
    let chunk = Data::HEADER + context.message_length(MSU_OCTETS - 5);
    let mut model = vec![0; SCTP + HEADER + MSUS as usize * chunk];
    set_checksum(&mut model[SCTP..]);
    let mut queue = memif::open(device, core)?;
    std::thread::sleep(memif::CONNECTING);

    let [mut incoming, mut outgoing] = [(); 2].map(|()| Vec::<Frame>::with_capacity(BURST));
    let (mut sent, mut received, mut elapsed) = (0, 0, Duration::ZERO);
    while elapsed.as_secs() < seconds.into() {
        writeln!(std::io::stdout(), "{WAITING}")?;
        ensure!(std::io::stdin().read_line(&mut String::new())? > 0, "no turn was given");
        let (start, mut now) = (Instant::now(), Duration::ZERO);
        while now < TURN || received < sent && now < TURN + Duration::from_secs(1) {
            if outgoing.is_empty() && now < TURN && sent - received < WINDOW {
                queue.allocate(&mut outgoing);
                for frame in &mut outgoing {
                    frame.truncate(model.len());
                    frame.copy_from_slice(&model);
                }
                sent += outgoing.len() as u64;
            }
            queue.transmit(&mut outgoing);
            queue.receive(&mut incoming, BURST);
            received += incoming.drain(..).count() as u64;
            now = start.elapsed();
        }
        elapsed += now;
    }
    let summary = Summary {
        sent: MSUS * sent,
        received: MSUS * received,
        lost: MSUS * (sent - received),
        seconds: elapsed.as_secs_f64(),
        rate: (MSUS * received) as f64 / elapsed.as_secs_f64(),
        mean_octets: MSU_OCTETS as f64,
        packets: sent,
        packet_octets: sent * (model.len() - SCTP) as u64,
        ..Summary::default()
    };
    println!("{}", serde_json::to_string(&summary)?);
    Ok(())
}
