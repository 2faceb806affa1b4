//! From decimal prefixes to numbers, two digits at a step. It suits some thousands of short prefixes.

use sigrelay_wire::Digits;

/// An entry is a value, or with this bit, the place of a node.
const DEEPER: u32 = 1 << 31;
/// The value of digits that have no prefix.
pub(super) const NONE: u32 = DEEPER - 1;

/// Each entry has the value of the longest prefix that leads to it.
pub(super) struct Trie {
    /// The first two steps at once.
    root: Box<[[u32; 256]; 256]>,
    nodes: Vec<[u32; 256]>,
}

impl Trie {
    /// The longest prefix that it takes.
    pub(super) const DEPTH: usize = 15;

    /// The prefixes must differ from each other.
    pub(super) fn new(prefixes: &[(Digits, u32)]) -> Self {
        let (mut nodes, mut sorted) = (vec![[NONE; 256]], prefixes.to_vec());
        sorted.sort_unstable_by_key(|(prefix, _)| prefix.len());
        for (prefix, value) in sorted {
            let (octets, mut node) =
                (Vec::from_iter(prefix.prefix(Self::DEPTH).bcd().map(usize::from)), 0);
            let Some((&last, path)) = octets.split_last() else { continue };
            for &octet in path {
                if let inherited @ ..DEEPER = nodes[node][octet] {
                    nodes[node][octet] = DEEPER | nodes.len() as u32;
                    nodes.push([inherited; 256]);
                }
                node = (nodes[node][octet] ^ DEEPER) as usize;
            }
            let step = if prefix.len() % 2 == 1 { 16 } else { 256 };
            nodes[node].iter_mut().skip(last).step_by(step).for_each(|entry| *entry = value);
        }
        let mut root: Box<[_; 256]> = vec![[NONE; 256]; 256]
            .try_into()
            .unwrap_or_else(|_| unreachable!("it has this length"));
        for (row, &entry) in root.iter_mut().zip(&nodes[0]) {
            *row = if entry < DEEPER { [entry; 256] } else { nodes[(entry ^ DEEPER) as usize] };
        }
        Self { root, nodes }
    }

    /// For digits that are [filled](Digits::filled). Returns the mask of those that it has looked at, too.
    #[inline(always)]
    pub(super) fn longest(&self, digits: u64) -> (u32, u64) {
        // No prefix has the digit that stands for those past the end.
        let (mut rest, mut entry, mut unseen) = (
            digits >> 16,
            self.root[usize::from(digits as u8)][usize::from((digits >> 8) as u8)],
            u64::MAX << 16,
        );
        while entry >= DEEPER {
            entry = self.nodes[(entry ^ DEEPER) as usize][usize::from(rest as u8)];
            (rest, unseen) = (rest >> 8, unseen << 8);
        }
        (entry, !unseen)
    }
}
