//! Two ports joined back to back, for packets between two threads.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rustix::event::{EventfdFlags, eventfd};
use sigrelay_io::{Burst, Content, Envelope, LARGEST_MTU, Losses, Port};
use sigrelay_ring::{Receiver, Sender, ring};

/// `rung` spares the reader a system call on each turn in which nothing has come.
struct Signal {
    event: OwnedFd,
    rung: AtomicBool,
}

struct PipePort {
    envelope: Envelope,
    outgoing: (Sender<()>, Arc<Signal>),
    incoming: (Receiver<()>, Arc<Signal>),
    buffer: Vec<u8>,
    losses: Losses,
}

/// The port at each of two addresses.
pub(super) fn pipe(one: IpAddr, other: IpAddr) -> io::Result<[Box<dyn Port>; 2]> {
    let direction = || -> io::Result<_> {
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let (signal, (sender, receiver)) =
            (Arc::new(Signal { event, rung: false.into() }), ring(16_384, 4 << 20));
        Ok(((sender, signal.clone()), (receiver, signal)))
    };
    let port = |local, remote, outgoing, incoming| -> Box<dyn Port> {
        let (envelope, buffer) = (Envelope { local, remote, udp_port: 0 }, vec![0; LARGEST_MTU]);
        Box::new(PipePort { envelope, outgoing, incoming, buffer, losses: Losses::default() })
    };
    let (there, back) = (direction()?, direction()?);
    Ok([port(one, other, there.0, back.1), port(other, one, back.0, there.1)])
}

impl Port for PipePort {
    fn serves(&self, local: IpAddr) -> bool {
        self.envelope.local == local
    }

    fn receive(&mut self, _now: Duration, burst: &mut Burst) {
        let (packets, signal) = &mut self.incoming;
        if signal.rung.load(SeqCst) && signal.rung.swap(false, SeqCst) {
            // An earlier read may already have cleared this notification.
            let _ = rustix::io::read(&signal.event, &mut [0; 8]);
        }
        burst.clear();
        for ((), bytes) in packets.batch_of(Burst::PACKETS) {
            burst.push(self.envelope, Content::Sctp { checked: true }, bytes);
        }
    }

    fn prepare(&mut self, _to: &Envelope) -> (&mut [u8], bool) {
        (&mut self.buffer, false)
    }

    fn commit(&mut self, _to: &Envelope, length: usize) {
        self.losses.unsent += u64::from(!self.outgoing.0.push((), &self.buffer[..length]));
    }

    fn flush(&mut self) -> bool {
        let (packets, signal) = &mut self.outgoing;
        if packets.flush() {
            // Set before the write, for a reader that wakes at once; and after it, for one that
            // checked too early.
            signal.rung.store(true, SeqCst);
            // It can fail only by being full, and then it is readable anyway.
            let _ = rustix::io::write(&signal.event, &1u64.to_ne_bytes());
            signal.rung.store(true, SeqCst);
        }
        false
    }

    fn take_losses(&mut self) -> Losses {
        std::mem::take(&mut self.losses)
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.incoming.1.event.as_fd())
    }
}
