//! The tester's end of one M2PA link. It does only what it is told to.

use std::collections::VecDeque;

use sigrelay_time::Time;
use sigrelay_wire::m2pa::{Body, DATA_STREAM, Fsn, Message, STATUS_STREAM, Status};

/// A status message from the node.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Heard {
    pub(crate) at: Time,
    pub(crate) status: Status,
    pub(crate) stream: u16,
    pub(crate) numbers: [Fsn; 2],
}

pub(crate) struct End {
    pub(crate) connected: bool,
    /// Whether it aligns by itself, with the emergency period, whenever the node does.
    pub(crate) automatic: bool,
    /// Whether it has come into service by itself, and its own link test is still to be sent.
    pub(crate) owes_test: bool,
    /// Whether it accepts and acknowledges MSUs.
    pub(crate) listening: bool,
    /// Whether the MSUs that it numbers are lost on the way.
    pub(crate) muted: bool,
    /// A status that it sends over and over.
    pub(crate) repeating: Option<Status>,
    pub(crate) sent: Fsn,
    pub(crate) accepted: Fsn,
    told: Fsn,
    /// The node's last BSN.
    pub(crate) acknowledged: Fsn,
    /// The data of each MSU that has been sent since alignment.
    pub(crate) history: Vec<Vec<u8>>,
    /// When each MSU came, whether or not it was accepted.
    pub(crate) offered: Vec<Time>,
    pub(crate) heard: VecDeque<Heard>,
    /// The last status that came, and the last that a test has taken.
    latest: Option<Status>,
    pub(crate) taken: Option<Status>,
    /// Messages for the association, each with its stream.
    pub(crate) outbox: Vec<(u16, Vec<u8>)>,
}

impl End {
    pub(crate) fn new() -> Self {
        Self {
            connected: false,
            automatic: false,
            owes_test: false,
            listening: false,
            muted: false,
            repeating: None,
            sent: Fsn::INITIAL,
            accepted: Fsn::INITIAL,
            told: Fsn::INITIAL,
            acknowledged: Fsn::INITIAL,
            history: Vec::new(),
            offered: Vec::new(),
            heard: VecDeque::new(),
            latest: None,
            taken: None,
            outbox: Vec::new(),
        }
    }

    /// The association is up. RFC 4165 4.1.3 has Out of Service sent first.
    pub(crate) fn connect(&mut self) {
        let (none, body) = (Fsn::INITIAL, Body::Status(Status::OutOfService));
        self.connected = true;
        self.outbox.insert(0, (STATUS_STREAM, Message { bsn: none, fsn: none, body }.to_vec()));
    }

    /// Numbers its MSUs from the start again.
    pub(crate) fn renumber(&mut self) {
        let none = Fsn::INITIAL;
        (self.sent, self.accepted, self.told, self.acknowledged) = (none, none, none, none);
        (self.muted, self.listening) = (false, false);
        self.history.clear();
        self.offered.clear();
    }

    fn push(&mut self, stream: u16, body: Body<'_>) {
        self.outbox.push((stream, Message { bsn: self.told, fsn: self.sent, body }.to_vec()));
    }

    pub(crate) fn send_status(&mut self, status: Status) {
        let in_sequence = matches!(status, Status::ProcessorOutage | Status::ProcessorRecovered);
        self.send_status_on(if in_sequence { DATA_STREAM } else { STATUS_STREAM }, status);
    }

    pub(crate) fn send_status_on(&mut self, stream: u16, status: Status) {
        self.push(stream, Body::Status(status));
    }

    pub(crate) fn send_data(&mut self, data: Vec<u8>) {
        self.sent = self.sent + 1;
        if !self.muted {
            self.push(DATA_STREAM, Body::Data(&data));
        }
        self.history.push(data);
    }

    pub(crate) fn acknowledge(&mut self) {
        if self.listening && !self.muted && self.told != self.accepted {
            self.told = self.accepted;
            self.push(DATA_STREAM, Body::Data(&[]));
        }
    }

    /// From now on it answers the node's alignment, which may have begun already.
    pub(crate) fn align_automatically(&mut self) {
        self.automatic = true;
        if self.latest == Some(Status::Alignment) {
            self.answer(Status::Alignment, None);
        }
    }

    fn answer(&mut self, status: Status, before: Option<Status>) {
        match status {
            // RFC 4165 4.1.3 lets the node repeat it. A second answer would restart its proving.
            Status::Alignment if before != Some(status) => {
                self.renumber();
                self.send_status(Status::Alignment);
            }
            Status::ProvingNormal | Status::ProvingEmergency => {
                self.send_status(Status::ProvingEmergency)
            }
            Status::Ready if !std::mem::replace(&mut self.listening, true) => {
                self.send_status(Status::Ready);
                self.owes_test = true;
            }
            Status::OutOfService => self.listening = false,
            _ => {}
        }
    }

    /// Returns the data of an MSU that it accepts. The error says how the node has broken RFC 4165.
    pub(crate) fn take<'m>(
        &mut self,
        now: Time,
        stream: u16,
        bytes: &'m [u8],
    ) -> Result<Option<&'m [u8]>, String> {
        let Message { bsn, fsn, body } = Message::parse(bytes).map_err(|why| why.to_string())?;
        let data = match body {
            Body::Data(_) if stream != DATA_STREAM => {
                return Err(format!("User Data on stream {stream}"));
            }
            Body::Data(data) => data,
            Body::Status(status) => {
                self.heard.push_back(Heard { at: now, status, stream, numbers: [bsn, fsn] });
                let before = self.latest.replace(status);
                if self.automatic {
                    self.answer(status, before);
                }
                return Ok(None);
            }
        };
        self.acknowledged = bsn;
        if data.is_empty() {
            return Ok(None);
        }
        self.offered.push(now);
        if !self.listening {
            return Ok(None);
        }
        if fsn != self.accepted + 1 {
            return Err(format!("FSN {} follows {}", fsn.get(), self.accepted.get()));
        }
        self.accepted = fsn;
        Ok(Some(data))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeated_alignment_is_answered_once() {
        let (none, body) = (Fsn::INITIAL, Body::Status(Status::Alignment));
        let alignment = Message { bsn: none, fsn: none, body }.to_vec();
        for heard_before in 0..3 {
            let mut end = End::new();
            for count in 0..5 {
                if count == heard_before {
                    end.align_automatically();
                }
                assert_eq!(end.take(Time::ZERO, STATUS_STREAM, &alignment), Ok(None));
            }
            assert_eq!(end.outbox, [(STATUS_STREAM, alignment.clone())]);
        }
    }
}
