//! The slow path's SCCP and SUA: connections, management and segments, from two neighbours and two
//! application servers. What it sends on a link must decode again.
#![no_main]

use std::path::Path;
use std::time::Duration;

use sigrelay_config::Config;
use sigrelay_pipeline::{Command, Notice, Punt, Shared};
use sigrelay_signalling::{Order, Signalling};
use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{self, Builder};
use sigrelay_wire::mtp3::{Label, PointCode, Si, Variant};
use sigrelay_wire::sccp::{self, Connection, Kind, Nature, Party, Ssn, Title};
use sigrelay_wire::sua;

const NODE: &str = include_str!("../../examples/conform/sccp-node.toml");

fn address(choice: u8) -> Party {
    let titles = ["99902", "99905", "99971", "99972", "99973", "99974", "1"];
    match titles.get(usize::from(choice % 12)) {
        Some(digits) => Party::global(Title::new(Nature::E164, digits).unwrap(), None),
        None => Party::subsystem(
            PointCode([2, 2, 2, 5, 7][usize::from(choice % 12) - 7]),
            Ssn([241, 242, 1, 243, 244][usize::from(choice % 12) - 7]),
        ),
    }
}

/// A message that is nearly always lawful, between references that have been seen.
fn message(link: u8, [kind, to, from, value]: [u8; 4], rest: &[u8], references: &[u32]) -> Vec<u8> {
    let [destination, source] = [to, from]
        .map(|choice| references[references.len() - 1 - usize::from(choice) % references.len()]);
    let (called, calling, data) = (address(to), address(from), rest);
    if link >= 2 {
        use sua::Kind::*;
        let kind = [Cldt, Cldr, Core, Coak, Coref, Relre, Relco, Codt, Coerr, Coit]
            [usize::from(kind % 10)];
        let (class, cause, partial, data) =
            (value, value, value & 4 != 0, data.repeat(1 + usize::from(value >> 3)));
        let (source_reference, destination_reference, source, destination) =
            (source, destination, Some(calling), Some(called));
        return sua::Message {
            kind,
            class,
            cause,
            partial,
            data,
            source_reference,
            destination_reference,
            source,
            destination,
            ..Default::default()
        }
        .to_vec();
    }
    let [mut one, mut other] = Default::default();
    let (called, calling) =
        (called.view(Variant::Itu, &mut one), calling.view(Variant::Itu, &mut other));
    let kinds = [
        Kind::Request,
        Kind::Confirm,
        Kind::Refused,
        Kind::Released,
        Kind::ReleaseComplete,
        Kind::Data,
        Kind::Error,
        Kind::InactivityTest,
    ];
    let octets = match kinds.get(usize::from(kind % 12)) {
        Some(&kind) => {
            let (destination, source) =
                (sccp::Reference(destination & 0xff_ffff), sccp::Reference(source & 0xff_ffff));
            Connection {
                kind,
                destination,
                source,
                value,
                called: Some(called),
                calling: Some(calling),
                data,
                ..Default::default()
            }
            .to_vec()
        }
        None => {
            let (service, options) = (
                sccp::Service::Class(value & 0x81),
                &[0x10, 4, kind, value >> 5 & 1, 0, 0][..6 * usize::from(value >> 1 & 1)],
            );
            sccp::Unitdata {
                form: sccp::Form::Extended,
                service,
                hops: 3,
                called,
                calling,
                data,
                options,
            }
            .to_vec()
        }
    };
    octets.unwrap_or_default()
}

libfuzzer_sys::fuzz_target!(|steps: Vec<(u8, [u8; 4], &[u8])>| {
    let Config { topology, routes, translations, policies, .. } =
        Config::parse(NODE, Path::new("")).unwrap();
    let (mut node, mut now) = (
        Signalling::new(
            Shared::new(
                topology,
                routes,
                translations,
                policies,
                sigrelay_tables::Memory::new(1, None, 0, 0),
            )
            .into(),
            0,
        ),
        Time::ZERO,
    );
    let manage = |node: &mut Signalling, now, link, bytes: &[u8]| {
        node.take(now, Punt { link, notice: Notice::Message { stream: 0 } }, bytes)
    };
    for link in (0..4).map(LinkId) {
        node.take(now, Punt { link, notice: Notice::Up { incarnation: 1 } }, &[]);
        [m3ua::Kind::AspUp, m3ua::Kind::AspActive]
            .into_iter()
            .for_each(|kind| manage(&mut node, now, link, &Builder::new(kind).finish()));
    }
    let mut references = vec![1, 2];
    for (choice, fields, rest) in steps {
        let (link, from) = (LinkId(u16::from(choice % 4)), LinksetId(u16::from(choice % 4)));
        let label = Label {
            opc: PointCode([5, 7][link.index() % 2]),
            dpc: PointCode(2),
            si: Si::SCCP,
            ..Label::default()
        };
        let notice = if link.0 < 2 {
            Notice::Consumed { from, label }
        } else {
            Notice::Application { from }
        };
        match choice / 4 % 16 {
            0 => now = now + Duration::from_secs(u64::from(fields[0]) * 4),
            1 => manage(
                &mut node,
                now,
                link,
                &Builder::new(
                    [m3ua::Kind::AspActive, m3ua::Kind::AspInactive][usize::from(fields[0] % 2)],
                )
                .finish(),
            ),
            2 => manage(&mut node, now, link, rest),
            3 => node.take(now, Punt { link, notice }, rest),
            4 if fields[0] == 0 => node.operate(now, 0, &Order::RestartSccp),
            _ => node.take(
                now,
                Punt { link, notice },
                &message(choice % 4, fields, rest, &references),
            ),
        }
        node.expire(now);
        for (command, bytes) in node.commands().drain(..) {
            match command {
                Command::Deliver { .. } if sua::is_traffic(&bytes) => references
                    .extend(sua::Message::parse(&bytes).map(|message| message.source_reference)),
                Command::Originate { .. }
                    if matches!(
                        sccp::Message::parse(Variant::Itu, &bytes).unwrap(),
                        sccp::Message::Unitdata(_)
                    ) => {}
                Command::Originate { .. } => {
                    references.push(Connection::parse(Variant::Itu, &bytes).unwrap().source.0)
                }
                _ => {}
            }
        }
    }
});
