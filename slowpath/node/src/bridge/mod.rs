//! M3UA over TCP. One thread holds the connections, and carries each to its worker over an
//! association inside the process. The workers need no second transport, and SCTP's window passes
//! back-pressure through in both directions.

mod pipe;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use sigrelay_counters::{Counter, Fault};
use sigrelay_io::Port;
use sigrelay_pipeline::Shared;
use sigrelay_sctp::{Association, Config, Event, Tuning};
use sigrelay_signalling::Stranger;
use sigrelay_tables::{Link, LinkId, Tcp, Topology};
use sigrelay_time::{Backoff, RateLimit, Time};
use sigrelay_wire::m3ua;
use socket2::{Domain, Socket, TcpKeepalive, Type};

use crate::idle::LONGEST_SLEEP;
use crate::{Clock, Endpoints, Error, Incoming, MessageStream, Seeds};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a closing connection has to take what is left for it.
const LINGER: Duration = Duration::from_secs(2);
/// Reading stops while this much waits for the worker. One more read always fits the buffer.
const HIGH_WATER: usize = 256 << 10;

/// What the slow path is told, for the links' last errors.
pub(crate) enum Trouble {
    Link(LinkId, String),
    Stranger(Stranger),
}

enum State {
    /// A client tries again at this time.
    Idle {
        until: Time,
    },
    Connecting {
        socket: TcpStream,
        until: Time,
    },
    /// The association is coming up.
    Joining(MessageStream),
    Open(MessageStream),
    /// The connection has ended, and the worker is still to take what came on it.
    Draining {
        next: Option<TcpStream>,
    },
    /// The association has ended, and the connection is still to take what came on it.
    Flushing {
        stream: MessageStream,
        until: Time,
    },
}

struct Connection {
    id: LinkId,
    name: String,
    ends: Tcp,
    connects: bool,
    /// The bridge's end of the association.
    inner: Config,
    state: State,
    backoff: Backoff,
    /// Until the slow path has been told.
    error: Option<String>,
    /// Whether a failure has been logged since the peer last sent anything.
    warned: bool,
}

pub(crate) struct Bridge {
    connections: Vec<Connection>,
    listeners: Vec<TcpListener>,
    endpoints: Endpoints,
    seeds: Seeds,
    /// Since the counters were last brought up to date.
    stranded: usize,
    faults: Vec<Fault>,
    strangers: Vec<Stranger>,
    stranger_reports: RateLimit,
    /// The listeners are not polled until then, after the system had no socket for a new
    /// connection.
    deaf_until: Time,
}

impl Connection {
    fn new(id: LinkId, link: &Link, ends: Tcp) -> Self {
        let Config { local, remote, tuning, .. } = link.sctp.clone();
        let tuning = Tuning { send_buffer: 1 << 20, receive_window: 128 << 10, ..tuning };
        let inner =
            Config { local: remote, remote: local, connect: false, tuning, ..link.sctp.clone() };
        let state = State::Idle { until: Time::ZERO };
        Self {
            id,
            name: link.name.clone(),
            ends,
            connects: link.connect,
            inner,
            state,
            backoff: Backoff::new(tuning.reconnect_max),
            error: None,
            warned: false,
        }
    }

    fn idle(&mut self, now: Time) -> State {
        State::Idle { until: self.backoff.ended(now) }
    }

    fn dial(&self) -> io::Result<TcpStream> {
        let socket = Socket::new(Domain::for_address(self.ends.remote), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&self.ends.local.into())?;
        match socket.connect(&self.ends.remote.into()) {
            Err(error)
                if error.raw_os_error() != Some(rustix::io::Errno::INPROGRESS.raw_os_error()) =>
            {
                Err(error)
            }
            _ => Ok(socket.into()),
        }
    }

    fn fail(&mut self, now: Time, cause: &io::Error) -> State {
        if !std::mem::replace(&mut self.warned, true) {
            tracing::warn!("link {}: cannot connect: {cause}; still trying", self.name);
        }
        self.error = Some(format!("cannot connect: {cause}"));
        self.idle(now)
    }
}

