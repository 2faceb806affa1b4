//! Runs of MSUs through number portability, an ISUP profile and aliases. A batch must give what
//! its MSUs give alone, and what the node writes it must be able to read.
#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use sigrelay_config::Config;
use sigrelay_counters::Outcome;
use sigrelay_pipeline::{Arrival, BatchContext, Context, Payload, Tables, process, run_batch};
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
struct Sent(Vec<(LinksetId, Label, Vec<u8>)>, Vec<Outcome>);

impl Context for Sent {
    fn send(&mut self, choice: Choice, label: &Label, payload: impl Payload) {
        let mut data = vec![0; payload.length()];
        payload.write(&mut data);
        self.0.push((choice.linkset, *label, data));
    }
}

impl BatchContext<'_> for Sent {
    fn begin(&mut self, _: &Arrival<'_>) {}

    fn finish(&mut self, _: &Arrival<'_>, outcome: Outcome) {
        self.1.push(outcome);
    }
}

// For each MSU, an octet that makes its label, its length, and its data.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (Config { topology, routes, translations, policies, .. }, mut rest) = (&*CONFIG, data);
    let (availability, memory) = (&Availability::new(2), &Memory::new(1, None, 0, 0).timing(2));
    [0, 1].into_iter().for_each(|id| {
        availability.set(LinksetId(id), Standing { service: Service::Up, congestion: 0 })
    });
    let (subsystems, numbers) = (&Default::default(), &*NUMBERS);
    let tables = Tables {
        topology,
        availability,
        routes,
        translations,
        policies,
        subsystems,
        numbers,
        memory,
        now: Time::ZERO,
    };
    let ([mut alone, mut together], mut batch) = (<[Sent; 2]>::default(), Vec::new());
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
        let before = alone.0.len();
        let outcome = process(&tables, from, msu, &mut alone);
        alone.1.push(outcome);
        batch.push(Arrival::new(0, from, *msu));
        for (to, _, written) in alone.0[before..].iter().filter(|(.., written)| written != data) {
            let onward = &topology[topology[*to].network];
            match si {
                Si::ISUP => _ = isup::Message::parse(onward.isup, written).unwrap(),
                _ => _ = sccp::Message::parse(onward.variant, written).unwrap(),
            }
        }
    }
    run_batch(&tables, &batch, &mut together);
    assert_eq!(alone, together);
});
