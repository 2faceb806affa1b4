//! Two associations, with the input as the network between them: it loses, holds back, damages and
//! invents packets, and moves the clock. While it only loses and delays, every message must arrive
//! in order.
#![no_main]

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use sigrelay_sctp::{
    Association, Config, Event, MAX_MESSAGE, Message, Network, Receipt, Route, Tuning,
};
use sigrelay_time::Time;

#[derive(Default)]
struct Wire(VecDeque<(Route, Vec<u8>)>);

impl Network for Wire {
    fn send(&mut self, route: &Route, write: impl FnOnce(&mut [u8]) -> usize) {
        let mut packet = vec![0; 680];
        let length = write(&mut packet);
        packet.truncate(length);
        self.0.push_back((Route { local: route.remote, remote: route.local, udp_port: 0 }, packet));
    }
}

struct End {
    association: Association,
    out: Wire,
    /// The next number to send and to receive on each stream.
    sent: [u8; 4],
    expected: [u8; 4],
}

fn end(own: u8, connect: bool) -> End {
    let addresses = |end| vec![IpAddr::from([198, 51, 100, end]), IpAddr::from([203, 0, 113, end])];
    let config = Config {
        local: addresses(own),
        local_port: own.into(),
        remote: addresses(3 - own),
        remote_port: connect.then_some((3 - own).into()),
        udp_port: None,
        connect,
        mtu: 700,
        tuning: Tuning {
            send_buffer: 16_384,
            receive_window: 4096,
            streams: 4,
            ..Tuning::default()
        },
    };
    End {
        association: Association::new(config, [own; 32]),
        out: Wire::default(),
        sent: [0; 4],
        expected: [0; 4],
    }
}

fn check(expected: &mut [u8; 4], honest: bool, message: Message<'_>) {
    if honest {
        let next = &mut expected[usize::from(message.stream)];
        assert!(!message.payload.is_empty() && message.payload.iter().all(|octet| octet == next));
        *next = next.wrapping_add(1);
    }
}

impl End {
    fn take_news(&mut self, honest: &mut bool, scratch: &mut [u8]) {
        while let Some(message) = self.association.next_released(scratch) {
            check(&mut self.expected, *honest, message);
        }
        while let Some(event) = self.association.next_event() {
            *honest &= !matches!(event, Event::Down(_));
            while self.association.next_leftover(scratch).is_some() {}
        }
        let progress = self.association.progress();
        assert!(progress.settled() <= progress.queued);
    }
}

fn run(input: &mut Unstructured<'_>) -> Result<()> {
    let (mut ends, mut scratch) =
        ([end(1, true), end(2, input.arbitrary()?)], vec![0; MAX_MESSAGE]);
    let (mut now, mut honest) = (Time(1), true);
    while !input.is_empty() {
        let step: u8 = input.arbitrary()?;
        let [first, second] = &mut ends;
        let (near, far) = if step & 1 == 0 { (first, second) } else { (second, first) };
        match step >> 1 & 15 {
            0..=7 => {
                let Some((route, mut packet)) = far.out.0.pop_front() else { continue };
                if step >> 5 == 7 {
                    let keep = input.int_in_range(4..=packet.len())?;
                    packet.truncate(keep.max(if step & 2 == 0 { 12 } else { 4 }));
                    packet.extend_from_slice(input.arbitrary()?);
                    honest = false;
                } else if step >> 5 == 6 {
                    let at = input.choose_index(packet.len())?;
                    packet[at] ^= input.arbitrary::<u8>()?;
                    honest = false;
                } else if step >> 5 == 5 {
                    far.out.0.push_back((route, packet.clone()));
                }
                for round in 0.. {
                    let deliver = |message| check(&mut near.expected, honest, message);
                    let receipt =
                        near.association.receive(now, &mut near.out, &route, &packet, deliver);
                    near.take_news(&mut honest, &mut scratch);
                    if receipt != Ok(Receipt::Again) {
                        break;
                    }
                    assert_eq!(round, 0);
                }
            }
            8 => drop(far.out.0.pop_front()),
            9 if !far.out.0.is_empty() => far.out.0.rotate_left(1),
            10 | 11 => {
                let (stream, length) = (usize::from(step >> 6), input.int_in_range(1..=3000)?);
                let queued =
                    near.association.send(stream as u16, 3, &vec![near.sent[stream]; length]);
                near.sent[stream] = near.sent[stream].wrapping_add(queued.is_ok().into());
            }
            12 => near.association.pause(step >> 7 == 1),
            13 if step >> 5 == 7 => near.association.shut_down(now, &mut near.out),
            13 if step >> 5 == 6 => near.association.restart(now, &mut near.out),
            13 => {
                if let Some((route, packet)) = near.out.0.front() {
                    near.association.on_packet_too_big(
                        now,
                        route.local,
                        packet,
                        input.arbitrary::<u16>()?.into(),
                    );
                }
            }
            _ => now = now + Duration::from_millis(5 << (2 * (step >> 5))),
        }
        near.association.expire(now, &mut near.out);
        near.take_news(&mut honest, &mut scratch);
        near.association.transmit(now, &mut near.out);
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // The input's end is the run's.
    let _ = run(&mut Unstructured::new(bytes));
});
