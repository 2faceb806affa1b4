//! SNMP, as a subagent of net-snmp's master agent (RFC 2741).

mod agentx;
mod mib;

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use sigrelay_alarms::{Severity, Turn};
use sigrelay_config::Premises;

use crate::{Site, lock};
use agentx::{Message, Oid, Writer};
use mib::View;

const LONGEST: usize = 1 << 20;
/// How long to wait for the master agent's answers.
const PATIENCE: Duration = Duration::from_secs(5);
/// RFC 2741 6.2.16, and RFC 1905's one.
const NOT_WRITABLE: u16 = 17;
const NOT_OPEN: u16 = 257;
const UNSUPPORTED_CONTEXT: u16 = 262;
const PARSE_ERROR: u16 = 266;
const PROCESSING_ERROR: u16 = 268;

struct Session {
    stream: UnixStream,
    id: u32,
    last_packet: u32,
    unread: Vec<u8>,
    /// When the last packet was sent, if it is a notification that the master has yet to answer.
    notified: Option<Instant>,
}

pub(crate) struct Agent {
    socket: PathBuf,
    root: Oid,
    session: Option<Session>,
    /// A snapshot of the objects, which is rebuilt when it is a second old.
    view: Option<(Instant, View)>,
}

fn refused(what: impl ToString) -> io::Error {
    io::Error::other(what.to_string())
}

impl Session {
    /// The error in the answer to the last packet, if this is that answer.
    fn verdict(&self, Message { kind, ids, mut payload, .. }: Message<'_>) -> Option<u16> {
        (kind == agentx::RESPONSE && ids[2] == self.last_packet)
            .then(|| payload.word().and(payload.short()).unwrap_or(PARSE_ERROR))
    }

    fn send(&mut self, kind: u8, payload: Writer) -> io::Result<()> {
        self.last_packet = self.last_packet.wrapping_add(1);
        self.stream.write_all(&payload.finish(kind, [self.id, 0, self.last_packet]))
    }

