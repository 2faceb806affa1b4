//! BER elements, in the shortest form or in any that X.690 allows.

use crate::dice::Dice;

const CONSTRUCTED: u8 = 0x20;

#[derive(Clone, Copy)]
pub(super) struct Ber<'d> {
    pub(super) dice: &'d Dice,
    /// The percentage of elements that do not have the shortest form.
    loose: usize,
}

impl<'d> Ber<'d> {
    pub(super) fn random(dice: &'d Dice) -> Self {
        let is_loose = dice.percent(5) || dice.unusual();
        Self { dice, loose: if is_loose { dice.pick(&[10, 40, 100]) } else { 0 } }
    }

    /// A tag above 255 has two octets.
    pub(super) fn element(self, tag: u16, contents: &[u8]) -> Vec<u8> {
        let mut out = tag.to_be_bytes()[usize::from(tag < 256)..].to_vec();
        let (is_loose, [high, low]) =
            (self.dice.percent(self.loose), (contents.len() as u16).to_be_bytes());
        let is_indefinite = is_loose && out[0] & CONSTRUCTED != 0 && self.dice.percent(70);
        match contents.len() {
            _ if is_indefinite => out.push(0x80),
            ..128 if !is_loose => out.push(low),
            ..256 if !is_loose || self.dice.percent(60) => out.extend([0x81, low]),
            _ => out.extend([0x82, high, low]),
        }
        out.extend(contents);
        out.extend(if is_indefinite { &[0, 0][..] } else { &[] });
        out
    }

    pub(super) fn nest(self, tag: u16, parts: &[Vec<u8>]) -> Vec<u8> {
        self.element(tag, &parts.concat())
    }

    /// An octet string, which may come in two parts.
    pub(super) fn string(self, tag: u16, octets: &[u8]) -> Vec<u8> {
        if !self.dice.percent(self.loose / 5) {
            return self.element(tag, octets);
        }
        let (head, tail) = octets.split_at(self.dice.within(0..=octets.len()));
        let constructed = u16::from(CONSTRUCTED) << if tag < 256 { 0 } else { 8 };
        self.nest(tag | constructed, &[self.element(4, head), self.element(4, tail)])
    }
}
