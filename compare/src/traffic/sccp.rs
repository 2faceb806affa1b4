//! SCCP messages (Q.713 4).

use crate::dice::Dice;

const UDT: u8 = 0x09;
const XUDT: u8 = 0x11;
const LUDT: u8 = 0x13;
const SEGMENTATION: u8 = 0x10;
const HOPS: u8 = 0x11;
const IMPORTANCE: u8 = 0x12;

/// A parameter after its length octet.
pub(super) fn counted(value: &[u8]) -> Vec<u8> {
    [&[value.len() as u8], value].concat()
}

/// Writes the pointers, each of `width` octets, and the parameters that they lead to. An empty
/// parameter is an absent optional part. ISUP has the same layout.
pub(super) fn with_pointers(dice: &Dice, fixed: &[u8], width: usize, parts: &[Vec<u8>]) -> Vec<u8> {
    let mut out = [fixed, &vec![0; width * parts.len()]].concat();
    let mut order = Vec::from_iter((0..parts.len()).filter(|&at| !parts[at].is_empty()));
    let is_odd = dice.unusual();
    if is_odd && dice.percent(60) {
        dice.shuffle(&mut order);
    }
    for at in order {
        out.extend(dice.octets(0..=if is_odd { 2 } else { 0 }));
        let place = fixed.len() + width * at;
        let distance = out.len() - (place + width - 1);
        out[place..][..width].copy_from_slice(&distance.to_le_bytes()[..width]);
        out.extend(&parts[at]);
    }
    out.extend(dice.octets(0..=if is_odd { 1 } else { 0 }));
    out
}

pub(super) fn optional_part(options: &[(u8, Vec<u8>)]) -> Vec<u8> {
    let all = options.iter().flat_map(|(name, value)| [vec![*name], counted(value)].concat());
    all.chain((!options.is_empty()).then_some(0)).collect()
}

#[derive(Clone)]
struct Unitdata<'u> {
    kind: u8,
    /// The protocol class, or the return cause.
    class: u8,
    hops: u8,
    addresses: [&'u [u8]; 2],
    data: &'u [u8],
    options: Vec<(u8, Vec<u8>)>,
}

impl Unitdata<'_> {
    fn octets(&self, dice: &Dice) -> Vec<u8> {
        let width = if self.kind >= LUDT { 2 } else { 1 };
        let data = [&self.data.len().to_le_bytes()[..width], self.data].concat();
        let mut parts = vec![counted(self.addresses[0]), counted(self.addresses[1]), data];
        let mut fixed = vec![self.kind, self.class];
        if self.kind >= XUDT {
            let is_bare = self.options.is_empty() && dice.unusual();
            parts.push(if is_bare { vec![0] } else { optional_part(&self.options) });
            fixed.push(self.hops);
        }
        with_pointers(dice, &fixed, width, &parts)
    }

    /// Some sets lack a segment, repeat one, are out of order, or disagree with their first.
    fn segments(&self, dice: &Dice) -> Vec<Vec<u8>> {
        let longest = if self.kind >= LUDT { 2000 } else { 170 };
        let count = self.data.len().div_ceil(longest).max(dice.pick(&[1, 2, 2, 2, 3, 5])).min(16);
        let parts = self.data.chunks(self.data.len().div_ceil(count));
        let (count, reference) = (parts.len(), dice.below(if dice.unusual() { 2 } else { 200 }));
        let mut all = Vec::from_iter(parts.enumerate().map(|(at, data)| {
            let mut part = Self { data, ..self.clone() };
            let flags = u8::from(at == 0) << 7 | (self.class & 1) << 6 | (count - 1 - at) as u8;
            let place = dice.within(0..=part.options.len());
            part.options.insert(place, (SEGMENTATION, vec![flags, reference as u8, 0, 1]));
            part.class = if at == 0 { self.class | 1 } else { dice.usually(1, &[0x81]) };
            match dice.usually(0, &[0, 0, 1, 2, 3]) {
                1 => part.hops ^= 1,
                2 => part.addresses[0] = self.addresses[1],
                3 => part.options.push((IMPORTANCE, vec![1])),
                _ => {}
            }
            part.octets(dice)
        }));
        let at = dice.below(count);
        match dice.below(25) {
            0 | 1 => _ = all.remove(at),
            2 => all.insert(at, all[at].clone()),
            3 => dice.shuffle(&mut all),
            _ => {}
        }
        all
    }
}

