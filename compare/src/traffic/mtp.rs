//! MTP's own messages (Q.704 15), and those of user parts that a relay does not read.

use super::{Msu, Traffic};
use crate::network::Variant;

pub(super) fn message(traffic: &Traffic<'_>) -> Vec<Msu> {
    let (dice, site, variant) = (traffic.dice, traffic.site, traffic.site.home.variant);
    let dpc = if dice.percent(35) { site.own_code(dice) } else { site.other_code(dice) };
    let si = dice.pick(&[0, 0, 0, 0, 0, 1, 2, 4, 4, 13, 9]);
    let code = || variant.octets(site.other_code(dice));
    let data = match si {
        0 => {
            // Changeover, route management for a point and for a cluster, TFC, UPU and TRA.
            let heading = dice
                .pick(&[0x11, 0x31, 0x51, 0x14, 0x14, 0x34, 0x54, 0x15, 0x24, 0x23, 0x1a, 0x17]);
            match (variant, heading & 15) {
                (Variant::Japan, 4 | 5) => {
                    [vec![0, heading, 2], code(), vec![0, 0], code(), vec![0, 0]].concat()
                }
                (Variant::Japan, 3) => [vec![0, heading, 0], code(), vec![1]].concat(),
                (Variant::Japan, _) => [vec![0, heading], code(), vec![3]].concat(),
                _ => [vec![heading], code(), dice.octets(0..=1)].concat(),
            }
        }
        1 | 2 => vec![dice.pick(&[0x11, 0x21]), 0x20, 1, 2],
        4 => vec![dice.below(2) as u8, 0x11, 0x0a],
        _ => dice.octets(0..=300),
    };
    vec![Msu { data, ..traffic.label(si, [traffic.neighbour(), dpc]) }]
}
