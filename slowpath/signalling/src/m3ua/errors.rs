//! The Error message (RFC 4666 3.8.1), sent and received.

use sigrelay_tables::{LinkId, Role};
use sigrelay_wire::m3ua::{self, Builder, ErrorCode, Kind, Message, tag};

use super::terms;
use crate::context::Context;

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

/// The Error message for a refusal, if one is to be sent. `offending` may be malformed, or only the
/// start of a message.
pub(super) fn answer(
    cx: &mut Context,
    link: LinkId,
    refusal: Refusal,
    offending: &[u8],
) -> Option<Builder> {
    let (Refusal { code, mut contexts, appearance }, kind) = (refusal, Kind::claimed(offending));
    let body = offending.get(m3ua::HEADER..).unwrap_or_default();
    let quoted = Message { kind: kind.unwrap_or(Kind::Error), body };
    let (what, why) =
        (kind.map_or("a message".into(), |kind| format!("{kind:?}")), terms::error(code as u32));
    match terms::mismatch(&cx.topology, link, code, &quoted) {
        Some(mismatch) => cx.blame(link, format_args!("refused {what} with {why}: {mismatch}")),
        None if matches!(kind, Some(Kind::AspUp | Kind::AspActive | Kind::Register)) => {
            cx.blame(link, format_args!("refused {what} with {why}"))
        }
        None => cx.complain(link, format_args!("refused {what} with {why}")),
    }
    // An error is never answered, and an ASP that is not active drops DATA in silence.
    let silent = cx.topology[link].protocol.role() == Some(Role::Asp)
        && (kind, code) == (Some(Kind::Data), ErrorCode::UnexpectedMessage);
    if kind == Some(Kind::Error) || silent {
        return None;
    }
    use ErrorCode::{InvalidRoutingContext, Refused, UnexpectedMessage, UnsupportedTrafficMode};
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
    Some(error)
}

/// A standby is as it should be, whatever it reports.
pub(super) fn log(cx: &mut Context, link: LinkId, error: &Message<'_>, is_standby: bool) {
    let code = error.number(tag::ERROR_CODE).unwrap_or_default();
    let protocol = cx.topology[link].protocol.name().to_uppercase();
    let ours = terms::setting(&cx.topology, link, code)
        .map(|(name, _, own)| format!(": our {name} is {own}"));
    let report = if is_standby { Context::complain } else { Context::blame };
    report(
        cx,
        link,
        format_args!(
            "the peer reports {protocol} {}{}",
            terms::error(code),
            ours.unwrap_or_default()
        ),
    );
}
