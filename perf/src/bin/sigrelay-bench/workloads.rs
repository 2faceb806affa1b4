//! The configurations that are measured.

use std::collections::HashSet;
use std::fmt::Write;

use sigrelay_perf::Traffic;
use sigrelay_perf::roaming::numbering::{PARTNER_RANGES, Subscriber};
use sigrelay_tables::Sighting;

use crate::files::Shared;

/// Associations in, and as many out.
pub(crate) const PAIRS: u32 = 16;
pub(crate) const NODE: &str = "198.51.100.1";
pub(crate) const PEERS: &str = "198.51.100.2";
pub(crate) const PREFIXES: usize = 1_000_000;
pub(crate) const RULES: usize = 10_000;
pub(crate) const SUBSCRIBERS: u32 = 10_000_000;
const PARTNERS: u32 = 100;
/// Operations that the traffic uses, and some that it does not.
const USED: [&str; 5] = [
    "updateLocation",
    "sendAuthenticationInfo",
    "sendRoutingInfoForSM",
    "mt-ForwardSM",
    "insertSubscriberData",
];
const FORBIDDEN: [&str; 6] = [
    "anyTimeInterrogation",
    "provideSubscriberInfo",
    "sendIMSI",
    "provideSubscriberLocation",
    "sendRoutingInfo",
    "activateTraceMode",
];

/// Each peer's number is its point code, its port and its routing context.
pub(crate) fn sender(pair: u32) -> u32 {
    3000 + pair
}

pub(crate) fn receiver(pair: u32) -> u32 {
    4000 + pair
}

pub(crate) fn number(
    random: &mut fastrand::Rng,
    start: &str,
    lengths: std::ops::RangeInclusive<usize>,
) -> String {
    let more = random.usize(lengths) - start.len();
    start.chars().chain((0..more).map(|_| random.digit(10))).collect()
}

/// Prefixes of 9 to 12 digits, some inside others, spread over the receivers. If `weighted`, each is
/// shared by two.
pub(crate) fn prefixes(count: usize, weighted: bool) -> Result<String, std::fmt::Error> {
    let (mut random, mut seen) = (fastrand::Rng::with_seed(1), HashSet::new());
    let mut text = format!("prefix,point_code,ssn{}\n", if weighted { ",load_weight" } else { "" });
    while seen.len() < count {
        let prefix = number(&mut random, "999", 9..=12);
        if seen.insert(prefix.clone()) {
            let pair = random.u32(..PAIRS);
            let (first, second) = (receiver(pair), receiver((pair + 1) % PAIRS));
            match weighted {
                true => writeln!(text, "{prefix},{first},6,3\n{prefix},{second},6,1")?,
                false => writeln!(text, "{prefix},{first},6")?,
            }
        }
    }
    Ok(text)
}

/// A translation that keeps each dialogue to one of two receivers.
pub(crate) fn keeping_dialogues(prefix: &str) -> String {
    format!(
        "[[translation]]\nprefix = {prefix:?}\nroute_on = \"ssn\"\nkeep_dialogues = true\n\
         to = [{{ point_code = {} }}, {{ point_code = {} }}]\n",
        receiver(0),
        receiver(1)
    )
}

/// The generator's calling numbers and visitors, as networks all around the world.
pub(crate) fn partners() -> String {
    let row = |at: u32| {
        let (latitude, longitude) = (at as i32 - 50, at * 37 % 180);
        let row = |range| {
            format!("partner {at},999{range}{at:02},999{at:02},{latitude},{longitude},300\n")
        };
        PARTNER_RANGES.map(row).concat()
    };
    "partner,number_prefix,imsi_prefix,latitude,longitude,radius_km\n".to_owned()
        + &String::from_iter((0..PARTNERS).map(row))
}

/// Subscribers whom the generator names, last seen at the partners long ago.
pub(crate) fn sightings() -> impl Iterator<Item = Sighting> {
    (0..SUBSCRIBERS).map(|number| Sighting {
        imsi: Traffic::imsi(number),
        seconds: 1,
        node: Subscriber(number).previous_vlr(),
        has_left: false,
        is_packet: false,
    })
}

