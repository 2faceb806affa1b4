//! One M2PA link of a signalling end point. It keeps no MSUs, so it cannot change over.

use sigrelay_m2pa::{Condition, Discard, Link, Timers};
use sigrelay_time::Time;
use sigrelay_wire::m2pa::{self, DATA_STREAM};
use sigrelay_wire::mtp3::{
    Accepted, Inhibit, JAPAN_PATTERN, LinkSignal, Msu, PointCode, Signal, Variant,
};

use super::{News, SILENCE, Session};
use crate::source::{Outgoing, Source};
use crate::{Peer, Peers, Transport};

/// Who is at each end, and how they write.
#[derive(Clone, Copy)]
struct Ends {
    peer: Peer,
    slc: u8,
    node: PointCode,
    variant: Variant,
    indicator: u8,
}

pub struct M2pa {
    link: Link,
    ends: Ends,
    connected: bool,
    /// Whether its link test has been sent, and answered.
    test: Option<bool>,
    /// Whether the node's TRA has come, on this link or another of its linkset.
    allowed: bool,
    answers: Vec<Signal>,
}

impl M2pa {
    /// The peers that share a point code are one linkset, and take their codes in order.
    pub(crate) fn all(given: &Peers, node: PointCode) -> Vec<Self> {
        let peers: Vec<Peer> = given.all().copied().collect();
        let new = |(at, &peer): (usize, &Peer)| {
            let fellows =
                peers[..at].iter().filter(|other| other.point_code == peer.point_code).count();
            let (slc, mut link) =
                (peer.slc.unwrap_or(fellows as u8 & 15), Link::new(Timers::default()));
            link.set_emergency(Time::ZERO, true);
            let ends = Ends { peer, slc, node, variant: given.variant, indicator: given.indicator };
            let allowed = !Signal::RestartAllowed.exists_in(given.variant);
            Self { link, ends, connected: false, test: None, allowed, answers: Vec::new() }
        };
        peers.iter().enumerate().map(new).collect()
    }

    #[cold]
    fn manage<'m>(&mut self, msu: &Msu<'_>, mut news: impl FnMut(News<'m>)) {
        for signal in Signal::parse(self.ends.variant, msu).unwrap_or_default() {
            let (slc, answer) = match signal {
                Signal::Transfer(reach, codes) => {
                    news(News::Route(reach, codes));
                    continue;
                }
                Signal::Controlled(..) => {
                    news(News::Congested);
                    continue;
                }
                Signal::RestartAllowed => {
                    news(News::Restarted);
                    continue;
                }
                Signal::Link(_, LinkSignal::TestAck(_)) => {
                    self.test = Some(true);
                    let tra = Some(Signal::RestartAllowed);
                    self.answers.extend(tra.filter(|tra| tra.exists_in(self.ends.variant)));
                    continue;
                }
                Signal::Link(slc, LinkSignal::Test(pattern)) => (slc, LinkSignal::TestAck(pattern)),
                Signal::Link(slc, LinkSignal::ChangebackDeclaration(code)) => {
                    (slc, LinkSignal::ChangebackAck(code))
                }
                Signal::Link(slc, LinkSignal::ChangeoverOrder(_)) => {
                    (slc, LinkSignal::ChangeoverAck(Accepted::Unknown))
                }
                Signal::Link(slc, LinkSignal::Inhibit(Inhibit::Request)) => {
                    (slc, LinkSignal::Inhibit(Inhibit::Denied))
                }
                _ => continue,
            };
            self.answers.push(Signal::Link(slc, answer));
        }
    }
}

impl Session for M2pa {
    const IS_EAGER: bool = true;

    fn set_connected(&mut self, _now: Time, connected: bool) {
        self.connected = connected;
        self.link.set_connected(connected);
    }

    #[inline]
    fn take<'m>(&mut self, now: Time, message: &'m [u8], mut news: impl FnMut(News<'m>)) {
        match self
            .link
            .receive(now, message)
            .map(|data| data.map(|data| m2pa::read_msu(self.ends.variant, data)))
        {
            Ok(Some(Ok(msu))) if msu.label.si.is_mtp() => self.manage(&msu, news),
            Ok(Some(Ok(msu))) => news(News::Msu(msu)),
            Ok(None) | Err(Discard::NotInService) => {}
            _ => news(News::Corrupt),
        }
    }

    #[inline]
    fn run(&mut self, now: Time, at: usize, transport: &mut impl Transport) {
        let Self { link, ends: Ends { peer, slc, node, variant, indicator }, .. } = self;
        if now >= link.deadline() {
            link.expire(now);
        }
        match link.condition() {
            Condition::OutOfService(_) if self.connected => {
                link.start(now);
                self.test = None;
            }
            Condition::InService if self.test.is_none() => {
                self.answers.push(Signal::Link(*slc, LinkSignal::Test(JAPAN_PATTERN.into())));
                self.test = Some(false);
            }
            _ => {}
        }
        let send = |transport: &mut _, stream, message: m2pa::Message<'_>| {
            Transport::send(transport, at, stream, m2pa::PPID, message.length(), |out| {
                message.emit(out)
            });
        };
        while let Some((stream, status)) = link.next_status() {
            send(transport, stream, status);
        }
        while !self.answers.is_empty() && link.may_send() {
            let (label, data) =
                self.answers.remove(0).emit(*variant, *indicator, peer.point_code, *node);
            let data = m2pa::data(*variant, &Msu { label, data: &data });
            let write = |out: &mut [u8]| link.number(out).copy_from_slice(&data);
            transport.send(at, DATA_STREAM, m2pa::PPID, m2pa::HEADER + data.len(), write);
        }
        link.end_turn(now, false);
        if let Some(acknowledgement) = link.acknowledgement() {
            send(transport, DATA_STREAM, acknowledgement);
        }
        link.take_progress();
    }

    fn is_ready(&self) -> bool {
        self.allowed && self.test == Some(true) && self.link.may_send()
    }

    fn allow(&mut self, point_code: PointCode) {
        self.allowed |= self.ends.peer.point_code == point_code;
    }

    #[inline(always)]
    fn send(
        &mut self,
        msu: &Outgoing,
        source: &(impl Source + ?Sized),
        transport: &mut impl Transport,
    ) -> bool {
        let variant = self.ends.variant;
        let write = |out: &mut [u8]| {
            source.write(msu, m2pa::write_label(variant, &msu.label, self.link.number(out)))
        };
        let length = m2pa::HEADER + m2pa::data_length(variant, msu.length);
        transport.send(msu.sender, DATA_STREAM, m2pa::PPID, length, write)
    }

    fn obstacle(&self) -> String {
        let why = match (self.connected, self.test) {
            (false, _) => SILENCE,
            (_, None) => {
                ": it does not align\n  help: check that the node's link is an active M2PA link"
            }
            (_, Some(false)) => {
                ": its link test is not answered\n  help: check --m2pa, --ni, and the link's pc= and slc="
            }
            (_, Some(true)) => {
                ": the node has sent no TRA\n  help: its MTP may still be restarting; raise --timeout"
            }
        };
        format!("the link on port {} is not available{why}", self.ends.peer.port)
    }
}