/// The host need not have the address yet.
fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    // This option serves IPv6 too.
    socket.set_freebind_v4(true)?;
    socket.bind(&address.into())?;
    socket.listen(128)?;
    Ok(socket.into())
}

/// TCP has no heartbeat of its own, so without this a dead peer would never be noticed.
fn keep_alive(socket: &TcpStream, tuning: &Tuning) -> io::Result<()> {
    let (socket, second) = (socket2::SockRef::from(socket), Duration::from_secs(1));
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(second).with_interval(second))?;
    socket.set_tcp_user_timeout(Some(tuning.stall_timeout))
}

impl Bridge {
    /// Adds a port to each worker that has a TCP link. `None` if no worker has one.
    pub(crate) fn open(
        topology: &Topology,
        workers: &mut [Vec<Box<dyn Port>>],
    ) -> Result<Option<Self>, Error> {
        let (mut connections, mut listeners, mut ports) =
            (Vec::new(), BTreeMap::new(), BTreeMap::new());
        for (id, link, ends) in
            topology.each_link().filter_map(|(id, link)| Some((id, link, link.tcp?)))
        {
            if !link.connect && !listeners.contains_key(&ends.local) {
                let listener = listen(ends.local)
                    .map_err(|cause| Error::Listen { address: ends.local, cause })?;
                listener.set_nonblocking(true)?;
                listeners.insert(ends.local, listener);
            }
            if let std::collections::btree_map::Entry::Vacant(place) = ports.entry(link.worker) {
                let [theirs, ours] = pipe::pipe(link.sctp.local[0], link.sctp.remote[0])?;
                workers[link.worker].push(theirs);
                place.insert(ours);
            }
            connections.push(Connection::new(id, link, ends));
        }
        let mut seeds = Seeds::from_system()?;
        let configs = connections.iter().map(|connection| connection.inner.clone());
        let endpoints = Endpoints::new(configs, ports.into_values().collect(), &mut seeds);
        let listeners = listeners.into_values().collect();
        Ok((!connections.is_empty()).then_some(Self {
            connections,
            listeners,
            endpoints,
            seeds,
            stranded: 0,
            faults: Vec::new(),
            strangers: Vec::new(),
            stranger_reports: RateLimit::new(10, 20),
            deaf_until: Time::ZERO,
        }))
    }

    pub(crate) fn run(
        mut self,
        clock: Clock,
        shared: &Shared,
        exit: &AtomicBool,
        tell: impl Fn(Trouble),
    ) {
        let counters = shared.counters(shared.topology.workers + 1);
        loop {
            let (now, exiting) = (clock.now(), exit.load(SeqCst));
            let mut worked = self.accept(now) | self.take_from_workers(now);
            for at in 0..self.connections.len() {
                let state =
                    std::mem::replace(&mut self.connections[at].state, State::Idle { until: now });
                let before = std::mem::discriminant(&state);
                self.connections[at].state = self.step(now, at, state, &mut worked);
                worked |= before != std::mem::discriminant(&self.connections[at].state);
                let connection = &mut self.connections[at];
                if let Some(error) = connection.error.take() {
                    tell(Trouble::Link(connection.id, error));
                }
            }
            self.strangers.drain(..).for_each(|stranger| tell(Trouble::Stranger(stranger)));
            worked |= self.endpoints.transmit(now);
            counters
                .add(Counter::Fault(Fault::TcpStranded), std::mem::take(&mut self.stranded) as u64);
            self.faults.drain(..).for_each(|fault| counters.add(Counter::Fault(fault), 1));
            if exiting
                && !self.connections.iter().any(|each| matches!(each.state, State::Flushing { .. }))
            {
                return;
            }
            if !worked {
                self.sleep(now);
            }
        }
    }

