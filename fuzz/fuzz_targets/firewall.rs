//! Runs of MSUs through the ready policy and a rule on every field. Each gets one outcome.
#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use sigrelay_config::Config;
use sigrelay_counters::Outcome;
use sigrelay_pipeline::{
    Arrival, BatchContext, Context, Payload, Segments, Tables, facts, run_batch,
};
use sigrelay_tables::screen::{Field, Kind};
use sigrelay_tables::{Availability, Choice, LinksetId, Memory, Service, Standing};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si, Variant};

static CONFIGS: LazyLock<[Config; 4]> = LazyLock::new(|| {
    let rule = |field: &Field| {
        let value = match field.kind() {
            Kind::Linkset => "core",
            Kind::Choice(names) => names[0].1,
            Kind::Context => "reset",
            _ => "1",
        };
        let action = [
            "'report'",
            "'return'",
            "'redirect'\nredirect_to = 3",
            "'limit'\nlimit = { count = 2, per = 'subscriber' }",
        ][*field as usize % 4];
        format!(
            "[[screen]]\nname = '{0}'\nmatch = {{ {0} = '{value}', priority = 1 }}\naction = {action}\n",
            field.name()
        )
    };
    let rules =
        String::from_iter(Field::ALL.iter().filter(|&&field| field != Field::Priority).map(rule));
    Variant::NAMES.map(|(name, _)| {
        let example = include_str!("../../examples/firewall.toml")
            .replace("mode = \"test\"", "")
            .replace("indicator", &format!("variant = {name:?}\nindicator"));
        Config::parse(
            &(example + &rules),
            Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/firewall.toml")),
        )
        .unwrap()
    })
});
static MEMORY: LazyLock<Memory> = LazyLock::new(|| Memory::new(64, Some(16), 0, 0));

/// How many MSUs have had their outcome.
struct Counted(usize);

impl Context for Counted {
    fn send(&mut self, _choice: Choice, _label: &Label, payload: impl Payload) {
        payload.write(&mut vec![0; payload.length()]);
    }
}

impl BatchContext<'_> for Counted {
    fn begin(&mut self, _: &Arrival<'_>) {}

    fn finish(&mut self, _: &Arrival<'_>, _: Outcome) {
        self.0 += 1;
    }
}

// A variant, and then for each MSU an octet that makes its label, its length, and its data.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((variant, mut rest)) = data.split_first() else { return };
    let Config { topology, routes, translations, policies, .. } =
        &CONFIGS[usize::from(variant % 4)];
    let (availability, mut batch) = (&Availability::new(2), Vec::new());
    topology
        .each_linkset()
        .for_each(|(id, _)| availability.set(id, Standing { service: Service::Up, congestion: 0 }));
    let tables = &Tables {
        topology,
        availability,
        routes,
        translations,
        policies,
        subsystems: &Default::default(),
        numbers: &Default::default(),
        memory: &MEMORY,
        now: Time::ZERO,
    };
    while let [bits, length, after @ ..] = rest {
        let data;
        (data, rest) = after.split_at(after.len().min((*length).into()));
        let (from, si) = (
            LinksetId((bits & 1).into()),
            [Si::SCCP, Si::SCCP, Si::ISUP, Si::MANAGEMENT][usize::from(bits >> 1 & 3)],
        );
        let label = Label {
            opc: PointCode(1),
            dpc: PointCode(2 + u32::from(bits >> 3 & 1)),
            si,
            priority: bits >> 4 & 1,
            ..Label::default()
        };
        let msu = Msu { label, data };
        facts(tables, from, &msu);
        batch.push(Arrival::new(0, from, msu));
    }
    let (mut segments, mut counted) = (Segments::new(2), Counted(0));
    segments.join(tables, &batch, &mut |all| run_batch(tables, all, &mut counted));
    segments.expire(tables, Time::NEVER, &mut |all| run_batch(tables, all, &mut counted));
    assert_eq!((counted.0, segments.held()), (batch.len(), 0));
});
