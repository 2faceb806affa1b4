//! Shares the subscribers' locations with other gateways, through Redis.
//!
//! A hash has every subscriber's last sighting, for a gateway that joins. A stream carries each
//! change, and the dialogues that ended at a gateway which had not seen them begin. A gateway that
//! reads a sighting older than its own writes its own again. All gateways therefore converge, and
//! an empty server is refilled.

use std::cmp::Ordering;
use std::sync::Arc;
use std::time::Duration;

use redis::{Client, Connection, RedisResult, cmd};
use sigrelay_alarms::{Alarms, Severity};
use sigrelay_pipeline::Shared;
use sigrelay_tables::{Roaming, Sighting};
use sigrelay_time::Time;

use crate::Error;

const PATIENCE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(1);
/// Sightings in one request.
const BATCH: usize = 2000;
/// The stream keeps at least this many entries.
const KEPT: usize = 2000;

type Entry = (String, Vec<Vec<u8>>);

struct Session {
    connection: Connection,
    /// The last entry of the stream that has been read.
    position: String,
    /// While the hash is being scanned: the cursor, and which slots of our table the hash has had.
    scan: Option<(u64, Vec<bool>)>,
}

pub(crate) struct Mirror {
    client: Client,
    /// The Redis keys of the hash and of the stream.
    keys: [String; 2],
    session: Option<Session>,
    next_attempt: Time,
    cursor: usize,
    shared: Arc<Shared>,
    alarms: Arc<Alarms>,
}

/// Merges a sighting into the table, and returns its slot there.
fn merge(Roaming { subscribers, .. }: &Roaming, bytes: &[u8]) -> Option<usize> {
    let (place, order) = subscribers.merge(&Sighting::from_bytes(bytes)?);
    match order {
        Ordering::Greater => subscribers.unsaved.mark(place),
        Ordering::Less => subscribers.unshared.mark(place),
        Ordering::Equal => {}
    }
    Some(place)
}

impl Mirror {
    pub(crate) fn new(
        url: &str,
        prefix: &str,
        shared: Arc<Shared>,
        alarms: Arc<Alarms>,
    ) -> Result<Self, Error> {
        let (client, keys) = (
            Client::open(url).map_err(Error::Redis)?,
            ["subscribers", "changes"].map(|name| format!("{prefix}:1:{name}")),
        );
        Ok(Self {
            client,
            keys,
            session: None,
            next_attempt: Time::ZERO,
            cursor: 0,
            shared,
            alarms,
        })
    }

    fn connect(&self, roaming: &Roaming) -> RedisResult<Session> {
        let mut connection = self.client.get_connection_with_timeout(PATIENCE)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        connection.set_write_timeout(Some(PATIENCE))?;
        let last: Vec<Entry> = cmd("XREVRANGE")
            .arg(&self.keys[1])
            .arg(&["+", "-", "COUNT", "1"])
            .query(&mut connection)?;
        let position = last.into_iter().next().map_or("0-0".into(), |(id, _)| id);
        Ok(Session {
            connection,
            position,
            scan: Some((0, vec![false; roaming.subscribers.places()])),
        })
    }

    /// Returns whether more may be waiting.
    fn send(&mut self, roaming: &Roaming, session: &mut Session) -> RedisResult<bool> {
        let places = roaming.subscribers.unshared.take(&mut self.cursor, BATCH);
        let sightings =
            Vec::from_iter(places.iter().filter_map(|&place| roaming.subscribers.at(place)));
        let strays = Vec::from_iter(
            std::iter::from_fn(|| roaming.updates.strays.pop()).take(BATCH).map(u64::to_le_bytes),
        );
        let (mut request, all) =
            (redis::pipe(), Vec::from_iter(sightings.iter().map(Sighting::to_bytes)));
        if !sightings.is_empty() {
            request.cmd("HSET").arg(&self.keys[0]);
            sightings.iter().zip(&all).for_each(|(sighting, bytes)| {
                _ = request.arg(sighting.imsi.to_string()).arg(&bytes[..])
            });
        }
        if !sightings.is_empty() || !strays.is_empty() {
            request.cmd("XADD").arg(&self.keys[1]).arg(&["MAXLEN", "~"]).arg(KEPT).arg("*");
            request
                .arg("sightings")
                .arg(all.as_flattened())
                .arg("dialogues")
                .arg(strays.as_flattened());
            request.exec(&mut session.connection)?;
        }
        Ok(places.len().max(strays.len()) >= BATCH)
    }