/// A tenth of the rules allow operations of the traffic from some of its calling numbers. The rest
/// discard, and the traffic matches none of those in full. The ready policy follows them.
pub(crate) fn firewall(rules: usize, own_numbers: &[String], capacity: u32) -> String {
    let mut random = fastrand::Rng::with_seed(2);
    let senders = Vec::from_iter((0..PAIRS).map(|pair| sender(pair).to_string()));
    let mut text = format!(
        "[firewall]\ncountry_code = \"999\"\nreports = {{ file = \"violations.jsonl\" }}\n\
         subscribers = {{ file = {:?}, capacity = {capacity} }}\n\
         [interconnect]\nlinksets = {senders:?}\npartners = {:?}\n\
         own_numbers = {own_numbers:?}\nown_imsis = [\"00101\"]\n",
        Shared::Subscribers.name(),
        Shared::Partners.name()
    );
    for rule in 0..rules {
        let (from, foreign) =
            (format!("from = [\"{}\"]", sender(random.u32(..PAIRS))), random.u32(5000..16_000));
        let operation =
            format!("map_operation = [\"{}\"]", FORBIDDEN[random.usize(..FORBIDDEN.len())]);
        let action = if rule % 10 == 4 { "allow" } else { "discard" };
        let (from, conditions) = match rule % 10 {
            0 => (&*from, format!("opc = [{foreign}], dpc = [2]")),
            1 => ("", format!("dpc = [{foreign}], si = [\"isup\", \"sccp\"]")),
            2 | 3 => ("", format!("calling_prefix = [\"{}\"]", number(&mut random, "9992", 7..=9))),
            4 => {
                let (prefix, used) =
                    (number(&mut random, "9991", 7..=9), USED[random.usize(..USED.len())]);
                ("", format!("calling_prefix = [\"{prefix}\"], map_operation = [\"{used}\"]"))
            }
            5 => (
                "",
                format!(
                    "calling_prefix = [\"{}\"], {operation}",
                    number(&mut random, "9991", 7..=9)
                ),
            ),
            6 | 7 => (
                "",
                format!("called_prefix = [\"{}\"], {operation}", number(&mut random, "999", 7..=9)),
            ),
            8 => (
                "",
                format!(
                    "opc = [{foreign}], called_prefix = [\"{}\"]",
                    number(&mut random, "999", 7..=9)
                ),
            ),
            _ => (&*from, operation),
        };
        text += &format!(
            "[[screen]]\nname = \"{rule}\"\n{from}\nmatch = {{ {conditions} }}\naction = \"{action}\"\n"
        );
    }
    text
}

/// OsmoSTP relaying between this many pairs of TCP clients.
pub(crate) fn osmo(pairs: u32, [node, far]: [&str; 2]) -> String {
    let peers = (0..pairs).flat_map(|pair| [sender(pair), receiver(pair)]);
    let each = |part: &dyn Fn(u32, String) -> String| -> String {
        peers
            .clone()
            .map(|peer| part(peer, format!("{}.{}.{}", peer >> 11, peer >> 3 & 255, peer & 7)))
            .collect()
    };
    let asps = each(&|peer, _| {
        format!(
            " asp p{peer} {peer} 2905 m3ua tcp\n  remote-ip {far}\n  local-ip {node}\n  role sg\n  transport-role server\n"
        )
    });
    let servers = each(&|peer, code| {
        format!(" as s{peer} m3ua\n  asp p{peer}\n  routing-key {peer} {code}\n")
    });
    let routes = each(&|peer, code| format!("  update route {code} 7.255.7 linkset s{peer}\n"));
    format!(
        "log stderr\n logging level set-all error\nline vty\n bind 127.0.0.{pairs}\ncs7 instance 0\n point-code 0.0.2\n\
         {asps}{servers} route-table system\n{routes} listen m3ua 2905 tcp\n  local-ip {node}\n"
    )
}
