//! The gateway's links, and the generator's peers at their other ends.

use crate::workloads::{NODE, PAIRS, PEERS, receiver, sender};

const APPEARANCE: u32 = 10;

/// What the links' DATA messages have besides the MSU.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Contexts {
    /// A routing context.
    Usual,
    None,
    /// A network appearance too.
    WithAppearance,
    /// A quarter of the links as each of those two.
    Mixed,
}

impl Contexts {
    /// A peer's routing context and network appearance, each after its key.
    fn fields(self, peer: u32, [context, appearance]: [&str; 2]) -> String {
        match (self, peer % 4) {
            (Self::None, _) | (Self::Mixed, 1) => String::new(),
            (Self::WithAppearance, _) | (Self::Mixed, 3) => {
                format!("{context}{peer}{appearance}{APPEARANCE}")
            }
            _ => format!("{context}{peer}"),
        }
    }

    /// The generator's arguments for this many pairs.
    pub(crate) fn peers(self, pairs: u32) -> String {
        let peer = |side, number| {
            format!(" --{side} pc={number},port={number}{}", self.fields(number, [",rc=", ",na="]))
        };
        (0..pairs)
            .map(|pair| peer("sender", sender(pair)) + &peer("receiver", receiver(pair)))
            .collect()
    }
}

pub(crate) struct Links<'l> {
    /// The settings of the interface; `None` for TCP, which needs none.
    pub(crate) interface: Option<&'l str>,
    /// The node's address, and the peers'.
    pub(crate) ends: [&'l str; 2],
    pub(crate) bundling: bool,
    pub(crate) m2pa: bool,
    pub(crate) contexts: Contexts,
}

impl<'l> Links<'l> {
    pub(crate) fn on(interface: &'l str) -> Self {
        let (interface, ends) = (Some(interface), [NODE, PEERS]);
        Self { interface, ends, bundling: true, m2pa: false, contexts: Contexts::Usual }
    }

    /// The configuration of a gateway that relays between them, with its worker on this core.
    pub(crate) fn relay(&self, core: usize) -> String {
        let Self { interface, ends: [node, far], bundling, m2pa, contexts } = *self;
        // Over TCP the worker shares its core with the bridge, so it must sleep.
        let mut text = interface.map_or_else(String::new, |interface| {
            format!(
                "[node]\ncores = [{core}]\nbusy_poll = true\n[sctp]\nbundling = {bundling}\n\
                 [[interface]]\nname = \"bench\"\naddresses = [\"{node}/24\"]\n{interface}\n"
            )
        });
        text += "[[network]]\nname = \"intl\"\nindicator = \"international\"\npoint_code = 2\n";
        let (kind, contexts) = match (interface, m2pa) {
            (None, _) => ("transport = \"tcp\"", contexts),
            (_, true) => ("protocol = \"m2pa\"", Contexts::None),
            (_, false) => ("protocol = \"m3ua\"", contexts),
        };
        for peer in (0..PAIRS).flat_map(|pair| [sender(pair), receiver(pair)]) {
            let context = contexts.fields(peer, ["routing_context = ", "\nnetwork_appearance = "]);
            text += &format!(
                "[[link]]\nname = \"{peer}\"\n{kind}\nlocal = [\"{node}:2905\"]\nremote = [\"{far}:{peer}\"]\n\
                 [[linkset]]\nname = \"{peer}\"\nadjacent = {peer}\nlinks = [\"{peer}\"]\n{context}\n"
            );
        }
        text
    }
}
