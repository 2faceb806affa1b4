//! Random translation tables, from their text to the message that leaves, against a naive model.

use std::collections::BTreeMap;
use std::path::Path;

use fastrand::Rng;
use sigrelay_config::Config;
use sigrelay_counters::{Outcome, Reason};
use sigrelay_pipeline::{Context, Payload, Tables};
use sigrelay_tables::{Availability, Choice, LinksetId, Service, Standing};
use sigrelay_wire::mtp3::{Label, Msu, Si, Variant};
use sigrelay_wire::sccp::{self, Form, Nature, Party, Ssn, Title, Unitdata};

use crate::network::*;

const NODES: std::ops::Range<u32> = 11..27;

#[derive(Clone, Default, PartialEq)]
struct Table {
    from: Option<u32>,
    opc: Option<u32>,
    calling: Option<String>,
    operation: Option<u8>,
}

struct Entry {
    table: Table,
    /// A prefix is a range from itself to itself.
    range: [String; 2],
    strip: usize,
    prepend: String,
    /// Each one's point code, priority and weight.
    targets: Vec<(u32, u8, u8)>,
}

struct Message {
    from: u32,
    opc: u32,
    calling: String,
    operation: u8,
    called: String,
}

impl Entry {
    fn text(&self) -> String {
        let Self {
            table: Table { from, opc, calling, operation },
            range: [first, last],
            strip,
            prepend,
            ..
        } = self;
        let conditions = [
            opc.map(|opc| format!("opc = {opc}")),
            calling.as_ref().map(|calling| format!("calling_prefix = '{calling}'")),
            operation.map(|operation| format!("map_operation = {operation}")),
        ];
        let targets = self.targets.iter().map(|(code, priority, weight)| {
            format!("{{ point_code = {code}, priority = {priority}, weight = {weight} }}")
        });
        format!(
            "[[translation]]\n{}\n{}\nmatch = {{ {} }}\nset = {{ strip = {strip}{} }}\nto = [{}]\n",
            if first == last {
                format!("prefix = '{first}'")
            } else {
                format!("range = ['{first}', '{last}']")
            },
            from.map(|from| format!("from = '{from}'")).unwrap_or_default(),
            Vec::from_iter(conditions.into_iter().flatten()).join(", "),
            if prepend.is_empty() { String::new() } else { format!(", prepend = '{prepend}'") },
            Vec::from_iter(targets).join(", "),
        )
    }

    /// How many digits it takes to know that the number is in the range.
    fn narrowness(&self, number: &str, highest: char) -> Option<usize> {
        let [first, last] = &self.range;
        let padded = |count: usize, digit: char| {
            number[..count].to_owned() + &digit.to_string().repeat(first.len() - count)
        };
        (number.len() >= first.len()).then_some(())?;
        (0..=first.len())
            .find(|&count| padded(count, '0') >= *first && padded(count, highest) <= *last)
    }
}

impl Table {
    fn takes(&self, message: &Message) -> bool {
        self.from.is_none_or(|from| from == message.from)
            && self.opc.is_none_or(|opc| opc == message.opc)
            && self.calling.as_ref().is_none_or(|prefix| message.calling.starts_with(prefix))
            && self.operation.is_none_or(|operation| operation == message.operation)
    }
}

fn model<'e>(entries: &'e [Entry], message: &Message, highest: char) -> Option<&'e Entry> {
    let (general, selected): (Vec<_>, Vec<_>) =
        entries.iter().map(|entry| &entry.table).partition(|&table| *table == Table::default());
    selected.into_iter().chain(general).filter(|table| table.takes(message)).find_map(|table| {
        let matches = entries.iter().filter(|entry| entry.table == *table);
        let narrowest = matches
            .filter_map(|entry| Some((entry.narrowness(&message.called, highest)?, entry)))
            .max_by_key(|found| found.0);
        narrowest.map(|(_, entry)| entry)
    })
}

struct Sent(Option<(u32, String)>);

