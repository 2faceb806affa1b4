//! M3UA over TCP, as OsmoSTP offers it.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use sigrelay_io::Port;
use sigrelay_node::MessageStream;
use sigrelay_time::Time;
use socket2::{Domain, Socket, Type};

use super::{Heard, Transport};
use crate::Peers;

pub(crate) struct Tcp {
    /// `None` once a connection has ended.
    streams: Vec<Option<MessageStream>>,
    announced: bool,
}

impl Tcp {
    pub(crate) fn connect(
        peers: &Peers,
        local: IpAddr,
        node: SocketAddr,
        patience: Duration,
    ) -> anyhow::Result<Self> {
        let connect = |port, node: SocketAddr| {
            let socket = Socket::new(Domain::for_address(node), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            // Closing with a reset leaves the fixed port free for the next run.
            socket.set_linger(Some(Duration::ZERO))?;
            socket.bind(&SocketAddr::new(local, port).into())?;
            socket.connect_timeout(&node.into(), patience)?;
            MessageStream::new(socket.into())
        };
        let streams = peers.all().map(|peer| {
            let node = peer.node.unwrap_or(node);
            connect(peer.port, node)
                .map(Some)
                .with_context(|| format!("cannot connect from port {} to {node}", peer.port))
        });
        Ok(Self { streams: streams.collect::<Result<_, _>>()?, announced: false })
    }
}

impl Transport for Tcp {
    fn receive(&mut self, _now: Time, mut take: impl FnMut(usize, Heard<'_>)) -> bool {
        if !std::mem::replace(&mut self.announced, true) {
            (0..self.streams.len()).for_each(|at| take(at, Heard::Up));
        }
        let mut worked = false;
        for (at, place) in self.streams.iter_mut().enumerate() {
            match place
                .as_mut()
                .map(|stream| stream.receive(|message| take(at, Heard::Message(message))))
            {
                Some(Ok(came)) => worked |= came,
                Some(Err(_)) => {
                    *place = None;
                    take(at, Heard::Down);
                }
                None => {}
            }
        }
        worked
    }

    fn send(
        &mut self,
        at: usize,
        _stream: u16,
        _ppid: u32,
        length: usize,
        write: impl FnOnce(&mut [u8]),
    ) -> bool {
        let stream = self.streams[at].as_mut().filter(|stream| !stream.is_full());
        stream.map(|stream| stream.queue(length, write)).is_some()
    }

    /// A connection that has failed is noticed by the next read.
    fn transmit(&mut self, _now: Time) -> bool {
        self.streams
            .iter_mut()
            .flatten()
            .fold(false, |worked, stream| stream.flush().unwrap_or(false) | worked)
    }

    fn close(&mut self, _now: Time) {
        self.streams.fill_with(|| None);
    }

    fn is_closed(&self) -> bool {
        self.streams.iter().all(Option::is_none)
    }

    fn deadline(&self) -> Time {
        Time::NEVER
    }

    fn ports(&self) -> Option<&[Box<dyn Port>]> {
        None
    }

    fn packets(&self) -> (u64, u64) {
        (0, 0)
    }
}
