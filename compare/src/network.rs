//! A signalling network's variant and point codes, which the configuration and the traffic share.

use crate::dice::Dice;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Variant {
    Itu,
    Ansi,
    China,
    Japan,
}

impl Variant {
    pub(crate) fn name(self) -> &'static str {
        ["itu", "ansi", "china", "japan"][self as usize]
    }

    pub(crate) fn bits(self) -> usize {
        [14, 24, 24, 16][self as usize]
    }

    /// A point code as it stands in a message.
    pub(crate) fn octets(self, code: u32) -> Vec<u8> {
        code.to_le_bytes()[..self.bits().div_ceil(8)].to_vec()
    }
}

/// A point's role. Its point code is this much above its network's base.
pub(crate) type Point = u32;

pub(crate) const OWN: Point = 2;
pub(crate) const SECONDARY: Point = 20;
pub(crate) const CAPABILITY: Point = 21;
/// The neighbours at the interconnect, and the others.
pub(crate) const OUTSIDE: [Point; 2] = [1, 4];
pub(crate) const INSIDE: [Point; 3] = [3, 5, 7];
/// A neighbour whose traffic is divided by routing keys.
pub(crate) const KEYED: Point = 6;
/// Points behind the neighbours. The last has only a masked route.
pub(crate) const REMOTE: [Point; 4] = [100, 101, 102, 515];
/// It has the default route at most.
pub(crate) const UNROUTED: Point = 900;
/// The points of a further network: two neighbours, and one behind them.
pub(crate) const FOREIGN: [Point; 3] = [51, 52, 150];

pub(crate) struct Network {
    pub(crate) name: String,
    pub(crate) variant: Variant,
    pub(crate) isup: Variant,
    pub(crate) indicator: u8,
    base: u32,
}

impl Network {
    pub(crate) fn random(dice: &Dice, name: String, variants: &[Variant]) -> Self {
        let variant = dice.pick(variants);
        // A low code also fits an address in ITU's form.
        let high = if variant.bits() == 24 { 0x05_1000 } else { 1 << (variant.bits() - 1) };
        Self {
            name,
            variant,
            isup: if dice.percent(30) { Variant::Itu } else { variant },
            indicator: dice.pick(&[0, 0, 2, 2, 1, 3]),
            base: if dice.percent(60) { high } else { 0 },
        }
    }

    pub(crate) fn code(&self, point: Point) -> u32 {
        self.base + point
    }
}

/// The networks of one node. All traffic arrives in the first, as `replay` requires.
pub(crate) struct Site {
    pub(crate) home: Network,
    pub(crate) foreign: Vec<Network>,
    pub(crate) has_further_codes: bool,
}

impl Site {
    pub(crate) fn random(dice: &Dice) -> Self {
        use Variant::{Ansi, China, Itu, Japan};
        let foreign =
            |at| Network::random(dice, format!("far{at}"), &[Itu, Itu, Ansi, Ansi, China, Japan]);
        Self {
            home: Network::random(
                dice,
                "home".into(),
                &[Itu, Itu, Itu, Itu, Itu, Itu, Ansi, Ansi, Ansi, China, Japan],
            ),
            foreign: (0..dice.pick(&[0, 0, 1, 1, 2])).map(foreign).collect(),
            has_further_codes: dice.percent(50),
        }
    }

    /// The code in the home network of one of the [`FOREIGN`] points of a further network.
    pub(crate) fn alias(&self, network: usize, place: usize) -> u32 {
        self.home.code(60 + (10 * network + place) as u32)
    }

    pub(crate) fn own_code(&self, dice: &Dice) -> u32 {
        let is_further = self.has_further_codes && dice.percent(20);
        self.home.code(if is_further { dice.pick(&[SECONDARY, CAPABILITY]) } else { OWN })
    }

    /// The code in the home network of some other node.
    pub(crate) fn other_code(&self, dice: &Dice) -> u32 {
        if !self.foreign.is_empty() && dice.percent(25) {
            return self.alias(dice.below(self.foreign.len()), dice.below(FOREIGN.len()));
        }
        self.home.code(match dice.below(40) {
            0 => UNROUTED,
            1..=10 => dice.pick(&REMOTE),
            11..=15 => KEYED,
            16..=25 => dice.pick(&OUTSIDE),
            _ => dice.pick(&INSIDE),
        })
    }
}
