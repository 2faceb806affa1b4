//! TCAP messages and their dialogue portions (Q.773 4.2).

use sigrelay_wire::ber::encode;

use super::template::Field;

/// An application context name: the last two arcs of 0.4.0.0.1.0.
#[derive(Clone, Copy)]
pub(super) struct Context(pub(super) u8, pub(super) u8);

impl Context {
    /// A dialogue portion that names it, with these fields after the name.
    fn portion(self, tag: u8, rest: &[u8]) -> Vec<u8> {
        const DIALOGUE_AS: [u8; 7] = [0x00, 0x11, 0x86, 0x05, 1, 1, 1];
        let name = encode(0xa1, &[&encode(0x06, &[&[0x04, 0, 0, 1, 0, self.0, self.1]])]);
        external(&DIALOGUE_AS, &encode(tag, &[&[0x80, 2, 0x07, 0x80], &name, rest]))
    }

    /// AARQ.
    pub(super) fn request(self) -> Vec<u8> {
        self.portion(0x60, &[])
    }

    /// The same with a MAP-OPEN that has these fields (TS 29.002 17.4).
    pub(super) fn request_with(self, open: &[&[u8]]) -> Vec<u8> {
        const MAP_DIALOGUE_AS: [u8; 7] = [0x04, 0, 0, 1, 1, 1, 1];
        self.portion(0x60, &encode(0xbe, &[&external(&MAP_DIALOGUE_AS, &encode(0xa0, open))]))
    }

    /// An AARE that accepts.
    pub(super) fn response(self) -> Vec<u8> {
        self.portion(0x61, &[0xa2, 3, 0x02, 1, 0, 0xa3, 5, 0xa1, 3, 0x02, 1, 0])
    }
}

fn external(syntax: &[u8], value: &[u8]) -> Vec<u8> {
    encode(0x28, &[&encode(0x06, &[syntax]), &encode(0xa0, &[value])])
}

#[derive(Clone, Copy)]
pub(super) enum Package {
    Begin = 0x62,
    End = 0x64,
    Continue = 0x65,
}

/// A component's tag and contents.
pub(super) struct Component(u8, Vec<u8>);

/// An operation's code, with its argument or its result.
pub(super) type Operation = (u8, Vec<u8>);

pub(super) fn invoke(id: u8, (code, argument): Operation) -> Component {
    Component(0xa1, [&[0x02, 1, id, 0x02, 1, code], &argument[..]].concat())
}

pub(super) fn result(id: u8, (code, result): Operation) -> Component {
    Component(0xa2, [vec![0x02, 1, id], encode(0x30, &[&[0x02, 1, code], &result])].concat())
}

pub(super) fn empty_result(id: u8) -> Component {
    Component(0xa2, vec![0x02, 1, id])
}

/// `dialogue` is empty if there is no such portion. The indefinite form goes down to the components.
pub(super) fn message(
    package: Package,
    dialogue: &[u8],
    components: &[Component],
    is_indefinite: bool,
) -> Vec<u8> {
    let constructed = |tag: u8, contents: &[u8]| match is_indefinite {
        true => [&[tag, 0x80], contents, &[0, 0]].concat(),
        false => encode(tag, &[contents]),
    };
    let mut contents = Vec::new();
    if !matches!(package, Package::End) {
        contents.extend(encode(0x48, &[&Field::Originating.blank()]));
    }
    if !matches!(package, Package::Begin) {
        contents.extend(encode(0x49, &[&Field::Destination.blank()]));
    }
    if !dialogue.is_empty() {
        contents.extend(constructed(0x6b, dialogue));
    }
    let each = components.iter().flat_map(|Component(tag, contents)| constructed(*tag, contents));
    contents.extend(constructed(0x6c, &Vec::from_iter(each)));
    constructed(package as u8, &contents)
}