impl Context for Sent {
    fn send(&mut self, _: Choice, label: &Label, payload: impl Payload) {
        let mut bytes = vec![0; payload.length()];
        payload.write(&mut bytes);
        let called = sccp::called_address(Variant::Itu, &bytes).unwrap();
        self.0 = Some((label.dpc.0, Party::of(&called, label.dpc).title.unwrap().digits()));
    }
}

fn load(entries: &[Entry]) -> Option<Config> {
    let nodes = NODES.map(|node| link(node as u8, "") + &linkset(node, &[node as u8], ""));
    let text: String =
        [NODE.to_owned()].into_iter().chain(nodes).chain(entries.iter().map(Entry::text)).collect();
    Config::parse(&text, Path::new(""))
        .map_err(|mistakes| {
            assert!(mistakes.to_string().contains("already has another"), "{mistakes}")
        })
        .ok()
}

/// The DPC and the called number that it leaves with.
fn relay(
    config: &Config,
    down: &[u32],
    message: &Message,
    sls: u8,
) -> Result<(u32, String), Reason> {
    let Config { topology, routes, translations, policies, .. } = config;
    let (availability, id) =
        (&Availability::new(NODES.len()), |node| LinksetId((node - NODES.start) as u16));
    NODES.filter(|node| !down.contains(node)).for_each(|node| {
        availability.set(id(node), Standing { service: Service::Up, congestion: 0 })
    });
    let [called, calling] = [&message.called, &message.calling]
        .map(|digits| Party::global(Title::new(Nature::E164, digits).unwrap(), Some(Ssn(6))));
    let [mut one, mut other] = Default::default();
    let (called, calling) =
        (called.view(Variant::Itu, &mut one), calling.view(Variant::Itu, &mut other));
    let data = &[0x62, 13, 0x48, 1, 1, 0x6c, 8, 0xa1, 6, 2, 1, 1, 2, 1, message.operation];
    let data = &Unitdata {
        form: Form::Plain,
        service: sccp::Service::Class(0),
        hops: 0,
        called,
        calling,
        data,
        options: &[],
    }
    .to_vec()
    .unwrap();
    let (tables, mut sent) = (
        Tables {
            topology,
            availability,
            routes,
            translations,
            policies,
            subsystems: &Default::default(),
            numbers: &Default::default(),
            memory: &sigrelay_tables::Memory::new(1, None, 0, 0),
            now: Default::default(),
        },
        Sent(None),
    );
    match sigrelay_pipeline::process(
        &tables,
        id(message.from),
        &Msu { label: label(message.opc, 2, Si::SCCP, sls), data },
        &mut sent,
    ) {
        Outcome::Dropped(reason) => Err(reason),
        _ => Ok(sent.0.unwrap()),
    }
}

/// Few symbols, so that entries often lie inside each other.
fn number(random: &mut Rng, start: &str, length: usize, highest: char) -> String {
    start
        .chars()
        .chain(std::iter::repeat_with(|| ['0', '4', highest][random.usize(..3)]))
        .take(length)
        .collect()
}

fn entry(random: &mut Rng, start: &str, highest: char) -> Entry {
    let length = start.len() + random.usize(1..=4);
    let mut range = [(); 2].map(|()| number(random, start, length, highest));
    range.sort();
    if random.bool() {
        range[1] = range[0].clone();
    }
    let table = match random.u8(..8) {
        0 => Table { from: Some(11), ..Table::default() },
        1 => Table { opc: Some(7), operation: Some(2), ..Table::default() },
        2 => Table { calling: Some("40".into()), ..Table::default() },
        _ => Table::default(),
    };
    let (mut nodes, heaviest) = (Vec::from_iter(NODES), [1, 255][random.usize(..2)]);
    random.shuffle(&mut nodes);
    nodes.truncate([1, 2, 3, 16][random.usize(..4)]);
    let [strip, added] = [(); 2].map(|()| random.usize(..8).saturating_sub(4));
    let targets =
        nodes.into_iter().map(|node| (node, random.u8(1..4), random.u8(1..=heaviest))).collect();
    Entry { table, range, strip, prepend: number(random, "", added, highest), targets }
}

