//! Signalling data records (CDRs), as `docs/sdr.asn` defines them.

use std::time::SystemTime;

use sigrelay_alarms::timestamp;
use sigrelay_pipeline::{Tables, TappedMsu};
use sigrelay_wire::mtp3::{self, Msu, Si};
use sigrelay_wire::sccp;
use yasna::Tag;

use super::flows::class_name;
use crate::{Site, lock};

/// The most records that wait for the disk.
pub(super) const MOST: usize = 400_000;
const VERSION: u8 = 1;

/// A record in DER, without its sequence number.
pub(super) struct Record(Vec<u8>);

fn integer(tag: u64, value: i64) -> Vec<u8> {
    yasna::construct_der(|out| {
        out.write_tagged_implicit(Tag::context(tag), |out| out.write_i64(value))
    })
}

fn text(tag: u64, value: &str) -> Vec<u8> {
    yasna::construct_der(|out| {
        out.write_tagged_implicit(Tag::context(tag), |out| out.write_utf8_string(value))
    })
}

impl Record {
    fn of(tables: &Tables<'_>, tapped: &TappedMsu, data: &[u8], time: SystemTime) -> Self {
        let (TappedMsu { link, linkset, label, .. }, topology) = (*tapped, tables.topology);
        let (msu, variant) = (Msu { label, data }, topology[topology[linkset].network].variant);
        let (code, class) = match label.si {
            Si::SCCP => {
                (data.first().copied(), sigrelay_pipeline::purpose(tables, linkset, &msu).0)
            }
            Si::ISUP => (data.get(2).copied(), Default::default()),
            si => (
                mtp3::heading(variant, data)
                    .ok()
                    .filter(|_| si.is_mtp())
                    .map(|(heading, _)| heading),
                Default::default(),
            ),
        };
        let message = sccp::Message::parse(variant, data).ok().filter(|_| label.si == Si::SCCP);
        let (called, calling) = message.as_ref().and_then(sccp::Message::addresses).unzip();
        let title = |tag, address: Option<&sccp::Address<'_>>| {
            Some(text(tag, &address?.global_title()?.digits?.to_string()))
        };
        // DER has no zeros at the end of a fraction.
        let time = timestamp(time).replace(['-', ':', 'T', 'Z'], "");
        let time = time[..14].to_owned() + time[14..].trim_end_matches(['0', '.']) + "Z";
        let [mtp, sccp] = sigrelay_pipeline::accounts(tables, linkset, &label);
        let fields = [
            Some(text(2, &time)),
            Some(integer(3, label.si.0.into())),
            code.map(|code| integer(4, code.into())),
            Some(text(5, &topology[link].name)),
            Some(integer(6, label.opc.0.into())),
            Some(integer(7, label.dpc.0.into())),
            Some(integer(8, (variant.header_length() + data.len()) as i64)),
            Some(text(9, class_name(label.si, class))),
            mtp.map(|account| text(10, &account.name)),
            sccp.map(|account| text(11, &account.name)),
            title(12, calling.flatten()),
            title(13, called),
        ];
        Self(fields.into_iter().flatten().flatten().collect())
    }

    pub(super) fn encode(&self, number: i64) -> Vec<u8> {
        let fields = [&integer(0, VERSION.into()), &integer(1, number), &self.0];
        yasna::construct_der(|out| {
            out.write_sequence(|out| fields.iter().for_each(|field| out.next().write_der(field)))
        })
    }
}

pub(crate) fn add(
    site: &Site,
    tables: &Tables<'_>,
    tapped: &TappedMsu,
    data: &[u8],
    time: SystemTime,
) {
    let record = Record::of(tables, tapped, data, time);
    match site
        .collector
        .as_ref()
        .map(|collector| lock(&collector.pending))
        .filter(|pending| pending.records.len() < MOST)
    {
        Some(mut pending) => pending.records.push(record),
        None => site.count_unrecorded(1),
    }
}
