//! One end against a script, and two ends against each other.

use std::collections::VecDeque;
use std::time::Duration;

use sigrelay_m2pa::{Condition, Discard, Failure, Link, Timers};
use sigrelay_time::Time;
use sigrelay_wire::m2pa::Status::*;
use sigrelay_wire::m2pa::{Body, Fsn, HEADER, Message, Status};
use sigrelay_wire::mtp3::Accepted;

const NONE: u32 = 0xff_ffff;

struct End {
    link: Link,
    now: Time,
}

impl End {
    fn started() -> Self {
        let mut link = Link::new(Timers::default());
        link.set_connected(true);
        link.set_emergency(Time::ZERO, true);
        link.start(Time::ZERO);
        Self { link, now: Time::ZERO }
    }

    /// It has proved the link against a peer that gives this BSN, and awaits its Ready.
    fn prove(&mut self, bsn: u32) {
        self.status(Alignment, bsn);
        self.status(ProvingEmergency, bsn);
        self.wait(500);
    }

    fn in_service() -> Self {
        let mut end = Self::started();
        end.prove(NONE);
        end.status(Ready, NONE);
        end.statuses();
        end
    }

    fn take(&mut self, bsn: u32, fsn: u32, body: Body<'_>) -> Result<bool, Discard> {
        let message = Message { bsn: Fsn::new(bsn), fsn: Fsn::new(fsn), body }.to_vec();
        self.link.receive(self.now, &message).map(|data| data.is_some())
    }

    fn status(&mut self, status: Status, bsn: u32) {
        assert_eq!(self.take(bsn, NONE, Body::Status(status)), Ok(false));
    }

    fn data(&mut self, bsn: u32, fsn: u32) -> Result<bool, Discard> {
        self.take(bsn, fsn, Body::Data(b"msu"))
    }

    /// Returns its FSN.
    fn send(&mut self) -> u32 {
        assert!(self.link.may_send());
        let mut message = [0; HEADER + 1];
        self.link.number(&mut message);
        self.link.end_turn(self.now, false);
        Message::parse(&message).unwrap().fsn.get()
    }

    fn wait(&mut self, ms: u64) {
        for _ in 0..ms {
            self.now = self.now + Duration::from_millis(1);
            self.link.expire(self.now);
            self.link.end_turn(self.now, false);
        }
    }

    /// Each with its stream and BSN.
    fn statuses(&mut self) -> Vec<(Status, u16, u32)> {
        let all = std::iter::from_fn(|| self.link.next_status());
        all.map(|(stream, message)| match message.body {
            Body::Status(status) => (status, stream, message.bsn.get()),
            Body::Data(_) => panic!(),
        })
        .collect()
    }
}

#[test]
fn proving_that_was_overtaken_by_data_is_not_a_realignment() {
    let mut end = End::started();
    end.prove(NONE);
    assert_eq!(end.data(NONE, 0), Ok(true));
    end.status(ProvingEmergency, NONE);
    end.status(Ready, NONE);
    assert_eq!(end.link.condition(), Condition::InService);
    end.status(ProvingEmergency, NONE);
    assert_eq!(end.link.condition(), Condition::OutOfService(Failure::PeerRealigns));
}

#[test]
fn a_peer_may_leave_out_its_proving_even_during_an_outage() {
    for (status, expected) in [(Ready, Condition::InService), (ProcessorOutage, Condition::Blocked)]
    {
        let mut end = End::started();
        end.status(Alignment, NONE);
        end.status(status, NONE);
        end.wait(2000);
        assert_eq!(end.link.condition(), expected);
    }
}

#[test]
fn the_first_number_follows_the_bsn_of_alignment_unless_that_proves_wrong() {
    assert_eq!(End::in_service().send(), 0);
    let mut end = End::started();
    for first in [1, 0] {
        end.prove(0);
        end.status(Ready, 0);
        assert_eq!((end.send(), end.data(NONE, first)), (first, Ok(true)));
        end.wait(1000);
        assert_eq!(end.link.condition(), Condition::OutOfService(Failure::NotAcknowledged));
        end.link.start(end.now);
    }
}

#[test]
fn a_gap_or_a_repeat_is_discarded_and_an_impossible_bsn_frees_nothing() {
    let mut end = End::in_service();
    (0..3).for_each(|_| _ = end.send());
    assert_eq!(
        [end.data(3, 0), end.data(NONE, 0), end.data(NONE, 2)],
        [Ok(true), Err(Discard::OutOfSequence), Err(Discard::OutOfSequence)]
    );
    assert_eq!(end.link.take_progress().acknowledged, 0);
    assert_eq!((end.data(1, 1), end.link.take_progress().acknowledged), (Ok(true), 2));
    assert_eq!(end.link.acknowledgement().map(|bare| bare.bsn.get()), Some(1));
    assert_eq!(end.link.acknowledgement(), None);
}

#[test]
fn a_status_message_acknowledges() {
    for status in [BusyEnded, Ready] {
        let mut end = End::in_service();
        end.send();
        end.status(status, 0);
        end.wait(3000);
        assert_eq!((end.link.take_progress().acknowledged, end.link.may_send()), (1, true));
    }
}

#[test]
fn t7_rests_during_an_outage_and_for_a_user_that_was_not_reading() {
    let mut end = End::in_service();
    end.send();
    end.wait(900);
    end.link.excuse_peer();
    end.wait(900);
    end.link.set_outage(end.now, true);
    end.wait(5000);
    assert_eq!(end.link.condition(), Condition::Blocked);
}