    /// The next whole message, unless none comes within a moment.
    fn receive(&mut self) -> io::Result<Option<Vec<u8>>> {
        loop {
            if let Some(header) = self.unread.first_chunk() {
                let length = agentx::length(header)
                    .filter(|&length| length <= LONGEST)
                    .ok_or_else(|| refused("this is not AgentX"))?;
                if self.unread.len() >= length {
                    return Ok(Some(self.unread.drain(..length).collect()));
                }
            }
            let mut buffer = [0; 4096];
            match self.stream.read(&mut buffer) {
                Ok(0) => return Err(refused("the master agent has gone")),
                Ok(length) => self.unread.extend(&buffer[..length]),
                Err(error)
                    if matches!(
                        error.kind(),
                        io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                    ) =>
                {
                    return Ok(None);
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Sends a message, and waits until the master has agreed to it.
    fn request(&mut self, kind: u8, payload: Writer) -> io::Result<()> {
        let began = self.send(kind, payload).map(|()| Instant::now())?;
        while began.elapsed() < PATIENCE {
            let whole = self.receive()?.unwrap_or_default();
            let Some(message) = Message::parse(&whole) else { continue };
            let id = message.ids[0];
            match self.verdict(message) {
                None => {}
                Some(0) => {
                    self.id = id;
                    return Ok(());
                }
                Some(263) => {
                    return Err(refused(
                        "another gateway has registered these objects; give each its own master agent or `enterprise`",
                    ));
                }
                Some(error) => {
                    return Err(refused(format!("the master agent refuses, with error {error}")));
                }
            }
        }
        Err(io::ErrorKind::TimedOut.into())
    }

    fn open(agent: &Agent) -> io::Result<Self> {
        let stream = UnixStream::connect(&agent.socket)?;
        stream.set_read_timeout(Some(Duration::from_millis(100)))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let mut session =
            Self { stream, id: 0, last_packet: 0, unread: Vec::new(), notified: None };
        session.request(
            agentx::OPEN,
            Writer::default().word([5, 0, 0, 0]).oid(&agent.root).text("sigrelay"),
        )?;
        session
            .request(agentx::REGISTER, Writer::default().word([0, 127, 0, 0]).oid(&agent.root))?;
        Ok(session)
    }
}

impl Agent {
    pub(crate) fn new(premises: &Premises) -> Option<Self> {
        Some(Self {
            socket: premises.agentx.clone()?,
            root: mib::root(premises.enterprise),
            session: None,
            view: None,
        })
    }

    fn answer(
        &mut self,
        site: &Site,
        Message { kind, ids, has_context, mut payload }: Message<'_>,
    ) -> Vec<u8> {
        self.view.take_if(|(made, _)| made.elapsed() > Duration::from_secs(1));
        let (_, view) =
            self.view.get_or_insert_with(|| (Instant::now(), View::of(site, &self.root)));
        let bindings = match kind {
            _ if has_context => Err(UNSUPPORTED_CONTEXT),
            agentx::GET => payload
                .ranges()
                .map(|all| all.into_iter().map(|range| view.get(range)).collect())
                .ok_or(PARSE_ERROR),
            agentx::GET_NEXT => payload
                .ranges()
                .map(|all| all.iter().map(|range| view.next(range)).collect())
                .ok_or(PARSE_ERROR),
            agentx::GET_BULK => {
                let counts = payload.short().zip(payload.short());
                counts
                    .zip(payload.ranges())
                    .map(|((single, repetitions), all)| view.bulk(all, single.into(), repetitions))
                    .ok_or(PARSE_ERROR)
            }
            agentx::TEST_SET => Err(NOT_WRITABLE),
            _ => Err(PROCESSING_ERROR),
        };
        let error = bindings.as_ref().err().copied().unwrap_or(0);
        let [high, low] = error.to_be_bytes();
        let head =
            Writer::default().word([0; 4]).word([high, low, 0, (error == NOT_WRITABLE).into()]);
        bindings
            .unwrap_or_default()
            .iter()
            .fold(head, Writer::binding)
            .finish(agentx::RESPONSE, ids)
    }

    /// A trap leaves the queue only when the master agent has accepted it, or has rejected the trap
    /// itself.
    fn converse(&mut self, site: &Site, session: &mut Session) -> io::Result<()> {
        let traps = &site.collector().map_err(refused)?.traps;
        let next: Option<Turn> =
            lock(traps).front().filter(|_| session.notified.is_none()).cloned();
        if let Some(turn) = next {
            session.send(
                agentx::NOTIFY,
                mib::notification(&self.root, &turn)
                    .iter()
                    .fold(Writer::default(), Writer::binding),
            )?;
            session.notified = Some(Instant::now());
        }
        let whole = session.receive()?.unwrap_or_default();
        match Message::parse(&whole) {
            Some(Message { kind: agentx::CLOSE, .. }) => {
                return Err(refused("the master agent has closed the session"));
            }
            Some(message @ Message { kind: agentx::RESPONSE, .. }) => {
                match session.verdict(message).filter(|_| session.notified.is_some()) {
                    None => {}
                    Some(NOT_OPEN) => return Err(refused("the master agent has lost the session")),
                    Some(error) => {
                        (session.notified, _) = (None, lock(traps).pop_front());
                        let text = format!("the master agent refuses a trap, with error {error}");
                        self.report(site, (error != 0).then_some(text));
                    }
                }
            }
            Some(Message { kind: agentx::CLEANUP_SET, .. }) | None => {}
            Some(message) => session.stream.write_all(&self.answer(site, message))?,
        }
        if session.notified.is_some_and(|at| at.elapsed() > PATIENCE) {
            Err(io::ErrorKind::TimedOut.into())
        } else {
            Ok(())
        }
    }

    fn report(&self, site: &Site, trouble: Option<String>) {
        let (subject, alarms) = (self.socket.display().to_string(), &site.operator.alarms);
        match trouble {
            Some(text) => alarms.raise("snmp", &subject, Severity::Minor, text),
            None => alarms.clear("snmp", &subject),
        }
    }

    /// Returns whether it has a session.
    pub(crate) fn turn(&mut self, site: &Site, is_last: bool) -> bool {
        if is_last {
            // The master also notices the end of the connection.
            let _ = self.session.take().map(|mut session| {
                session.send(agentx::CLOSE, Writer::default().word([5, 0, 0, 0]))
            });
            return false;
        }
        let known = self.session.take();
        // If a trap is waiting, the session counts as working only once the master agent has
        // accepted it.
        let opened = |_: &Session| {
            if site.collector().is_ok_and(|collector| lock(&collector.traps).is_empty()) {
                self.report(site, None);
            }
        };
        let session = known.map_or_else(|| Session::open(self).inspect(opened), Ok);
        match session.and_then(|mut session| self.converse(site, &mut session).map(|()| session)) {
            Ok(session) => self.session = Some(session),
            Err(error) => self.report(site, Some(error.to_string())),
        }
        self.session.is_some()
    }
}
