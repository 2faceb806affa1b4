//! The queues between the slow path and the programs that are its SCCP users.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, TryRecvError, bounded, unbounded};
use sigrelay_signalling::{Indication, Request, Signalling, SubsystemId};
use sigrelay_time::Time;

use crate::idle::Doorbell;

pub(crate) const MOST_REQUESTS: usize = 1024;
/// How many requests of one user are taken in a turn, so that management has its turns too.
pub(crate) const BATCH: usize = 64;
/// With this many indications waiting, the subsystem is congested.
const CONGESTED: usize = 8192;
/// Above the congestion threshold there is still room for indications without data, since a user
/// must learn that a connection has ended.
const MOST_INDICATIONS: usize = 1 << 19;

/// The gateway has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the gateway has stopped")]
pub struct Stopped;

struct Bell(Option<Arc<Doorbell>>);

impl Bell {
    fn ring(&self) {
        self.0.iter().for_each(|doorbell| doorbell.ring());
    }
}

impl Drop for Bell {
    fn drop(&mut self) {
        self.ring();
    }
}

/// A program's end of one local subsystem. Threads can share it.
///
/// When it is dropped, the subsystem goes out of service, its connections are released, and the
/// datagrams that it has not received are returned.
pub struct Subsystem {
    requests: Sender<Request>,
    indications: Receiver<Indication>,
    /// Dropped last, so that the slow path wakes to find the queues closed.
    bell: Bell,
}

impl Subsystem {
    /// Waits while 1,024 earlier requests have not been taken.
    pub fn request(&self, request: Request) -> Result<(), Stopped> {
        self.requests.send(request).map_err(|_| Stopped)?;
        self.bell.ring();
        Ok(())
    }

    /// The next indication, or `None` if none comes in this time.
    pub fn receive(&self, patience: Duration) -> Result<Option<Indication>, Stopped> {
        match self.indications.recv_timeout(patience) {
            Ok(indication) => Ok(Some(indication)),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => Err(Stopped),
        }
    }

    pub(crate) fn ringing(mut self, doorbell: Arc<Doorbell>) -> Self {
        self.bell.0 = Some(doorbell);
        self
    }
}

struct Queues {
    requests: Receiver<Request>,
    indications: Sender<Indication>,
    /// The receiving end, for recovering indications that the user left unread.
    unread: Receiver<Indication>,
}

#[derive(Default)]
pub(crate) struct Users(BTreeMap<SubsystemId, Queues>);

impl Users {
    /// `None` if the subsystem already has a user.
    pub(crate) fn attach(&mut self, id: SubsystemId) -> Option<Subsystem> {
        (!self.0.contains_key(&id)).then(|| {
            let ((sender, requests), (indications, unread)) = (bounded(MOST_REQUESTS), unbounded());
            self.0.insert(id, Queues { requests, indications, unread: unread.clone() });
            Subsystem { requests: sender, indications: unread, bell: Bell(None) }
        })
    }

    pub(crate) fn have_mail(&self) -> bool {
        self.0.values().any(|queues| !queues.requests.is_empty())
    }

    /// Returns whether there were any.
    pub(crate) fn take_requests(
        &mut self,
        now: Time,
        signalling: &mut Signalling,
        most: usize,
    ) -> bool {
        let mut worked = false;
        self.0.retain(|&id, queues| {
            for _ in 0..most {
                match queues.requests.try_recv() {
                    Ok(request) => signalling.request_for(now, id, request),
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => {
                        signalling.lose_user(now, id, queues.unread.try_iter());
                        return false;
                    }
                }
                worked = true;
            }
            true
        });
        worked
    }

    pub(crate) fn hand_over(&self, signalling: &mut Signalling) {
        signalling.offer_indications(|id, indication| {
            use Indication::{Connect, Data, Notice, Unitdata};
            // A user that has gone gets only indications that its connections have ended.
            let indications = &self.0.get(&id)?.indications;
            let is_traffic =
                matches!(indication, Unitdata(_) | Notice(..) | Connect { .. } | Data { .. });
            if indications.len() >= if is_traffic { CONGESTED } else { MOST_INDICATIONS } {
                return Some(indication);
            }
            indications.send(indication).err().map(|refused| refused.0)
        });
    }
}
