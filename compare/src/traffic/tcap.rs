//! TCAP messages and components (Q.773).

use super::ber::Ber;

pub(super) const UNIDIRECTIONAL: u16 = 0x61;
pub(super) const BEGIN: u16 = 0x62;
pub(super) const END: u16 = 0x64;
pub(super) const CONTINUE: u16 = 0x65;
pub(super) const ABORT: u16 = 0x67;

impl Ber<'_> {
    fn operation(self, code: u8) -> Vec<u8> {
        match self.dice.unusual() && self.dice.percent(15) {
            true if self.dice.percent(50) => self.element(6, &[0x2a, 3, code & 127]),
            true => self.element(2, &[self.dice.pick(&[0, 1]), code]),
            false => self.element(2, &[code]),
        }
    }

    fn invoke_id(self) -> Vec<u8> {
        self.element(2, &[self.dice.below(4) as u8])
    }

    pub(super) fn invoke(self, code: u8, argument: Vec<u8>) -> Vec<u8> {
        let linked = if self.dice.unusual() { self.element(0x80, &[1]) } else { Vec::new() };
        self.nest(0xa1, &[self.invoke_id(), linked, self.operation(code), argument])
    }

    /// With no parameter, it names no operation either.
    pub(super) fn result(self, code: u8, parameter: Vec<u8>) -> Vec<u8> {
        let tag = self.dice.usually(0xa2, &[0xa7]);
        if parameter.is_empty() {
            return self.nest(tag, &[self.invoke_id()]);
        }
        self.nest(tag, &[self.invoke_id(), self.nest(0x30, &[self.operation(code), parameter])])
    }

    /// An error or a reject.
    pub(super) fn failure(self) -> Vec<u8> {
        let (tag, code) = self.dice.pick(&[(0xa3, 2), (0xa3, 2), (0xa4, 0x81)]);
        self.nest(tag, &[self.invoke_id(), self.element(code, &[1])])
    }

    fn external(self, syntax: &[u8], value: Vec<u8>) -> Vec<u8> {
        let encoding = match self.dice.usually(0xa0, &[0xa0, 0x81, 0x82]) {
            0x82 => self.nest(0x82, &[vec![0], value]),
            tag => self.element(tag, &value),
        };
        self.nest(0x28, &[self.element(6, syntax), encoding])
    }

    /// The dialogue portion of a request. `reference` is MAP-OPEN's destination reference.
    pub(super) fn request(self, context: &[u8], reference: Option<Vec<u8>>) -> Vec<u8> {
        let information = reference.map(|reference| {
            let open = self.element(0xa0, &self.string(0x80, &reference));
            self.element(0xbe, &self.external(&[4, 0, 0, 1, 1, 1, 1], open))
        });
        self.dialogue(0x60, context, information.unwrap_or_default())
    }

    pub(super) fn response(self, context: &[u8]) -> Vec<u8> {
        self.dialogue(0x61, context, vec![0xa2, 3, 2, 1, 0, 0xa3, 5, 0xa1, 3, 2, 1, 0])
    }

    fn dialogue(self, tag: u16, context: &[u8], rest: Vec<u8>) -> Vec<u8> {
        let version = if self.dice.unusual() { Vec::new() } else { vec![0x80, 2, 7, 0x80] };
        let apdu = self.nest(tag, &[version, self.element(0xa1, &self.element(6, context)), rest]);
        let kind = self.dice.usually(1, &[1, 1, 2, 9]);
        self.element(0x6b, &self.external(&[0x00, 0x11, 0x86, 0x05, 1, kind, 1], apdu))
    }

    /// The identifiers are the sender's and the receiver's. The package has those that it takes.
    pub(super) fn message(
        self,
        package: u16,
        [own, other]: [&[u8]; 2],
        dialogue: Vec<u8>,
        components: &[Vec<u8>],
    ) -> Vec<u8> {
        let mut parts = Vec::new();
        if let BEGIN | CONTINUE = package {
            parts.push(self.element(0x48, own));
        }
        if let CONTINUE | END | ABORT = package {
            parts.push(self.element(0x49, other));
        }
        if package == ABORT && dialogue.is_empty() {
            parts.push(self.element(0x4a, &[1]));
        }
        parts.push(dialogue);
        if package != ABORT && !components.is_empty() {
            parts.push(self.nest(0x6c, components));
        }
        self.nest(package, &parts)
    }
}
