//! An ASP.

use std::hint::cold_path;

use sigrelay_signalling::{Asp, Membership, Standing};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{self, Builder, Context, Data, Kind, Message, tag};
use sigrelay_wire::mtp3::Reach;

use super::{News, SILENCE, Session};
use crate::source::{Outgoing, Source};
use crate::{Peer, Peers, Transport};

pub struct M3ua {
    asp: Asp,
    peer: Peer,
    answers: Vec<Builder>,
    /// The last error from the node.
    error: Option<u32>,
}

impl M3ua {
    pub(crate) fn all(peers: &Peers) -> Vec<Self> {
        peers.all().copied().map(Self::new).collect()
    }

    fn new(peer: Peer) -> Self {
        let membership =
            Membership { routing_context: peer.routing_context, ..Membership::default() };
        Self { asp: Asp::new(None, [membership]), peer, answers: Vec::new(), error: None }
    }
}

impl Session for M3ua {
    const IS_EAGER: bool = false;

    fn set_connected(&mut self, now: Time, connected: bool) {
        if connected { self.asp.start(now) } else { self.asp.stop() }
    }

    #[inline(always)]
    fn take<'m>(&mut self, now: Time, bytes: &'m [u8], mut news: impl FnMut(News<'m>)) {
        if Kind::claimed(bytes) == Some(Kind::Data) {
            let wanted = self.peer.network_appearance;
            return news(match Data::parse(bytes) {
                Ok(data) if wanted.is_none() || data.context.appearance == wanted => {
                    News::Msu(data.msu)
                }
                _ => News::Corrupt,
            });
        }
        cold_path();
        let Ok(message) = Message::parse(bytes) else { return };
        match message.kind {
            Kind::Beat => self.answers.push(Builder::new(Kind::BeatAck).raw(message.body)),
            Kind::Error => self.error = message.number(tag::ERROR_CODE),
            Kind::Duna | Kind::Dava | Kind::Drst => {
                let reach =
                    if message.kind == Kind::Duna { Reach::Prohibited } else { Reach::Allowed };
                message.affected().for_each(|codes| news(News::Route(reach, codes)));
            }
            Kind::Scon if message.number(tag::CONGESTION) != Some(0) => news(News::Congested),
            // What an ASP has no use for needs no answer from a generator.
            _ => drop(self.asp.take(now, &message, &mut self.answers)),
        }
    }

    #[inline]
    fn run(&mut self, now: Time, at: usize, transport: &mut impl Transport) {
        self.asp.expire(now, &mut self.answers);
        while !self.answers.is_empty() {
            let message = self.answers.remove(0).finish();
            transport.send(at, 0, m3ua::PPID, message.len(), |out| out.copy_from_slice(&message));
        }
    }

    fn is_ready(&self) -> bool {
        self.asp.standings().all(|(standing, _)| standing == Standing::Active)
    }

    #[inline(always)]
    fn send(
        &mut self,
        msu: &Outgoing,
        source: &(impl Source + ?Sized),
        transport: &mut impl Transport,
    ) -> bool {
        let (context, length) = (
            Context {
                routing_context: self.peer.routing_context,
                appearance: self.peer.network_appearance,
                correlation: None,
            },
            msu.length,
        );
        let stream = 1 + u16::from(msu.label.sls.0);
        transport.send(
            msu.sender,
            stream,
            m3ua::PPID,
            context.message_length(length),
            #[inline(always)]
            move |out| source.write(msu, context.emit(&msu.label, length, out)),
        )
    }

    fn obstacle(&self) -> String {
        let why = match self.error {
            Some(code) => format!(
                ": the node answers with M3UA error {code:#04x}\n  help: check its routing context"
            ),
            None => SILENCE.into(),
        };
        format!("the ASP on port {} is not active{why}", self.peer.port)
    }
}