    /// A peer that connects again before we have noticed it leave replaces its old connection.
    fn accept(&mut self, now: Time) -> bool {
        let mut accepted = Vec::new();
        for listener in
            self.listeners.iter().take(if now < self.deaf_until { 0 } else { usize::MAX })
        {
            match listener.accept() {
                Ok(connection) => accepted.push(connection),
                Err(cause)
                    if matches!(
                        cause.kind(),
                        ErrorKind::WouldBlock | ErrorKind::ConnectionAborted
                    ) => {}
                Err(cause) => {
                    tracing::error!("cannot accept a TCP connection: {cause}");
                    self.deaf_until = now + LONGEST_SLEEP;
                }
            }
        }
        let worked = !accepted.is_empty();
        for (socket, remote) in accepted {
            let find = |port| {
                let ends = Tcp {
                    local: socket.local_addr().ok()?,
                    remote: SocketAddr::new(remote.ip(), port),
                };
                self.connections.iter().position(|each| !each.connects && each.ends == ends)
            };
            let Some(at) = find(remote.port()).or_else(|| find(0)) else {
                self.faults.push(Fault::UnknownPeer);
                let local = socket.local_addr().ok().filter(|_| self.stranger_reports.allows(now));
                self.strangers.extend(local.map(|local| Stranger {
                    local,
                    remote,
                    over_tcp: true,
                    listed: None,
                }));
                continue;
            };
            let state =
                std::mem::replace(&mut self.connections[at].state, State::Idle { until: now });
            if let State::Open(stream) | State::Flushing { stream, .. } = state {
                self.stranded += stream.unwritten();
            }
            self.connections[at].state = State::Draining { next: Some(socket) };
        }
        worked
    }

    fn take_from_workers(&mut self, now: Time) -> bool {
        self.endpoints.receive(now, |at, incoming| {
            let state = &mut self.connections[at].state;
            match (incoming, std::mem::replace(state, State::Draining { next: None })) {
                (
                    Incoming::Message(message),
                    State::Open(mut stream) | State::Joining(mut stream),
                ) => {
                    stream.queue(message.payload.len(), |out| out.copy_from_slice(message.payload));
                    *state = State::Open(stream);
                }
                (Incoming::Event(Event::Up), State::Joining(stream)) => {
                    *state = State::Open(stream)
                }
                (
                    Incoming::Event(Event::Down(_) | Event::NotEstablished(_)),
                    State::Open(stream) | State::Joining(stream),
                ) => {
                    *state = State::Flushing { stream, until: now + LINGER };
                }
                (incoming, unchanged) => {
                    self.stranded += usize::from(!matches!(incoming, Incoming::Event(_)));
                    *state = unchanged;
                }
            }
        })
    }

    fn join(&mut self, now: Time, at: usize, socket: TcpStream) -> State {
        let connection = &mut self.connections[at];
        match keep_alive(&socket, &connection.inner.tuning)
            .and_then(|()| MessageStream::new(socket))
        {
            Ok(stream) => {
                let config = Config { connect: true, ..connection.inner.clone() };
                *self.endpoints.get(at).0 = Association::new(config, self.seeds.fresh());
                connection.backoff.connected(now);
                State::Joining(stream)
            }
            Err(cause) => connection.fail(now, &cause),
        }
    }

