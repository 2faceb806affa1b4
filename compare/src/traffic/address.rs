//! Called and calling party addresses (Q.713 3.4), in ITU's form and in ANSI's.

use crate::dice::Dice;
use crate::network::{Site, Variant};
use crate::numbering::{self, Form, bcd};

pub(super) const E164: u8 = 1;
pub(super) const E212: u8 = 6;
pub(super) const E214: u8 = 7;

#[derive(Clone)]
pub(super) struct Address {
    is_ansi: bool,
    is_national: bool,
    routes_on_ssn: bool,
    point_code: Option<u32>,
    ssn: Option<u8>,
    gti: u8,
    tt: u8,
    np: u8,
    nai: u8,
    /// An encoding scheme other than the right one of BCD.
    scheme: Option<u8>,
    digits: String,
}

impl Address {
    /// An international global title, in a form that is usual in the network.
    pub(super) fn title(dice: &Dice, site: &Site, digits: String, np: u8, ssn: u8) -> Self {
        let is_ansi = site.home.variant == Variant::Ansi && dice.percent(70);
        let (gti, tt) = if is_ansi { dice.pick(&[(2, 10), (2, 0), (1, 0)]) } else { (4, 0) };
        Self {
            is_ansi,
            is_national: is_ansi,
            routes_on_ssn: false,
            point_code: None,
            ssn: Some(ssn),
            gti,
            tt,
            np,
            nai: 4,
            scheme: None,
            digits,
        }
    }

    /// A subsystem, with no global title.
    pub(super) fn subsystem(dice: &Dice, site: &Site, point_code: u32, ssn: u8) -> Self {
        Self {
            routes_on_ssn: true,
            point_code: dice.percent(60).then_some(point_code),
            gti: 0,
            ..Self::title(dice, site, String::new(), 0, ssn)
        }
    }

    /// Changes some details. `code` is the point code that it would rightly have.
    pub(super) fn varied(mut self, dice: &Dice, site: &Site, code: u32) -> Self {
        if dice.unusual() || dice.unusual() {
            self.point_code = Some(if dice.percent(70) { code } else { site.other_code(dice) });
        }
        if dice.unusual() {
            let form;
            (form, self.digits) = numbering::rewritten(dice, &self.digits);
            self.nai = [4, 3, 0, 1][form as usize];
            self.tt = if let Form::Unknown = form { 0 } else { self.tt };
        }
        if dice.unusual() {
            self.routes_on_ssn = true;
            self.gti = if dice.percent(50) { 0 } else { self.gti };
        }
        if dice.unusual() {
            self.ssn = dice.percent(70).then(|| dice.pick(&[0, 1, 4, 6, 8, 12, 142, 146, 254]));
        }
        if dice.unusual() {
            self.gti = dice.pick(&[1, 2, 2, 3]);
        }
        if dice.unusual() {
            self.tt = dice.pick(&[9, 9, 10, 0, 77]);
        }
        match dice.usually(0, &[0, 1, 2, 3, 4, 5, 6, 7]) {
            1 => self.scheme = Some(dice.pick(&[0, 3, 5])),
            2 => self.gti = dice.pick(&[0, 5, 15]),
            3 => self.np = dice.pick(&[0, E212, E214, 14]),
            4 => self.digits += &"01234567890123456789"[..dice.within(1..=20)],
            5 => self.digits.truncate(dice.below(8)),
            6 if site.home.variant != Variant::Ansi => self.is_national = true,
            // It leaves little or no room for data on a narrowband link.
            7 => self.digits += &"12".repeat(dice.within(100..=240)),
            _ => {}
        }
        self
    }

    /// Without its length.
    pub(super) fn octets(&self, variant: Variant) -> Vec<u8> {
        let coding = if variant == Variant::Ansi && !self.is_ansi { Variant::Itu } else { variant };
        let mut fields = [
            self.point_code.map(|code| coding.octets(code)).unwrap_or_default(),
            Vec::from_iter(self.ssn),
        ];
        if self.is_ansi {
            fields.reverse();
        }
        let indicator = u8::from(!fields[0].is_empty())
            | u8::from(!fields[1].is_empty()) << 1
            | self.gti << 2
            | u8::from(self.routes_on_ssn) << 6
            | u8::from(self.is_national) << 7;
        let odd = self.digits.len() as u8 % 2;
        let plan = self.np << 4 | self.scheme.unwrap_or(2 - odd);
        let head = match (self.gti, self.is_ansi) {
            (0, _) => return [vec![indicator], fields.concat()].concat(),
            (1, false) => vec![odd << 7 | self.nai],
            (2, _) => vec![self.tt],
            (1 | 3, _) => vec![self.tt, plan],
            _ => vec![self.tt, plan, self.nai],
        };
        [vec![indicator], fields.concat(), head, bcd(&self.digits, 0)].concat()
    }
}
