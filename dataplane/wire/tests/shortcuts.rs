//! Each decoder's shortcut against the general code beside it.

use sigrelay_wire::m3ua::{Builder, Context, Data, Kind, tag};
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Variant};
use sigrelay_wire::sccp::{
    Address, Form, Message, Opened, RouteOn, Service, Ssn, Unitdata, may_be_segment,
};
use sigrelay_wire::{Digits, Number};

/// The message with each octet changed to every value, and cut at each length.
fn neighbours(sound: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let changed = (0..sound.len()).flat_map(move |at| {
        (0..=255).map(move |octet| [&sound[..at], &[octet], &sound[at + 1..]].concat())
    });
    changed.chain((0..sound.len()).map(|length| sound[..length].to_vec()))
}

fn samples(variant: Variant) -> Vec<Vec<u8>> {
    let title = [0, 0x11, 4, 0x99, 0x19, 0x32, 0x54, 0x76, 0x98, 0x10, 0x32, 0x04];
    let address = |length| Address {
        ssn: Some(Ssn(6)),
        gti: 4,
        variant,
        title: &title[..length],
        ..Address::default()
    };
    let with_code = Address { point_code: Some(PointCode(5)), ..address(9) };
    let pairs = [
        (address(7), address(11)),
        (address(6), address(12)),
        (address(9), with_code),
        (with_code, address(7)),
    ];
    let forms = [
        (Form::Plain, &[][..]),
        (Form::Extended, &[]),
        (Form::Extended, &[0x12, 1, 3]),
        (Form::Extended, &[0x10, 4, 0x81, 1, 2, 3]),
        (Form::Extended, &[0x10, 4, 0, 1, 2, 3, 0x12, 1, 3]),
        (Form::Long, &[]),
        (Form::Long, &[0x10, 4, 0x81, 1, 2, 3]),
    ];
    let message = |(called, calling), (form, options)| {
        let (service, data) = (Service::Class(0x81), &[0x62, 1, 2][..]);
        Unitdata { form, service, hops: 9, called, calling, data, options }.to_vec().unwrap()
    };
    pairs.iter().flat_map(|&pair| forms.map(|form| message(pair, form))).collect()
}

#[test]
fn an_opened_message_is_the_parsed_one_and_its_rerouting_is_its_encoding() {
    let mut rerouted = 0;
    for variant in [Variant::Itu, Variant::Ansi] {
        let samples = samples(variant);
        for bytes in samples.iter().flat_map(|sound| neighbours(sound)) {
            let (mut opened, parsed) = (Opened::default(), Message::parse(variant, &bytes).ok());
            // Nothing may be left of the message before.
            opened.read(variant, &samples[17]);
            opened.read(variant, &bytes);
            assert_eq!(opened.message(), parsed, "{bytes:02x?}");
            let is_segment = opened.unitdata().is_some_and(Unitdata::is_segment);
            assert!(!is_segment || may_be_segment(&bytes), "{bytes:02x?}");
            let (called, calling) = parsed.as_ref().and_then(Message::addresses).unzip();
            for (own, address) in
                [(opened.called_title(), called), (opened.calling_title(), calling.flatten())]
            {
                let title = address.and_then(Address::global_title);
                let international = match title.and_then(|title| title.number()) {
                    Some(Number::International(digits)) => Some(digits),
                    _ => None,
                };
                let is_whole =
                    |digits: &Digits| digits.iter().next().is_some_and(|first| first != 0);
                assert_eq!(
                    (own.get(), own.international()),
                    (title, international.filter(is_whole)),
                    "{bytes:02x?}"
                );
            }
            for (route_on, ssn) in [(RouteOn::Ssn, Some(Ssn(8))), (RouteOn::GlobalTitle, None)] {
                let Some(rerouting) = opened.rerouting(4, route_on, ssn) else { continue };
                let (old, mut copy) = (*opened.unitdata().unwrap(), bytes.clone());
                rerouting.apply(&bytes, &mut copy);
                let new =
                    Unitdata { hops: 4, called: Address { route_on, ssn, ..old.called }, ..old };
                assert_eq!(Some(copy), new.to_vec(), "{bytes:02x?}");
                rerouted += 1;
            }
        }
    }
    assert!(rerouted > 50_000, "{rerouted}");
}

#[test]
fn usual_m3ua_data_is_read_as_it_is_with_an_unknown_parameter_after_it() {
    for (appearance, routing_context) in
        [(None, None), (None, Some(7)), (Some(3), None), (Some(3), Some(7))]
    {
        let context = Context { appearance, routing_context, correlation: None };
        let sound =
            Data { context, msu: Msu { label: Label::default(), data: &[1, 2, 3, 4, 5] } }.to_vec();
        assert_eq!(Data::parse_usual(&sound).map(|data| data.context), Some(context));
        for bytes in neighbours(&sound) {
            let Some(usual) = Data::parse_usual(&bytes) else { continue };
            let longer =
                Builder::new(Kind::Data).raw(&bytes[8..]).number(tag::ASP_IDENTIFIER, 1).finish();
            assert!(Data::parse_usual(&longer).is_none());
            assert_eq!(Data::parse(&longer), Ok(usual), "{bytes:02x?}");
        }
    }
}
