//! One dialogue's state, from which each of its MSUs is written: to be sent, and again to be checked.

use sigrelay_wire::mtp3::PointCode;

use super::numbering::{self, SCF, Subscriber};
use super::scripts::{Address, Kind, Role, Step};
use super::shares::Pattern;
use super::template::Values;
use crate::unitdata::{Draft, Envelope, Form, Number, Numbering, Party};

/// The point codes in a message's addresses, where it has them.
pub(super) struct Leg {
    pub(super) from: PointCode,
    /// The node's own, until it has translated the message.
    pub(super) to: PointCode,
    pub(super) is_translated: bool,
}

/// It fills one cache line.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Dialogue {
    pub(super) pattern: Pattern,
    /// The step that is on its way, or else the next to be sent.
    pub(super) step: u8,
    /// A bit for each MSU of that step that is on its way.
    pub(super) awaited: u8,
    /// Of the first of those.
    pub(super) form: Form,
    pub(super) serial: u64,
    /// The connection of each end, which is where its last message arrived.
    pub(super) connections: [u16; 2],
    /// Its slot in the low 16 bits; then two bits of zero, for the end and the transaction; then how
    /// often the slot has been used.
    pub(super) identifier: u32,
    pub(super) roamer: u32,
    pub(super) imsi: [u8; 8],
    pub(super) msisdn: Number,
    pub(super) opener: Number,
    pub(super) answerer: Number,
}

impl Dialogue {
    /// What each use of a slot adds to the identifier.
    pub(super) const REUSE: u32 = 1 << 18;

    pub(super) fn new(
        pattern: Pattern,
        identifier: u32,
        roamer: u32,
        [visited, home]: [Number; 2],
    ) -> Self {
        let subscriber = Subscriber::roamer(roamer);
        let mut dialogue = Self {
            pattern,
            step: 0,
            awaited: 0,
            form: Form::Udt,
            serial: 0,
            connections: [0; 2],
            identifier,
            roamer,
            imsi: subscriber.imsi(),
            msisdn: subscriber.msisdn(),
            opener: if pattern.is_violation { numbering::elsewhere(visited) } else { visited },
            answerer: if pattern.kind == Kind::CamelCall { SCF } else { home },
        };
        if pattern.is_outbound {
            (dialogue.opener, dialogue.answerer, dialogue.msisdn) = (home, visited, visited);
            dialogue.imsi = numbering::imsi_at(visited, dialogue.imsi);
        }
        dialogue
    }

    /// Whether this step goes from a partner into our network.
    pub(super) fn is_inbound(&self, step: &Step) -> bool {
        (step.end() == 0) != self.pattern.is_outbound
    }

    fn party(&self, (role, ssn): Address, point_code: PointCode) -> Party {
        let number = match role {
            Role::Opener => self.opener,
            Role::Answerer => self.answerer,
            Role::Msisdn => self.msisdn,
            Role::MobileGlobalTitle => numbering::mobile_global_title(self.imsi, self.msisdn),
            Role::PreviousVlr => Subscriber::roamer(self.roamer).previous(),
        };
        let numbering = match role {
            Role::MobileGlobalTitle => Numbering::Mobile,
            _ if self.pattern.is_national && number != SCF => Numbering::National,
            _ => Numbering::International,
        };
        let point_code = self.pattern.has_point_codes.then_some(point_code.0 as u16);
        Party { numbering, point_code, ..Party::new(number, ssn) }
    }

    pub(super) fn compose(&self, step: &Step, form: Form, leg: &Leg, draft: &mut Draft) {
        let transaction = self.identifier | u32::from(step.transaction) << 17;
        let originating = transaction | (step.end() as u32) << 16;
        let values = Values {
            originating,
            destination: originating ^ 1 << 16,
            circuit: self.identifier as u16,
            imsi: self.imsi,
            msisdn: self.msisdn,
            opener: self.opener,
            answerer: self.answerer,
        };
        let length = step.template.fill(&values, &mut draft.data);
        if self.pattern.kind == Kind::IsupCall {
            return draft.leave_bare(length);
        }
        let (mut called, calling) =
            (self.party(step.called, leg.to), self.party(step.calling, leg.from));
        let is_translated = leg.is_translated;
        called.routes_on_ssn = is_translated & self.is_inbound(step);
        called.is_rewritten = is_translated & numbering::is_rewritten(called.number);
        draft.wrap(
            length,
            &Envelope { form, called, calling, reference: originating, is_translated },
        );
    }
}