#[test]
fn tables_ranges_rewriting_and_backups_agree_with_the_model() {
    let mut seen = BTreeMap::<_, u32>::new();
    for seed in 0..60 {
        let random = &mut Rng::with_seed(seed);
        let (start, highest) =
            [("", '9'), ("999", '9'), ("99900000000000000", '9'), ("c", 'f')][seed as usize % 4];
        let mut entries = Vec::new();
        for _ in 0..12 {
            entries.push(entry(random, start, highest));
            entries.truncate(entries.len() - usize::from(load(&entries).is_none()));
        }
        let config = load(&entries).unwrap();
        for _ in 0..400 {
            let (length, chance) =
                (random.usize(start.len().max(3)..=21.min(start.len() + 6)), random.u8(..10));
            let message = Message {
                from: random.u32(11..13),
                opc: random.u32(7..9),
                calling: number(random, "", 4, highest),
                operation: random.u8(2..4),
                called: number(random, start, length, highest),
            };
            let down = Vec::from_iter(NODES.filter(|_| random.u8(..10) < chance));
            let expected =
                model(&entries, &message, highest).ok_or(Reason::NoTranslation).and_then(|entry| {
                    let up = entry.targets.iter().filter(|target| !down.contains(&target.0));
                    let best =
                        up.clone().map(|target| target.1).min().ok_or(Reason::Unavailable)?;
                    let digits = entry.prepend.clone() + &message.called[entry.strip..];
                    let nodes =
                        Vec::from_iter(up.filter(|target| target.1 == best).map(|target| target.0));
                    if digits.len() > 21 { Err(Reason::TooLong) } else { Ok((nodes, digits)) }
                });
            match (relay(&config, &down, &message, random.u8(..16)), &expected) {
                (Ok((dpc, digits)), Ok((nodes, wanted)))
                    if nodes.contains(&dpc) && digits == *wanted => {}
                (Err(reason), Err(wanted)) if reason == *wanted => {}
                (got, _) => panic!("seed {seed}, {}: {got:?}, not {expected:?}", message.called),
            }
            *seen.entry(expected.err()).or_default() += 1;
        }
    }
    assert!(seen.len() == 4 && seen.values().all(|&count| count > 100), "{seen:?}");
}

#[test]
fn sixteen_destinations_share_by_weight_and_a_failure_moves_only_its_own_traffic() {
    let targets = Vec::from_iter(NODES.zip(1..).map(|(node, weight)| (node, 1, weight)));
    let range = ["9".to_owned(), "9".to_owned()];
    let config = load(&[Entry {
        table: Table::default(),
        range,
        strip: 0,
        prepend: String::new(),
        targets: targets.clone(),
    }])
    .unwrap();
    let mut counts = [BTreeMap::<u32, f64>::new(), BTreeMap::new()];
    for serial in 0..50_000 {
        let message = Message {
            from: 11,
            opc: 7,
            calling: "9991".into(),
            operation: 2,
            called: format!("999{}", serial / 16),
        };
        let [usual, other] = [&[][..], &[26]]
            .map(|down| relay(&config, down, &message, serial as u8 % 16).unwrap().0);
        assert!(usual == other || usual == 26);
        counts
            .iter_mut()
            .zip([usual, other])
            .for_each(|(counts, dpc)| *counts.entry(dpc).or_default() += 1.0);
    }
    for (counts, whole) in counts.iter().zip([136.0, 120.0]) {
        for (node, count) in counts {
            let share = count / 50_000.0 * whole / f64::from(node - 10);
            assert!((0.85..1.15).contains(&share), "{node}: {share}");
        }
    }
    assert_eq!(counts.map(|counts| counts.len()), [16, 15]);
}
