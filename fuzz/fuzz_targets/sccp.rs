//! SCCP, TCAP and BER, through screening and translation. What is sent on must decode again, with
//! the same data.
#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use sigrelay_config::Config;
use sigrelay_pipeline::{Payload, Sink, Stages};
use sigrelay_tables::{Availability, Choice, Service, Standing};
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si};
use sigrelay_wire::sccp::Message;

const MORE: &str = "
[[translation]]
gti = 2
prefix = ['*', '1', '123456789012345678901']
route_on = 'ssn'
to = [{ point_code = 3, ssn = 6 }, { point_code = 4 }, { point_code = 9 }]
[[screen]]
name = 'prefixes'
match = { dpc = 4, calling_prefix = ['1', '22'], called_prefix = '3' }
action = 'discard'
";

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    Config::parse(&[include_str!("../../examples/relay.toml"), MORE].concat(), Path::new(""))
        .unwrap()
});

struct Check<'a>(&'a [u8]);

impl Sink for Check<'_> {
    fn send(&mut self, _choice: Choice, _label: &Label, payload: impl Payload) {
        let mut sent = vec![0xee; payload.length()];
        payload.write(&mut sent);
        let (Ok(Message::Unitdata(before)), Ok(Message::Unitdata(after))) =
            (Message::parse(self.0), Message::parse(&sent))
        else {
            panic!("{sent:02x?}");
        };
        assert_eq!(
            (after.form, after.data, after.options),
            (before.form, before.data, before.options)
        );
        assert!([before.called.title, before.calling.title].contains(&after.called.title));
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Config { topology, routes, translations, screen, .. } = &*CONFIG;
    let availability = &Availability::new(topology.linksets.len());
    topology
        .each_linkset()
        .for_each(|(id, _)| availability.set(id, Standing { service: Service::Up, congestion: 0 }));
    let label = Label { opc: PointCode(1), dpc: PointCode(2), si: Si::SCCP, ..Label::default() };
    for (from, _) in topology.each_linkset() {
        Stages { topology, availability, routes, translations, screen }.process(
            from,
            &Msu { label, data },
            &mut Check(data),
        );
    }
    _ = sigrelay_wire::tcap::invocations(data, |_| {});
});