#[test]
fn a_busy_end_acknowledges_only_at_the_end_of_an_outage() {
    let mut end = End::in_service();
    end.link.set_busy(end.now, true);
    assert_eq!((end.data(NONE, 0), end.link.acknowledgement()), (Ok(true), None));
    end.link.set_outage(end.now, true);
    end.link.set_outage(end.now, false);
    assert_eq!(
        end.statuses(),
        [(Busy, 0, NONE), (ProcessorOutage, 1, NONE), (ProcessorRecovered, 1, 0)]
    );
}

#[test]
fn seven_bits_are_believed_only_while_they_name_one_msu() {
    for (sent, acknowledged) in [(100, 6), (133, 6), (134, 0)] {
        let mut end = End::in_service();
        (0..sent).for_each(|_| _ = end.send());
        end.link.update(Accepted::Basic(5));
        let progress = end.link.take_progress();
        assert_eq!((progress.acknowledged, progress.rewound), (acknowledged, acknowledged > 0));
    }
}

#[test]
fn numbers_wrap_at_24_bits() {
    let (mut one, mut other) = (End::in_service(), End::in_service());
    let (mut message, mut acknowledged) = ([0; HEADER + 1], 0);
    for count in 1..=NONE + 100 {
        one.link.number(&mut message);
        assert!(matches!(other.link.receive(other.now, &message), Ok(Some(_))));
        if count % 1000 == 0 {
            let bare = other.link.acknowledgement().unwrap().to_vec();
            one.link.receive(one.now, &bare).unwrap();
            acknowledged += one.link.take_progress().acknowledged;
        }
    }
    assert_eq!(other.link.last_accepted().get(), 98);
    one.link.update(Accepted::Extended(Fsn::new(90)));
    assert_eq!(acknowledged + one.link.take_progress().acknowledged, NONE + 92);
}

/// An end that sends serial numbers, and keeps them as a worker does.
struct Talker {
    end: End,
    streams: [VecDeque<Vec<u8>>; 2],
    acknowledged: u32,
    next: u32,
    expected: u32,
}

impl Talker {
    fn turn(&mut self, most: u32) {
        let link = &mut self.end.link;
        let progress = link.take_progress();
        self.acknowledged += progress.acknowledged;
        self.next = if progress.rewound { self.acknowledged } else { self.next };
        while let Some((stream, status)) = link.next_status() {
            self.streams[usize::from(stream)].push_back(status.to_vec());
        }
        while self.next < most && link.may_send() {
            let mut message = vec![0; HEADER + 4];
            link.number(&mut message).copy_from_slice(&self.next.to_be_bytes());
            self.streams[1].push_back(message);
            self.next += 1;
        }
        self.streams[1].extend(link.acknowledgement().map(|bare| bare.to_vec()));
        self.end.wait(1);
    }
}

#[test]
fn outages_and_congestion_at_both_ends_lose_and_repeat_nothing() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let new = || Talker {
            end: End::started(),
            streams: Default::default(),
            acknowledged: 0,
            next: 0,
            expected: 0,
        };
        let mut pair = [new(), new()];
        for step in 0..3000 {
            pair.swap(0, 1);
            let [one, other] = &mut pair;
            let (now, calm) = (one.end.now, step > 2500);
            if step > 1100 && random.u8(..30) == 0 || calm {
                one.end.link.set_outage(now, random.u8(..3) == 0 && !calm);
            }
            if random.u8(..30) == 0 || calm {
                one.end.link.set_busy(now, random.u8(..3) == 0 && !calm);
            }
            one.turn(step.min(2500));
            // Each stream is in order, and either may be late.
            for stream in &mut one.streams {
                for message in stream.drain(..if random.u8(..4) == 0 { stream.len() } else { 0 }) {
                    if let Ok(Some(data)) = other.end.link.receive(now, &message) {
                        assert_eq!(data, other.expected.to_be_bytes(), "seed {seed}");
                        other.expected += 1;
                    }
                }
            }
        }
        for one in &pair {
            assert_eq!(
                (one.expected, one.acknowledged),
                (2500, 2500),
                "seed {seed}: {:?}",
                one.end.link.condition()
            );
        }
    }
}

#[test]
fn alignment_is_repeated_until_the_peer_answers() {
    let mut end = End::started();
    end.statuses();
    for _ in 0..5 {
        end.wait(299);
        assert_eq!(end.statuses(), []);
        end.wait(1);
        assert_eq!(end.statuses(), [(Alignment, 0, NONE)]);
    }
    end.prove(NONE);
    assert!(end.statuses().iter().all(|status| status.0 != Alignment));
}

#[test]
fn an_emergency_that_ends_lasts_until_the_next_alignment() {
    let mut end = End::started();
    let proving = |end: &mut End| {
        end.statuses();
        end.wait(200);
        end.statuses()[0].0
    };
    end.status(Alignment, NONE);
    end.status(ProvingNormal, NONE);
    end.link.set_emergency(end.now, false);
    assert_eq!(proving(&mut end), ProvingEmergency);
    end.link.stop();
    end.link.start(end.now);
    end.status(Alignment, NONE);
    assert_eq!(proving(&mut end), ProvingNormal);
}
