//! Each codec against bytes laid out from its specification, and by round trip.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use sigrelay_wire::m3ua::{self, Builder, Context, ErrorCode, Kind, tag};
use sigrelay_wire::map::Operation;
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si, Sls, Variant};
use sigrelay_wire::sccp::{self, Address, Form, Nature, RouteOn, Service, Ssn, Unitdata};
use sigrelay_wire::{Digits, ber, m2pa, m2ua, omap, sctp, tcap};

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.chars().filter_map(|c| c.to_digit(16)).map(|d| d as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

fn operations(text: &str) -> Option<Vec<u8>> {
    let mut found = Vec::new();
    tcap::invocations(&hex(text), |operation| found.push(operation.0)).ok().map(|()| found)
}

#[test]
fn crc32c_is_sent_low_octet_first() {
    // The CRC32c of 32 zero octets is 0x8a9136aa (RFC 3720 B.4).
    let mut packet = [0; 32];
    sctp::set_checksum(&mut packet);
    assert_eq!(packet[8..12], [0xaa, 0x36, 0x91, 0x8a]);
    assert!(sctp::verify_checksum(&mut packet.clone()));
    packet[31] = 1;
    assert!(!sctp::verify_checksum(&mut packet));
}

#[test]
fn point_codes_have_four_spellings() {
    for text in ["1-2-3", "1.2.3", "2067", "0x813"] {
        assert_eq!(Variant::Itu.point_code(text), Ok(PointCode(2067)), "{text}");
    }
    for text in ["8-0-0", "0-256-0", "0-0-8", "16384", "0x4000", "1-2", "", "1-2-3-4", "-1"] {
        assert!(Variant::Itu.point_code(text).is_err(), "{text}");
    }
    assert_eq!(Variant::Itu.show(PointCode(16383)).to_string(), "7-255-7");
}

#[test]
fn the_routing_label_starts_with_the_low_bit_of_the_dpc() {
    let label = Label {
        dpc: PointCode(2),
        opc: PointCode(0x2001),
        sls: Sls(9),
        si: Si::ISUP,
        ni: 2,
        priority: 1,
    };
    assert_eq!(Variant::Itu.parse(&hex("95 02 40 00 98 aa")), Ok(Msu { label, data: &[0xaa] }));
    let in_m2ua = hex("01000601 0000001c 00010008 00000001 0300000a 95 02 40 00 98 aa 0000");
    assert_eq!(m2ua::user_data(&in_m2ua), Ok(Some(&in_m2ua[20..26])));
}

#[test]
fn m3ua_data_is_read_with_or_without_its_last_padding() {
    let message = |length: &str, padding: &str| {
        hex(&format!(
            "01000101 {length} 00060008 00000007 02100011 00000001 00000003 05000009 aa {padding}"
        ))
    };
    let whole = message("00000024", "000000");
    let data = m3ua::Data::parse(&whole).unwrap();
    assert_eq!(
        (data.context.routing_context, data.msu.data, data.msu.label.sls),
        (Some(7), &[0xaa][..], Sls(9))
    );
    assert_eq!(data.to_vec(), whole);
    for variant in [message("00000021", "000000"), message("00000021", ""), message("00000024", "")]
    {
        assert_eq!(m3ua::Data::parse(&variant), Ok(data));
    }
    assert_eq!(m3ua::Data::parse(&message("00000028", "000000")), Err(ErrorCode::ProtocolError));
}

#[test]
fn m3ua_management_is_checked_whole() {
    let check = |bytes: &[u8]| m3ua::Message::parse(bytes).map(|message| message.kind);
    let active = || Builder::new(Kind::AspActive);
    assert_eq!(check(&active().value(0x7777, b"vendor").finish()), Ok(Kind::AspActive));
    assert_eq!(check(&active().number(tag::STATUS, 1).finish()), Ok(Kind::AspActive));
    let cases = [
        (hex("02000301 00000008"), ErrorCode::InvalidVersion),
        (hex("01000701 00000008"), ErrorCode::UnsupportedClass),
        (hex("01000309 00000008"), ErrorCode::UnsupportedType),
        (hex("01000401 0000000c 00060002"), ErrorCode::ParameterFieldError),
        (active().value(tag::ROUTING_CONTEXT, &[1, 2]).finish(), ErrorCode::ParameterFieldError),
        (
            active().number(tag::TRAFFIC_MODE, 1).number(tag::TRAFFIC_MODE, 2).finish(),
            ErrorCode::UnexpectedParameter,
        ),
        (Builder::new(Kind::Dupu).number(tag::AFFECTED, 1).finish(), ErrorCode::MissingParameter),
    ];
    for (bytes, code) in cases {
        assert_eq!(check(&bytes), Err(code), "{bytes:02x?}");
    }
}

#[test]
fn a_udt_is_read_whatever_the_order_of_its_parts() {
    let usual = hex("09 81 03 0b 0f  08 12 06 00 11 04 99 39 01  04 43 01 00 08  02 aa bb");
    let reversed = hex("09 81 0b 05 01  02 aa bb  04 43 01 00 08  08 12 06 00 11 04 99 39 01");
    let Ok(sccp::Message::Unitdata(message)) = sccp::Message::parse(Variant::Itu, &reversed) else {
        panic!()
    };
    let title = message.called.global_title().unwrap();
    assert_eq!((title.nature, title.digits), (Nature::E164, "99931".parse().ok()));
    assert_eq!(
        (message.calling.point_code, message.calling.ssn),
        (Some(PointCode(1)), Some(Ssn(8)))
    );
    assert!(message.wants_return());
    assert_eq!(message.to_vec(), Some(usual));
}

#[test]
fn a_long_pointer_counts_from_its_high_octet() {
    let ludt = hex("13 00 0f 0700 0800 0900 0000  02 42 06  02 42 07  0100 aa");
    let Ok(sccp::Message::Unitdata(message)) = sccp::Message::parse(Variant::Itu, &ludt) else {
        panic!()
    };
    assert_eq!(
        (message.called.ssn, message.calling.ssn, message.data),
        (Some(Ssn(6)), Some(Ssn(7)), &[0xaa][..])
    );
}

#[test]
fn an_operation_is_found_in_every_lawful_form() {
    for form in [
        "62 0d 480101 6c08 a106 020101 020147",
        "62 820011 48810101 6c810a a18107 020101 02810147",
        "62 80 480101 6c80 a180 020101 020147 3080 0000 0000 0000 0000",
        "62 0f 6803040101 6c08 a106 020101 020147",
        "65 13 480101 490101 6c0b a109 020101 800100 020147",
        "61 0b 6c09 a107 020101 02020047",
        "64 16 490101 6c11 a203 020101 a10a 020102 020147 9f2001ff",
    ] {
        assert_eq!(operations(form), Some(vec![71]), "{form}");
    }
    assert_eq!(operations("67 06 490101 4a0101"), Some(vec![]));
    assert_eq!(Operation::named("any-time-interrogation"), Some(Operation(71)));
}

#[test]
fn what_another_reader_might_take_for_an_operation_is_an_error() {
    for form in [
        "62 0d 480101 6c08 a106 020101 060147",
        "62 0e 480101 6c09 a107 020101 02020147",
        "62 0d 480101 6c08 a106 020101 0201c8",
        "62 03 480101 6c08 a106 020101 020147",
        "62 0f 480101 6c00 6c08 a106 020101 020147",
        "62 0e 480101 7f0c08 a106 020101 020147",
        "62 0d 480101 6c08 a506 020101 020147",
        "62 0d 480101 6c08 a106 020101 0201",
    ] {
        assert_eq!(operations(form), None, "{form}");
    }
    let nested = |depth| {
        ber::Reader(&[hex("3080").repeat(depth), vec![0; 2 * depth]].concat()).read().is_ok()
    };
    assert!(nested(32) && !nested(33));
}

fn address() -> impl Strategy<Value = (bool, Option<u32>, Option<u8>, u8, Vec<u8>)> {
    (any::<bool>(), option::of(0..16_384u32), any::<Option<u8>>(), 0..5u8, vec(any::<u8>(), 3..20))
}

#[test]
fn m2pa_ignores_the_spare_octets_and_checks_the_length() {
    use m2pa::{Body, Fsn, Message, Status};
    let status = Message {
        bsn: Fsn::new(0xff_ffff),
        fsn: Fsn::new(0x01_0203),
        body: Body::Status(Status::ProvingEmergency),
    };
    assert_eq!(status.to_vec(), hex("01000b02 00000014 00ffffff 00010203 00000003"));
    assert_eq!(
        Message::parse(&hex("01770b02 00000018 77ffffff 77010203 00000003 f111e400")),
        Ok(status)
    );
    for wrong in [
        "02000b02 00000014",
        "01000a02 00000014",
        "01000b03 00000014",
        "01000b02 00000015",
        "01000b01 0000000f",
    ] {
        assert!(
            Message::parse(&hex(&format!("{wrong} 00000000 00000000 00000003"))).is_err(),
            "{wrong}"
        );
    }
    let data = hex("80 05 3412 feff 07 aa");
    let label = Label {
        opc: PointCode(0xfffe),
        dpc: PointCode(0x1234),
        si: Si::ISUP,
        ni: 0,
        priority: 2,
        sls: Sls(7),
    };
    assert_eq!(m2pa::read_msu(Variant::Japan, &data), Ok(Msu { label, data: &[0xaa] }));
    assert_eq!(m2pa::data(Variant::Japan, &Msu { label, data: &[0xaa] }), data);
}

#[test]
fn an_ansi_address_has_its_subsystem_before_its_point_code() {
    let fields = |variant, text| {
        let bytes = hex(text);
        Address::parse(variant, &bytes).map(|address| (address.ssn, address.point_code))
    };
    assert_eq!(
        fields(Variant::Ansi, "c3 06 030201"),
        Ok((Some(Ssn(6)), Some(PointCode(0x01_0203))))
    );
    assert_eq!(fields(Variant::Ansi, "c1 06"), Ok((Some(Ssn(6)), None)));
    assert_eq!(fields(Variant::Ansi, "43 0302 06"), Ok((Some(Ssn(6)), Some(PointCode(0x0203)))));
    assert_eq!(
        fields(Variant::China, "43 030201 06"),
        Ok((Some(Ssn(6)), Some(PointCode(0x01_0203))))
    );
}

#[test]
fn omap_survives_the_round_trip_and_no_part_of_a_message_is_one() {
    use omap::{Finding, Message, Outcome, Test};
    for (_, variant) in Variant::NAMES {
        let (transaction, destination) = (|| vec![1, 2, 3], PointCode((1 << variant.bits()) - 1));
        let points = || Vec::from_iter((1..=32).map(PointCode));
        let test = Test {
            destination,
            initiator: PointCode(1),
            trace: true,
            threshold: 32,
            traversed: points(),
            new_reports: true,
            direct: true,
        };
        let answer = |any_success, findings: &[Finding]| Message::Answer {
            transaction: transaction(),
            outcome: Outcome {
                any_success,
                findings: findings.iter().copied().collect(),
                reported: true,
            },
        };
        let report = |finding, points| Message::Report {
            transaction: transaction(),
            destination,
            finding,
            points,
        };
        let all = [
            Message::Test { transaction: transaction(), test },
            answer(true, &[]),
            answer(true, &[Finding::Loop, Finding::IndirectRoute]),
            answer(false, &[Finding::TimerExpired]),
            report(None, points()),
            report(Some(Finding::UnknownDestination), vec![]),
            report(Some(Finding::RouteInaccessible), vec![destination]),
            report(Some(Finding::IndirectRoute), vec![destination]),
        ];
        for message in all {
            let bytes = message.emit(variant);
            assert_eq!(Message::parse(variant, &bytes), Ok(message));
            assert!((0..bytes.len()).all(|end| Message::parse(variant, &bytes[..end]).is_err()));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1000, failure_persistence: None, ..Default::default() })]

    #[test]
    fn digits_survive_bcd(text in vec(0..16u32, 0..=21), cut in 0..25usize) {
        let text: String = text.into_iter().filter_map(|digit| char::from_digit(digit, 16)).collect();
        let digits: Digits = text.parse().unwrap();
        prop_assert_eq!(Digits::from_bcd(&digits.bcd().collect::<Vec<_>>(), text.len() % 2 == 1), digits);
        prop_assert_eq!(digits.prefix(cut).to_string(), &text[..cut.min(text.len())]);
    }

    #[test]
    fn a_number_has_the_value_of_its_digits(value in 0..10u64.pow(15), cut in 0..15u32) {
        let text = (value / 10u64.pow(cut)).to_string();
        prop_assert_eq!(text.parse::<Digits>().unwrap().value(), text.parse().ok());
        prop_assert_eq!(format!("{text}a").parse::<Digits>().unwrap().value(), None);
    }

    #[test]
    fn m3ua_data_survives(numbers in any::<[Option<u32>; 3]>(), codes in any::<[u32; 2]>(), octets in any::<[u8; 4]>(), data in vec(any::<u8>(), 0..300)) {
        let context = Context { appearance: numbers[0], routing_context: numbers[1], correlation: numbers[2] };
        let label = Label { opc: PointCode(codes[0]), dpc: PointCode(codes[1]), si: Si(octets[0]), ni: octets[1], priority: octets[2], sls: Sls(octets[3]) };
        let message = m3ua::Data { context, msu: Msu { label, data: &data } };
        let bytes = message.to_vec();
        prop_assert_eq!(m3ua::Data::parse(&bytes), Ok(message));
        prop_assert_eq!(m3ua::Message::parse(&bytes).map(|checked| checked.kind), Ok(Kind::Data));
    }

    #[test]
    fn unitdata_survives(form in 0..3usize, returned: bool, segment: bool, ends in [address(), address()], data in vec(any::<u8>(), 1..=255)) {
        let [called, calling] = ends.each_ref().map(|(on_ssn, code, ssn, gti, title)| Address {
            route_on: if *on_ssn { RouteOn::Ssn } else { RouteOn::GlobalTitle },
            point_code: code.map(PointCode),
            spare: 0,
            ssn: ssn.map(Ssn),
            gti: *gti,
            national: false,
            variant: Variant::Itu,
            title,
        });
        let message = Unitdata {
            form: [Form::Plain, Form::Extended, Form::Long][form],
            service: if returned { Service::Returned(5) } else { Service::Class(0x81) },
            hops: if form == 0 { 0 } else { 7 },
            called,
            calling,
            data: &data,
            options: if form > 0 && segment { &[0x12, 1, 3, 0x10, 4, 0x81, 1, 2, 3] } else { &[] },
        };
        let bytes = message.to_vec().unwrap();
        prop_assert_eq!(sccp::Message::parse(Variant::Itu, &bytes), Ok(sccp::Message::Unitdata(message)));
        prop_assert_eq!(sccp::called_address(Variant::Itu, &bytes), Some(called));
        prop_assert_eq!(message.is_segment(), form > 0 && segment);
        for cut in 0..bytes.len() {
            prop_assert!(sccp::Message::parse(Variant::Itu, &bytes[..cut]).is_err());
        }
    }
}

#[test]
fn sccp_keeps_its_spare_bits() {
    // In the class, both point codes, the title's nature, the segmentation and the importance.
    let mut xudt = vec![0x11, 0x71, 9, 4, 13, 17, 18];
    xudt.extend([9, 0x13, 1, 0xc0, 6, 0, 0x12, 0x84, 0x99, 0x19, 4, 0x43, 2, 0x80, 8, 1, 0xaa]);
    xudt.extend([0x10, 4, 0xf1, 1, 2, 3, 0x12, 1, 0xfb, 0]);
    let Ok(sccp::Message::Unitdata(message)) = sccp::Message::parse(Variant::Itu, &xudt) else {
        panic!()
    };
    assert_eq!(message.called.point_code, Some(PointCode(1)));
    assert_eq!(message.calling.point_code, Some(PointCode(2)));
    assert_eq!(message.to_vec().unwrap(), xudt);
}
