//! `[portability]`: mobile number portability (MNP).

mod rows;

use std::path::PathBuf;

use sigrelay_tables::portability::{Format, Iam, Lengths, Portability, Relay, Shape, Sri};
use sigrelay_tables::screen::Numbering;
use sigrelay_tables::{LinksetId, Ssns};
use sigrelay_wire::Digits;
use sigrelay_wire::sccp::Ssn;

pub use rows::NumberReader;

use crate::document::{Field, Table};
use crate::links::Directory;
use crate::screening::numbering;
use crate::translation::prefix;

const FORMATS: [(&str, Format); 4] = [
    ("cc-rn-nsn", Format::CcRnNsn),
    ("rn-nsn", Format::RnNsn),
    ("rn-cc-nsn", Format::RnCcNsn),
    ("rn", Format::Rn),
];

/// Where the table is, and how numbers are given to it. It is fixed while the node runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NumberStore {
    pub file: PathBuf,
    /// How many changes the journal may hold before they are compacted into the table's file.
    pub fold_after: u64,
    pub reader: NumberReader,
}

/// `unknown` is the code that means "unknown" as a nature of address.
fn shape(
    table: Option<&Table<'_>>,
    formats: &[(&'static str, Format)],
    usual: Format,
    unknown: u8,
) -> Shape {
    let format = table.and_then(|table| table.choice("format", formats)).unwrap_or(usual);
    let nai = table.and_then(|table| table.number("nai", 0..=127)).unwrap_or(match format {
        Format::CcRnNsn => 4,
        Format::RnNsn | Format::Rn => 3,
        Format::RnCcNsn => unknown,
    });
    Shape { format, nai }
}

fn linksets(table: &Table<'_>, key: &'static str, directory: &Directory) -> Vec<LinksetId> {
    let mut all = table.list(key, |field| Some(LinksetId(directory.linksets.find(field)? as u16)));
    all.sort_unstable();
    all
}

fn routing_number(field: Field<'_>) -> Option<Digits> {
    field.noted(rows::routing_number(field.text()?))
}

fn imsi(field: Field<'_>) -> Option<Digits> {
    let imsi = prefix(field)?;
    ((5..=15).contains(&imsi.len()) && imsi.is_decimal())
        .then_some(imsi)
        .or_else(|| field.refuse("this is not an IMSI", "write 5 to 15 digits, from the MCC on"))
}

fn relay(table: &Table<'_>, directory: &Directory) -> Relay {
    let (mut tts, mut ssns) = (table.list("tt", |field| field.number(0..=255)), Ssns::default());
    if tts.is_empty() {
        tts.push(0);
    }
    let listed = table.list("called_ssn", |field| field.number(0..=255));
    let usual = [0, 6].into_iter().filter(|_| listed.is_empty());
    listed.iter().copied().chain(usual).for_each(|ssn| _ = ssns.set(Ssn(ssn), true));
    let relay = Relay {
        from: linksets(table, "from", directory),
        tts,
        ssns,
        shape: shape(Some(table), &FORMATS[..3], Format::CcRnNsn, 0),
        keeps_title: table.flag("keep_title").unwrap_or(false),
        relayed_tt: table.number("relayed_tt", 0..=255),
        relayed_from: linksets(table, "relayed_from", directory),
        answers_sri: table.flag("answer_sri").unwrap_or(false),
    };
    if relay.keeps_title && relay.relayed_tt.is_none() && relay.relayed_from.is_empty() {
        table.mistake(
            "nothing would show that a message has been relayed, so it could loop",
            "add `relayed_tt` or `relayed_from`",
        );
    }
    if relay.relayed_tt.is_some_and(|tt| relay.tts.contains(&tt)) {
        table.mistake(
            "`relayed_tt` is also that of messages that have not been relayed",
            "choose one that `tt` does not list",
        );
    }
    relay
}

fn sri(table: Table<'_>) -> Sri {
    let mut imsis = table.list("networks", |field| {
        let table = field.table()?;
        let (routing, given) =
            (table.need("routing_number", "\"d002\""), table.need("imsi", "\"99902\""));
        routing.and_then(routing_number).zip(given.and_then(imsi))
    });
    imsis.sort_unstable();
    if let Some(field) = table.get("networks").filter(|_| !imsis.is_sorted_by(|a, b| a.0 != b.0)) {
        field.mistake("a routing number is listed twice", "remove one");
    }
    Sri {
        shape: shape(Some(&table), &FORMATS, Format::RnNsn, 0),
        imsi: table.need("imsi", "\"99999\"").and_then(imsi).unwrap_or_default(),
        imsis,
        own_numbers: table.list("own_numbers", prefix),
    }
}

fn iam(table: Table<'_>, directory: &Directory) -> Iam {
    let marks =
        [("indicator", (true, false)), ("parameter", (false, true)), ("both", (true, true))];
    let (marks_indicator, marks_parameter) = table.choice("mark", &marks).unwrap_or(marks[0].1);
    Iam {
        from: linksets(&table, "from", directory),
        shape: shape(Some(&table), &FORMATS, Format::RnNsn, 2),
        marks_indicator,
        marks_parameter,
        marks_unported: table.flag("mark_unported").unwrap_or(false),
    }
}

/// `usual` is the numbering of `[firewall]`, which supplies the defaults.
pub(crate) fn read(
    root: &Table<'_>,
    directory: &Directory,
    usual: Numbering,
) -> Option<(Portability, NumberStore)> {
    let table = root.table("portability")?;
    let (numbering, relaying) = (numbering(&table, usual), table.table("relay"));
    if numbering.country_code.iter().next().is_none_or(|first| first == 0) {
        table.mistake("number portability needs the country code", "add country_code = \"999\"");
    }
    let lengths = Lengths(
        table
            .list("lengths", |field| field.number(1..=14u8))
            .iter()
            .fold(0, |all, length| all | 1 << length),
    );
    let portability = Portability {
        numbering,
        lengths,
        own: table.list("own_routing_numbers", routing_number),
        relay: relaying.as_ref().map(|table| relay(table, directory)),
        sri: table.table("sri").map(sri),
        connect: shape(table.table("connect").as_ref(), &FORMATS, Format::RnNsn, 2),
        iam: table.table("isup").map(|table| iam(table, directory)),
    };
    if let Some((relay, relaying)) = portability.relay.as_ref().zip(relaying) {
        if !relay.keeps_title
            && table.get("lengths").is_none()
            && portability.own.iter().any(|own| own.is_decimal())
        {
            relaying.mistake(
                "a routing number of ours could be taken for the start of a number",
                "add the `lengths` of national numbers to [portability], such as [8, 9]",
            );
        }
        if relay.answers_sri && portability.sri.is_none() {
            relaying.mistake("an answer to SRI needs an IMSI", "add [portability.sri] with `imsi`");
        }
        if (relay.relayed_tt.is_some() || !relay.relayed_from.is_empty())
            && table.get("own_routing_numbers").is_none()
        {
            relaying.mistake(
                "what has been relayed here must end in this network, which has no routing number",
                "add `own_routing_numbers` to [portability]",
            );
        }
    }
    let is_national = table.choice("bare_numbers", &[("international", false), ("national", true)]);
    let store = NumberStore {
        file: table.need("file", "\"numbers.table\"").and_then(Field::path).unwrap_or_default(),
        fold_after: table.number("fold_after", 1..=10_000_000).unwrap_or(100_000),
        reader: NumberReader { numbering, lengths, bare_is_national: is_national.unwrap_or(false) },
    };
    Some((portability, store))
}
