//! M3UA messages over one TCP connection that never blocks.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::TcpStream;

use sigrelay_sctp::MAX_MESSAGE;
use sigrelay_wire::m3ua;

/// How much may wait to be written before the connection counts as full.
const BACKLOG: usize = 64 << 10;

pub struct MessageStream {
    socket: TcpStream,
    incoming: Box<[u8]>,
    filled: usize,
    outgoing: Vec<u8>,
    /// Where each message in `outgoing` ends, and how much has been written, since the start.
    ends: VecDeque<u64>,
    written: u64,
}

fn unless_blocked(result: io::Result<usize>) -> io::Result<usize> {
    match result {
        Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
        Err(error)
            if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) =>
        {
            Ok(0)
        }
        other => other,
    }
}

impl MessageStream {
    pub fn new(socket: TcpStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        socket.set_nodelay(true)?;
        Ok(Self {
            socket,
            incoming: vec![0; 2 * MAX_MESSAGE].into(),
            filled: 0,
            outgoing: Vec::new(),
            ends: VecDeque::new(),
            written: 0,
        })
    }

    pub fn socket(&self) -> &TcpStream {
        &self.socket
    }

    /// Reads once, and gives `take` each whole message. Returns whether anything came. A length
    /// that cannot be right is an error, since the next message could never be found.
    pub fn receive(&mut self, mut take: impl FnMut(&[u8])) -> io::Result<bool> {
        let count = unless_blocked(self.socket.read(&mut self.incoming[self.filled..]))?;
        let end = self.filled + count;
        let mut rest = &self.incoming[..end];
        let invalid = |why| io::Error::new(io::ErrorKind::InvalidData, why);
        while let Some(message) = m3ua::next_in_stream(&mut rest, MAX_MESSAGE).map_err(invalid)? {
            take(message);
        }
        self.filled = rest.len();
        self.incoming.copy_within(end - self.filled..end, 0);
        Ok(count > 0)
    }

    pub fn is_full(&self) -> bool {
        self.outgoing.len() >= BACKLOG
    }

    /// How many messages wait to be written.
    pub fn unwritten(&self) -> usize {
        self.ends.len()
    }

    pub fn queue(&mut self, length: usize, write: impl FnOnce(&mut [u8])) {
        let start = self.outgoing.len();
        self.outgoing.resize(start + length, 0);
        write(&mut self.outgoing[start..]);
        self.ends.push_back(self.written + self.outgoing.len() as u64);
    }

    /// Returns whether anything was written.
    pub fn flush(&mut self) -> io::Result<bool> {
        let count = if self.outgoing.is_empty() {
            0
        } else {
            unless_blocked(self.socket.write(&self.outgoing))?
        };
        self.outgoing.drain(..count);
        self.written += count as u64;
        self.ends.drain(..self.ends.partition_point(|&end| end <= self.written));
        Ok(count > 0)
    }
}
