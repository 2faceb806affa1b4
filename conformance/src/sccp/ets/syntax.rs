//! Messages with a syntax error, which are discarded in every state (Q.714 3.8.3 and 4.3).

use sigrelay_wire::sccp::{Kind, Party, option};

use super::unexpected::{self, State};
use crate::Test;
use crate::sccp::Who::*;
use crate::sccp::bench::Bench;
use crate::sccp::connections::{Leg, Part};
use crate::sccp::datagrams::{RETURN, To};
use crate::sccp::message::Co;
use crate::sccp::test;
use crate::step::Step;

/// No message has this type.
const UNKNOWN_TYPE: u8 = 0x7e;

#[derive(Clone, Copy)]
enum Flaw {
    /// The octet at this place has this value.
    Octet(usize, u8),
    /// The called address is these octets.
    Called(&'static [u8]),
    /// The called address lacks so many of its octets that its indicator is wrong.
    CutAddress,
}

use Flaw::*;

const NO_TITLE: Flaw = Called(&[0x12, 6]);
const NO_SSN: Flaw = Called(&[0x42]);
const SSN_NOT_INDICATED: Flaw = Called(&[0x40]);
const TITLE_NOT_INDICATED: Flaw = Called(&[0x02, 6]);

/// For a relay, and for an end node.
const CONNECTIONLESS: &[([&str; 2], &str, Flaw)] = &[
    (["DTC128", "DTC128a"], "whose pointer to the calling address leads outside it", Octet(3, 250)),
    (["DTC129", "DTC129a"], "whose pointer to the called address leads outside it", Octet(2, 250)),
    (["DTC130", "DTC130a"], "whose pointer to the data leads outside it", Octet(4, 250)),
    (["DTC131", "STC039 DTC131a"], "of an unknown type", Octet(0, UNKNOWN_TYPE)),
    (["DTC132", "DTC132a"], "of class 2", Octet(1, RETURN | 2)),
    (["DTC133", "DTC133a"], "of an unknown class", Octet(1, RETURN | 9)),
    (["DTC134", "DTC134a"], "whose called address is shorter than its indicator says", CutAddress),
    (["DTC135", ""], "with no room for its global title", NO_TITLE),
    (["", "DTC136"], "with no room for its SSN", NO_SSN),
    (["", "DTC137"], "that routes on an SSN and indicates none", SSN_NOT_INDICATED),
    (["DTC138", ""], "that routes on a global title and indicates none", TITLE_NOT_INDICATED),
];

const REQUESTS: &[(&str, &str, Flaw)] = &[
    ("DTC214", "of an unknown type", Octet(0, UNKNOWN_TYPE)),
    (
        "DTC215",
        "whose global title is of no known format",
        Called(&[0x3e, 6, 0, 0x12, 4, 0x99, 0x09]),
    ),
    ("DTC216", "of class 0", Octet(4, 0)),
    ("DTC217", "whose pointer to the called address leads outside it", Octet(5, 250)),
    ("DTC218", "with no room for its global title", NO_TITLE),
    ("DTC219", "with no room for its SSN", NO_SSN),
    ("DTC220", "that routes on an SSN and indicates none", SSN_NOT_INDICATED),
    ("DTC221", "that routes on a global title and indicates none", TITLE_NOT_INDICATED),
];

/// For a relay, and for an end node.
const IN_A_CALL: &[([&str; 2], State, Kind, &str, Flaw)] = &[
    (["DTC222", ""], State::Incoming, Kind::Data, "of an unknown type", Octet(0, UNKNOWN_TYPE)),
    (["DTC224", "DTC224a"], State::Outgoing, Kind::Confirm, "of class 0", Octet(7, 0)),
    (
        ["DTC225", "DTC225a"],
        State::Outgoing,
        Kind::Refused,
        "whose optional part lies outside it",
        Octet(5, 250),
    ),
    (
        ["DTC226", "DTC226a"],
        State::Outgoing,
        Kind::Confirm,
        "whose called address lies outside it",
        Octet(8, 250),
    ),
    (
        ["DTC227", "DTC227a"],
        State::Outgoing,
        Kind::Confirm,
        "with no room for its global title",
        NO_TITLE,
    ),
    (["DTC228", "DTC228a"], State::Outgoing, Kind::Confirm, "with no room for its SSN", NO_SSN),
    (
        ["DTC229", "DTC229a"],
        State::Outgoing,
        Kind::Confirm,
        "that routes on an SSN and indicates none",
        SSN_NOT_INDICATED,
    ),
    (
        ["DTC230", "DTC230a"],
        State::Outgoing,
        Kind::Confirm,
        "that routes on a global title and indicates none",
        TITLE_NOT_INDICATED,
    ),
    (
        ["DTC231", "DTC231a"],
        State::Outgoing,
        Kind::Confirm,
        "of an unknown type",
        Octet(0, UNKNOWN_TYPE),
    ),
    (["", "DTC234"], State::Active, Kind::Data, "of an unknown type", Octet(0, UNKNOWN_TYPE)),
    (
        ["DTC239", "DTC239a"],
        State::Releasing,
        Kind::ReleaseComplete,
        "of an unknown type",
        Octet(0, UNKNOWN_TYPE),
    ),
];

/// `at` is the length octet of the called address, and `pointers` lead past that address.
fn spoil(mut octets: Vec<u8>, flaw: Flaw, at: usize, pointers: &[usize]) -> Vec<u8> {
    let address = match flaw {
        Octet(place, value) => {
            octets[place] = value;
            return octets;
        }
        Called(address) => address.to_vec(),
        // It says that it has a point code too, and then ends.
        CutAddress => vec![octets[at + 1] | 1, octets[at + 2]],
    };
    let (old, new) = (octets[at], address.len() as u8);
    pointers.iter().for_each(|&pointer| octets[pointer] = octets[pointer] + new - old);
    octets.splice(at..=at + usize::from(old), [new].into_iter().chain(address));
    octets
}

fn connectionless(bench: &mut Bench<'_>, to: To, flaw: Flaw) -> Step {
    let route = bench.p.route(to, true);
    let unit = bench.unit(B, &route.called, RETURN);
    bench.send_octets(B, &spoil(unit.octets(), flaw, 5, &[3, 4]));
    bench.expect_silence()?;
    bench.pass(B, &route, &unit).map(drop)
}

fn request(bench: &mut Bench<'_>, flaw: Flaw) -> Step {
    let (who, route) = bench.route_of(Part::Destination);
    let (leg, request) = bench.request(who, &route.called);
    bench.send_octets(who, &spoil(request.octets(), flaw, 7, &[6]));
    bench.expect_silence()?;
    let (call, _) = bench.offer_with(leg, request, &route)?;
    let call = bench.answer(call, Vec::new())?;
    bench.complete(call)
}

fn answer(leg: Leg, responding: Party, kind: Kind, flaw: Flaw) -> Vec<u8> {
    let octets = Co { called: Some(responding), ..leg.usual(kind) }.octets();
    debug_assert!(kind != Kind::Confirm || octets[9] == option::CALLED);
    spoil(octets, flaw, 10, &[])
}

pub(super) fn tests() -> Vec<Vec<Test>> {
    let datagrams = CONNECTIONLESS.iter().flat_map(|&(ids, words, flaw)| {
        [(ids[0], "a relay", To::RemoteSsn), (ids[1], "an end node", To::OwnSsn)].map(
            |(id, node, to)| {
                test(id, format!("A UDT {words} is discarded at {node}"), move |bench| {
                    connectionless(bench, to, flaw)
                })
            },
        )
    });
    let requests = REQUESTS.iter().map(|&(id, words, flaw)| {
        test(id, format!("A CR {words} is discarded"), move |bench| request(bench, flaw))
    });
    let answers = IN_A_CALL.iter().flat_map(|&(ids, state, kind, words, flaw)| {
        unexpected::discards(ids, state, &format!("{} {words}", kind.name()), move |bench, leg| {
            answer(leg, bench.p.subsystem(leg.who), kind, flaw)
        })
    });
    datagrams.chain(requests).chain(answers).collect()
}
