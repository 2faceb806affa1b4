//! SCCP, TCAP, OMAP and BER, through screening and translation. What is sent on must decode again, with
//! the same data.
#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use sigrelay_config::Config;
use sigrelay_pipeline::{Context, Payload, Tables, process};
use sigrelay_tables::{Availability, Choice, Service, Standing};
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si, Variant};
use sigrelay_wire::sccp::Message;

const MORE: &str = "
[[translation]]
gti = 2
prefix = ['*', '1', '123456789012345678901']
route_on = 'ssn'
to = [{ point_code = 3, ssn = 6 }, { point_code = 4 }, { point_code = 9 }]
[[translation]]
gti = 2
tt = 1
range = ['10', '79']
keep_dialogues = true
set = { gti = 3, tt = 77, strip = 1, prepend = '99999999' }
to = [{ point_code = 3, weight = 3 }, { point_code = 4 }, { point_code = 2 }]
[[screen]]
name = 'prefixes'
match = { dpc = 4, calling_prefix = ['1', '22'], called_prefix = '3' }
action = 'discard'
";

static CONFIGS: LazyLock<[Config; 4]> = LazyLock::new(|| {
    Variant::NAMES.map(|(name, _)| {
        let example =
            include_str!("../../examples/relay.toml").replace("\"itu\"", &format!("{name:?}"));
        Config::parse(&(example + MORE), Path::new("")).unwrap()
    })
});

struct Check<'a>(Variant, &'a [u8]);

impl Context for Check<'_> {
    fn send(&mut self, _choice: Choice, _label: &Label, payload: impl Payload) {
        let mut sent = vec![0xee; payload.length()];
        payload.write(&mut sent);
        let (Ok(Message::Unitdata(before)), Ok(Message::Unitdata(after))) =
            (Message::parse(self.0, self.1), Message::parse(self.0, &sent))
        else {
            panic!("{sent:02x?}");
        };
        // One that has grown is segmented, or cut short.
        let is_whole =
            (after.form, after.data, after.options) == (before.form, before.data, before.options);
        assert!(
            is_whole
                || self.1.len() > 240
                    && before.data.windows(after.data.len()).any(|part| part == after.data)
        );
        let is_rewritten = after.called.global_title().is_some_and(|title| title.nature.tt == 77);
        assert!(
            is_rewritten
                || [before.called.title, before.calling.title].contains(&after.called.title)
        );
    }
}

fn relay(Config { topology, routes, translations, policies, .. }: &Config, data: &[u8]) {
    let variant = topology.networks[0].variant;
    let availability = &Availability::new(topology.linksets.len());
    topology
        .each_linkset()
        .for_each(|(id, _)| availability.set(id, Standing { service: Service::Up, congestion: 0 }));
    let label = Label { opc: PointCode(1), dpc: PointCode(2), si: Si::SCCP, ..Label::default() };
    for (from, _) in topology.each_linkset() {
        let tables = &Tables {
            topology,
            availability,
            routes,
            translations,
            policies,
            subsystems: &Default::default(),
            numbers: &Default::default(),
            memory: &sigrelay_tables::Memory::new(1, None, 0, 0),
            now: Default::default(),
        };
        process(tables, from, &Msu { label, data }, &mut Check(variant, data));
    }
    _ = sigrelay_wire::sccp::describe(variant, data);
    _ = sigrelay_wire::omap::Message::parse(variant, data);
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    CONFIGS.iter().for_each(|config| relay(config, data));
    _ = sigrelay_wire::tcap::invocations(data, |_| {});
});