/// One connectionless message, or its segments. The addresses are the called and the calling one.
pub(super) fn unitdata(dice: &Dice, addresses: [&[u8]; 2], data: &[u8]) -> Vec<Vec<u8>> {
    let is_segmented = !data.is_empty() && dice.percent(if data.len() > 255 { 50 } else { 4 });
    let kind = match dice.below(100) {
        _ if data.len() > 2700 || data.len() > 255 && !is_segmented => LUDT,
        ..4 => LUDT,
        4..22 => XUDT,
        _ if is_segmented => XUDT,
        _ => UDT,
    };
    let mut options = Vec::new();
    if dice.percent(25) {
        options.push((IMPORTANCE, vec![dice.below(8) as u8]));
    }
    if dice.unusual() {
        options.push((0xf0, dice.octets(0..=6)));
    }
    let mut message = Unitdata {
        kind,
        class: dice.pick(&[0, 1, 0x80, 0x80, 0x81]) | dice.usually(0, &[0, 0, 0, 0, 2, 0x10]),
        hops: if dice.percent(90) { dice.pick(&[15, 15, 7]) } else { dice.pick(&[0, 1, 2, 200]) },
        addresses,
        data,
        options,
    };
    if dice.percent(3) {
        (message.kind, message.class) = (kind + 1, dice.below(15) as u8);
    }
    if is_segmented { message.segments(dice) } else { vec![message.octets(dice)] }
}

/// The first of two segments, whose second never comes.
pub(super) fn first_segment(dice: &Dice, addresses: [&[u8]; 2], reference: u16) -> Vec<u8> {
    let [high, low] = reference.to_be_bytes();
    let options = vec![(SEGMENTATION, vec![0x81, low, high, 2])];
    Unitdata { kind: XUDT, class: 0x81, hops: 15, addresses, data: &[0x62, 9], options }
        .octets(dice)
}

/// A message of a connection, most often its request.
pub(super) fn connection(dice: &Dice, [called, calling]: [&[u8]; 2]) -> Vec<u8> {
    let kind = dice.pick(&[1, 1, 1, 1, 1, 2, 2, 3, 4, 5, 6, 0x0f, 0x10, 7, 0x20]);
    let mut options = vec![
        (if kind == 1 { (4, calling.to_vec()) } else { (3, called.to_vec()) }),
        (0x0f, dice.octets(1..=128)),
        (HOPS, vec![dice.pick(&[1, 15])]),
        (IMPORTANCE, vec![2]),
        (0xf0, dice.octets(60..=250)),
    ];
    options.retain(|(name, _)| dice.percent(if *name <= 4 { 75 } else { 30 }));
    let optional = optional_part(&options);
    let (fixed, parts): (&[u8], _) = match kind {
        1 => (&[1, 2, 3, 2], vec![counted(called), optional]),
        2 => (&[1, 2, 3, 4, 5, 6, 2], vec![optional]),
        3 | 0x0f => (&[1, 2, 3, 0], vec![optional]),
        4 => (&[1, 2, 3, 4, 5, 6, 0], vec![Vec::new()]),
        5 => (&[1, 2, 3, 4, 5, 6], Vec::new()),
        0x10 => (&[1, 2, 3, 4, 5, 6, 2, 0, 0, 0], Vec::new()),
        _ => (&[1, 2, 3, 0], vec![counted(&dice.octets(1..=255))]),
    };
    with_pointers(dice, &[&[kind], fixed].concat(), 1, &parts)
}