    fn receive(&self, roaming: &Roaming, session: &mut Session, now: Time) -> RedisResult<()> {
        let start = format!("({}", session.position);
        let entries: Vec<Entry> =
            cmd("XRANGE").arg(&self.keys[1]).arg(start).arg("+").query(&mut session.connection)?;
        // Entries may have been trimmed from the stream before we read them.
        if entries.len() >= KEPT {
            session.scan = Some((0, vec![false; roaming.subscribers.places()]));
        }
        let seconds = self.shared.memory.seconds(now);
        for (id, fields) in entries {
            session.position = id;
            let [_, sightings, _, dialogues, ..] = &fields[..] else { continue };
            sightings.chunks(Sighting::LENGTH).for_each(|bytes| _ = merge(roaming, bytes));
            for stray in dialogues.as_chunks().0.iter().copied().map(u64::from_le_bytes) {
                let update = roaming.updates.end(stray & !1, seconds).filter(|_| stray & 1 == 1);
                if let Some((update, operators)) =
                    update.zip(self.shared.policies.get().screen.settings.operators.as_deref())
                {
                    roaming.register(update, operators, seconds);
                }
            }
        }
        Ok(())
    }

    fn continue_scan(&self, roaming: &Roaming, session: &mut Session) -> RedisResult<()> {
        let Some((cursor, named)) = &mut session.scan else { return Ok(()) };
        let pairs: Vec<Vec<u8>>;
        (*cursor, pairs) = cmd("HSCAN")
            .arg(&self.keys[0])
            .arg(*cursor)
            .arg("COUNT")
            .arg(BATCH)
            .query(&mut session.connection)?;
        pairs
            .iter()
            .skip(1)
            .step_by(2)
            .filter_map(|bytes| merge(roaming, bytes))
            .for_each(|place| named[place] = true);
        if *cursor == 0 {
            let lacking = (0..named.len())
                .filter(|&place| !named[place] && roaming.subscribers.at(place).is_some());
            lacking.for_each(|place| roaming.subscribers.unshared.mark(place));
            session.scan = None;
        }
        Ok(())
    }

    fn exchange(&mut self, roaming: &Roaming, now: Time) -> RedisResult<bool> {
        let mut session = self.session.take().map_or_else(|| self.connect(roaming), Ok)?;
        self.continue_scan(roaming, &mut session)?;
        self.receive(roaming, &mut session, now)?;
        let is_behind = self.send(roaming, &mut session)? || session.scan.is_some();
        self.session = Some(session);
        Ok(is_behind)
    }

    /// Returns whether it has more to do at once.
    pub(crate) fn poll(&mut self, now: Time) -> bool {
        let shared = self.shared.clone();
        let Some(roaming) = shared.memory.roaming.as_ref().filter(|_| now >= self.next_attempt)
        else {
            return false;
        };
        // The alarm names the address, since the URL may hold a password.
        let (result, subject) =
            (self.exchange(roaming, now), &self.client.get_connection_info().addr().to_string());
        match &result {
            Ok(true) => {}
            Ok(false) => self.alarms.clear("redis", subject),
            Err(error) => {
                self.next_attempt = now + RETRY;
                self.alarms.raise(
                    "redis",
                    subject,
                    Severity::Major,
                    format!("locations are not being shared: {error}"),
                );
            }
        }
        result.unwrap_or(false)
    }
}