    fn step(&mut self, now: Time, at: usize, state: State, worked: &mut bool) -> State {
        let (connection, (association, network, _)) =
            (&mut self.connections[at], self.endpoints.get(at));
        match state {
            State::Idle { until } if connection.connects && now >= until => match connection.dial()
            {
                Ok(socket) => State::Connecting { socket, until: now + CONNECT_TIMEOUT },
                Err(cause) => connection.fail(now, &cause),
            },
            State::Connecting { socket, .. } if socket.peer_addr().is_ok() => {
                self.join(now, at, socket)
            }
            State::Connecting { socket, until } => match socket.take_error() {
                Ok(None) if now < until => State::Connecting { socket, until },
                Ok(None) => connection.fail(now, &ErrorKind::TimedOut.into()),
                Ok(Some(cause)) | Err(cause) => connection.fail(now, &cause),
            },
            State::Open(mut stream) => {
                let (reads, mut refused) = (association.queued() < HIGH_WATER, 0);
                // All messages go on one stream, to keep the total order that TCP gives.
                let pass_on = |message: &[u8]| {
                    refused += usize::from(association.send(0, m3ua::PPID, message).is_err())
                };
                let came = if reads { stream.receive(pass_on) } else { Ok(false) };
                self.stranded += refused;
                connection.warned &= !matches!(came, Ok(true));
                match came.and_then(|came| Ok(stream.flush()? | came)) {
                    Ok(moved) => {
                        *worked |= moved;
                        association.pause(stream.is_full());
                        State::Open(stream)
                    }
                    Err(cause) => {
                        tracing::warn!("link {}: TCP connection ended: {cause}", connection.name);
                        connection.error = Some(format!("TCP connection ended: {cause}"));
                        self.faults.extend(
                            (cause.kind() == ErrorKind::InvalidData)
                                .then_some(Fault::BadManagement),
                        );
                        self.stranded += stream.unwritten();
                        State::Draining { next: None }
                    }
                }
            }
            State::Draining { next }
                if association.is_established() && association.queued() > 0 =>
            {
                association.pause(true);
                State::Draining { next }
            }
            State::Draining { next } if !association.is_closed() || association.has_news() => {
                association.abort(now, network);
                *worked = true;
                State::Draining { next }
            }
            State::Draining { next: Some(socket) } => self.join(now, at, socket),
            State::Draining { next: None } => {
                association.abort(now, network);
                connection.idle(now)
            }
            State::Flushing { mut stream, until } => {
                association.abort(now, network);
                // Closing with anything unread would reset the connection, and lose what the
                // kernel has yet to send. So we close our half, and wait for the peer's.
                let open = stream.flush().and_then(|_| stream.receive(|_| self.stranded += 1));
                if open.is_ok() && now < until {
                    if stream.unwritten() == 0 {
                        // It fails if it has been done already.
                        let _ = stream.socket().shutdown(Shutdown::Write);
                    }
                    return State::Flushing { stream, until };
                }
                self.stranded += stream.unwritten();
                connection.idle(now)
            }
            waiting @ (State::Idle { .. } | State::Joining(_)) => waiting,
        }
    }

    fn sleep(&self, now: Time) {
        let pipes = self.endpoints.ports().iter().filter_map(|port| port.descriptor());
        let mut waits: Vec<_> =
            pipes.map(|pipe| PollFd::from_borrowed_fd(pipe, PollFlags::IN)).collect();
        let listening = self.listeners.iter().filter(|_| now >= self.deaf_until);
        waits.extend(listening.map(|listener| PollFd::new(listener, PollFlags::IN)));
        let mut deadline = self.endpoints.deadline().min(now + LONGEST_SLEEP);
        for (connection, association) in self.connections.iter().zip(self.endpoints.associations())
        {
            let (socket, flags) = match &connection.state {
                State::Idle { until } if connection.connects => {
                    deadline = deadline.min(*until);
                    continue;
                }
                State::Connecting { socket, .. } => (socket, PollFlags::OUT),
                State::Open(stream) | State::Flushing { stream, .. } => {
                    let mut flags = PollFlags::empty();
                    flags.set(PollFlags::IN, association.queued() < HIGH_WATER);
                    flags.set(PollFlags::OUT, stream.unwritten() > 0);
                    (stream.socket(), flags)
                }
                _ => continue,
            };
            waits.push(PollFd::new(socket, flags));
        }
        // An interrupted sleep only ends early, so the error is ignored.
        let _ = poll(&mut waits, Some(&Timespec::try_from(deadline - now).unwrap_or_default()));
    }
}
