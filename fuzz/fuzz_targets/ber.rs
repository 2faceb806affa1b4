//! The BER reader. What it reads must read alike once it is written in the shortest form, and so
//! must the TCAP and the identities in it.
#![no_main]

use sigrelay_wire::ber::{CONSTRUCTED, Reader, encode};
use sigrelay_wire::map::{self, Identities};
use sigrelay_wire::tcap::{Component, Dialogue, Message, result};

/// `None` for what is malformed, or has a long tag.
fn shortest(mut from: Reader<'_>, depth: usize) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    while !from.is_empty() {
        let element = from.read().ok().filter(|element| element.tag & 31 != 31 && depth < 40)?;
        let inside = if element.tag & CONSTRUCTED == 0 {
            element.contents.to_vec()
        } else {
            shortest(Reader(element.contents), depth + 1)?
        };
        out.extend(encode(element.tag, &[&inside]));
    }
    Some(out)
}

fn meaning(data: &[u8]) -> Option<String> {
    let message = Message::parse(data).ok()?;
    let dialogue = message.dialogue.map(|portion| {
        let mut found = Dialogue::default();
        found.read(portion, false).ok().map(|()| (found.context, map::reference(&found).ok()))
    });
    let components = message.components.map(|component| {
        let (mut found, mut as_cap) = (Identities::default(), Identities::default());
        match component.ok()? {
            Component::Invoke(call) => Some((
                call.0,
                map::argument(call, &mut found).ok().map(|()| found),
                sigrelay_wire::cap::argument(call, &mut as_cap).ok().map(|()| as_cap),
            )),
            Component::Result(contents) => result(contents)
                .ok()?
                .map(|call| (call.0, map::result(call, &mut found).ok().map(|()| found), None)),
            Component::Failure => None,
        }
    });
    Some(format!(
        "{:?} {dialogue:?} {:?}",
        (message.package, message.originating, message.destination),
        Vec::from_iter(components)
    ))
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let (Some(read), Some(short)) = (meaning(data), shortest(Reader(data), 0)) {
        assert_eq!(meaning(&short), Some(read));
    }
});
