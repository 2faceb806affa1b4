//! The End that answers a Begin at once (Q.773 3.1 and 3.2).

use super::{
    ABORT, BEGIN, COMPONENTS, Call, DESTINATION_ID, DIALOGUE, Dialogue, END, INVOKE, Message,
};
use super::{Component, REJECT, RESULT, TransactionId};
use crate::ber::{INTEGER, OBJECT_IDENTIFIER, Reader, SEQUENCE};

/// Elements, each of up to 127 octets.
#[derive(Default)]
pub struct Elements {
    octets: arrayvec::ArrayVec<u8, 129>,
    has_overflowed: bool,
}

impl Elements {
    fn raw(&mut self, octets: &[u8]) {
        self.has_overflowed |= self.octets.try_extend_from_slice(octets).is_err();
    }

    pub fn nest(&mut self, tag: u8, inside: impl FnOnce(&mut Self)) {
        self.raw(&[tag, 0]);
        let start = self.octets.len();
        inside(self);
        self.octets[start - 1] = (self.octets.len() - start) as u8;
    }

    pub fn put(&mut self, tag: u8, contents: &[u8]) {
        self.nest(tag, |inside| inside.raw(contents));
    }

    /// `None` if there was no room for all.
    pub fn octets(&self) -> Option<&[u8]> {
        (!self.has_overflowed).then_some(&self.octets)
    }
}

/// A Begin with one Invoke.
#[derive(Clone, Copy, Debug)]
pub struct Question<'a> {
    transaction: TransactionId,
    /// The contents of its application context name.
    pub context: Option<&'a [u8]>,
    invoke_id: &'a [u8],
    pub call: Call<'a>,
}

impl<'a> Question<'a> {
    pub fn parse(data: &'a [u8]) -> Option<Self> {
        let mut message = Message::parse(data).ok().filter(|message| message.package == BEGIN)?;
        let invoke = { message.components.0 }.optional(INVOKE).ok()??;
        let Component::Invoke(call) = message.components.next()?.ok()? else { return None };
        message.components.is_empty().then_some(Self {
            transaction: message.originating,
            context: message.dialogue.map(Dialogue::name).transpose().ok()?,
            invoke_id: Reader(invoke).optional(INTEGER).ok()??,
            call,
        })
    }

    fn head(&self, accepts: bool, out: &mut Elements) {
        let TransactionId(id) = self.transaction;
        out.put(DESTINATION_ID, &id.to_be_bytes()[8 - id.max(1).ilog2() as usize / 8..]);
        if let Some(context) = self.context {
            out.nest(DIALOGUE, |portion| respond(context, accepts, portion));
        }
    }

    /// The Abort that says that the context is not supported.
    pub fn refuse(&self) -> Elements {
        let mut out = Elements::default();
        out.nest(ABORT, |abort| self.head(false, abort));
        out
    }

    fn end(&self, tag: u8, component: impl FnOnce(&mut Elements)) -> Elements {
        let mut out = Elements::default();
        out.nest(END, |end| {
            self.head(true, end);
            end.nest(COMPONENTS, |all| all.nest(tag, component));
        });
        out
    }

    /// The End with the operation's result.
    pub fn result(&self, parameter: impl FnOnce(&mut Elements)) -> Elements {
        self.end(RESULT, |result| {
            result.put(INTEGER, self.invoke_id);
            result.nest(SEQUENCE, |inside| {
                inside.put(INTEGER, &[self.call.0.0]);
                parameter(inside);
            });
        })
    }

    /// The End with an operation of our own.
    pub fn instruct(&self, operation: u8, argument: impl FnOnce(&mut Elements)) -> Elements {
        self.end(INVOKE, |invoke| {
            invoke.put(INTEGER, &[1]);
            invoke.put(INTEGER, &[operation]);
            argument(invoke);
        })
    }

    /// The End that says that the argument is mistyped, or else that the operation is unknown.
    pub fn reject(&self, is_mistyped: bool) -> Elements {
        self.end(REJECT, |reject| {
            reject.put(INTEGER, self.invoke_id);
            reject.put(0x81, &[1 + u8::from(is_mistyped)]);
        })
    }
}

/// An AARE of version 1, with the same context.
fn respond(context: &[u8], accepts: bool, portion: &mut Elements) {
    portion.nest(0x28, |external| {
        external.put(OBJECT_IDENTIFIER, &[0x00, 0x11, 0x86, 0x05, 1, 1, 1]);
        external.nest(0xa0, |single| {
            single.nest(0x61, |response| {
                response.put(0x80, &[0x07, 0x80]);
                response.nest(0xa1, |name| name.put(OBJECT_IDENTIFIER, context));
                response.put(0xa2, &[INTEGER, 1, (!accepts).into()]);
                response.put(0xa3, &[0xa1, 3, INTEGER, 1, if accepts { 0 } else { 2 }]);
            });
        });
    });
}
