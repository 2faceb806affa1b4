//! Runs of MSUs through number portability, an ISUP profile and aliases. The short way and the long
//! way must agree, and what the node writes it must be able to read.
#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use sigrelay_config::Config;
use sigrelay_pipeline::{Payload, Sink, Stages};
use sigrelay_tables::portability::{Change, Numbers};
use sigrelay_tables::{Availability, Choice, LinksetId, Memory, Service, Standing};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si};
use sigrelay_wire::{isup, sccp};

const MORE: &str = "[[isup_profile]]\nname = 'p'\ninterlock_codes = '0999:*'\nservices = { uus = 'remove', colp = 'remove' }\n\
    [[subsystem]]\nnetwork = 'intl'\nssn = 146\nservice = 'portability'\n\
    [[translation]]\nnetwork = 'intl'\nprefix = '*'\nto.point_code = 1\n\
    [portability]\nfile = 't'\ncountry_code = '999'\nown_routing_numbers = 'd3'\n\
    relay.answer_sri = true\nsri.imsi = '99999'\nisup = { format = 'rn', mark = 'both' }\n";

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let example =
        include_str!("../../examples/ansi.toml").replace("variant =", "isup = 'itu'\nvariant =");
    Config::parse(
        &(example.replace("links = [\"hlr\"]", "links = 'hlr'\nisup_profile = 'p'") + MORE),
        Path::new("fuzz.toml"),
    )
    .unwrap()
});
static NUMBERS: LazyLock<Numbers> = LazyLock::new(|| {
    let range = |digits: u32| Change {
        numbers: [999 * 10u64.pow(digits), 1000 * 10u64.pow(digits) - 1],
        to: ["d3", "1", "123456789012345"][digits as usize % 3].parse().ok(),
    };
    Numbers::default().with((1..=12).map(range)).unwrap().0
});

#[derive(Debug, Default, PartialEq)]
struct Sent(Vec<(LinksetId, Label, Vec<u8>)>);

impl Sink for Sent {
    fn send(&mut self, choice: Choice, label: &Label, payload: impl Payload) {
        let mut data = vec![0; payload.length()];
        payload.write(&mut data);
        self.0.push((choice.linkset, *label, data));
    }
}

// For each MSU, an octet that makes its label, its length, and its data.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (Config { topology, routes, translations, screen, .. }, mut rest) = (&*CONFIG, data);
    let (availability, memory) = (&Availability::new(2), &Memory::new(1, None, 0, 0).timing(2));
    [0, 1].into_iter().for_each(|id| {
        availability.set(LinksetId(id), Standing { service: Service::Up, congestion: 0 })
    });
    let (subsystems, numbers) = (&Default::default(), &*NUMBERS);
    let stages = Stages {
        topology,
        availability,
        routes,
        translations,
        screen,
        subsystems,
        numbers,
        memory,
        now: Time::ZERO,
    };
    while let [bits, length, after @ ..] = rest {
        let (data, from);
        (data, rest) = after.split_at(after.len().min((*length).into()));
        from = LinksetId((bits & 1).into());
        let (network, opc) = (topology[from].network, topology[from].adjacent);
        let dpc = if bits & 2 == 0 {
            topology[network].point_code
        } else {
            PointCode([75, 0x05_0901][from.index()])
        };
        let si = if bits & 4 == 0 { Si::SCCP } else { Si::ISUP };
        let msu = &Msu {
            label: Label { opc, dpc, si, ni: topology[network].indicator, ..Label::default() },
            data,
        };
        let [mut short, mut long] = <[Sent; 2]>::default();
        assert_eq!(
            stages.process(from, msu, &mut short),
            stages.process_in_full(from, msu, &mut long)
        );
        assert_eq!(short, long);
        for (to, _, written) in short.0.iter().filter(|(.., written)| written != data) {
            let onward = &topology[topology[*to].network];
            match si {
                Si::ISUP => _ = isup::Message::parse(onward.isup, written).unwrap(),
                _ => _ = sccp::Message::parse(onward.variant, written).unwrap(),
            }
        }
    }
});
