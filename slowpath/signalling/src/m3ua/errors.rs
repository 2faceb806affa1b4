//! The Error message (RFC 4666 3.8.1), sent and received.

use sigrelay_counters::Fault;
use sigrelay_tables::LinkId;
use sigrelay_wire::m3ua::{self, Builder, Context, ErrorCode, Kind, Message, tag};

use crate::Signalling;

const DIAGNOSTIC: usize = 40;
/// Keeps an answer short, however long the list that it refuses.
const MOST_CONTEXTS: usize = 256;

pub(crate) struct Refusal {
    pub(crate) code: ErrorCode,
    /// The routing contexts at fault, where those are not all of the message's.
    pub(crate) contexts: Vec<u32>,
    pub(crate) appearance: Option<u32>,
}

impl From<ErrorCode> for Refusal {
    fn from(code: ErrorCode) -> Self {
        Self { code, contexts: Vec::new(), appearance: None }
    }
}

impl Signalling {
    pub(crate) fn refuse(&mut self, link: LinkId, refusal: Refusal, offending: &[u8]) {
        self.count(Fault::BadManagement);
        self.answer_with_error(link, refusal, offending);
    }

    pub(crate) fn refuse_data(
        &mut self,
        link: LinkId,
        code: ErrorCode,
        context: Context,
        start: &[u8],
    ) {
        let contexts = Vec::from_iter(context.routing_context);
        self.answer_with_error(
            link,
            Refusal { code, contexts, appearance: context.appearance },
            start,
        );
    }

    /// `offending` may be malformed, or only the start of a message.
    fn answer_with_error(&mut self, link: LinkId, refusal: Refusal, offending: &[u8]) {
        let (Refusal { code, mut contexts, appearance }, kind) =
            (refusal, Kind::claimed(offending));
        match kind {
            Some(kind) => self.complain(link, format_args!("refused {kind:?}: {code:?}")),
            None => self.complain(link, format_args!("refused a message: {code:?}")),
        }
        // An error is never answered, and an ASP that is not active drops DATA in silence.
        let silent = !self.peers[link.index()].responds
            && (kind, code) == (Some(Kind::Data), ErrorCode::UnexpectedMessage);
        if kind == Some(Kind::Error) || silent {
            return;
        }
        let body = offending.get(m3ua::HEADER..).unwrap_or_default();
        let quoted = Message { kind: Kind::Error, body };
        use ErrorCode::{
            InvalidRoutingContext, Refused, UnexpectedMessage, UnsupportedTrafficMode,
        };
        if contexts.is_empty()
            && matches!(
                code,
                InvalidRoutingContext | Refused | UnexpectedMessage | UnsupportedTrafficMode
            )
        {
            contexts.extend(quoted.numbers(tag::ROUTING_CONTEXT));
        }
        let appearance = appearance
            .or(quoted.number(tag::APPEARANCE))
            .filter(|_| code == ErrorCode::InvalidAppearance);
        let error = Builder::new(Kind::Error)
            .number(tag::ERROR_CODE, code as u32)
            .numbers(tag::ROUTING_CONTEXT, contexts.into_iter().take(MOST_CONTEXTS))
            .numbers(tag::APPEARANCE, appearance)
            .value(tag::DIAGNOSTIC, &offending[..offending.len().min(DIAGNOSTIC)]);
        self.send(link, error);
    }

    pub(crate) fn on_error(&mut self, link: LinkId, message: &Message<'_>) {
        let code = message.number(tag::ERROR_CODE).unwrap_or_default();
        let protocol = if self.shared.topology[link].is_sua { "SUA" } else { "M3UA" };
        self.complain(link, format_args!("the peer reports {protocol} error {code:#04x}"));
    }
}
