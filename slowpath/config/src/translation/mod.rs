//! `[[translation]]`: global title translation (GTT), with its prefixes and ranges inline or in a
//! CSV file.

mod file;
pub(crate) mod global_title;

use sigrelay_tables::{
    LinksetId, NetworkId, Routes, Selection, TableId, Target, TitleChanges, Topology, Translation,
    Translations, TranslationsBuilder, covering,
};
use sigrelay_wire::Digits;
use sigrelay_wire::map::Operation;
use sigrelay_wire::mtp3::Variant;
use sigrelay_wire::sccp::{Nature, RouteOn, Ssn};

pub(crate) use file::SHEET;

use crate::csv_reader::{self, Flaw};
use crate::document::{Field, Table};
use crate::links::{Directory, variant_of};
use crate::mistake::suggest;
use crate::routing::DEFAULT_PRIORITY;

const MOST_TARGETS: usize = 16;
const ROUTE_ON: [(&str, RouteOn); 2] = [("gt", RouteOn::GlobalTitle), ("ssn", RouteOn::Ssn)];
const REPEATED: &str = "this prefix already has another translation";

pub(crate) fn prefix(field: Field<'_>) -> Option<Digits> {
    field.noted(csv_reader::prefix(field.text()?))
}

fn operation(field: Field<'_>) -> Option<Operation> {
    if !field.is_text() {
        return field.number(0..=255).map(Operation);
    }
    let name = field.text()?;
    Operation::named(name).or_else(|| {
        field.refuse(
            format!("no MAP operation is called {name:?}"),
            suggest(name, Operation::names()),
        )
    })
}

pub(crate) fn range(first: Digits, last: Digits) -> Result<Vec<Digits>, Flaw> {
    if first.is_empty() || first.len() != last.len() || first.iter().gt(last.iter()) {
        let fix = "write the first and the last, with the same count of digits";
        return Err((format!("{first} to {last} is not a range"), fix.into()));
    }
    Ok(covering(first, last))
}

/// What one `[[translation]]` says of all its prefixes.
struct Entry<'t> {
    topology: &'t Topology,
    routes: &'t Routes,
    table: TableId,
    fields: global_title::Fields,
    /// The network of its targets, unless a target names another.
    onward: NetworkId,
    route_on: RouteOn,
    changes: TitleChanges,
    /// The translation's result, with the targets still to be added.
    result: Translation,
}

impl Entry<'_> {
    fn variant(&self, network: NetworkId) -> Variant {
        self.topology
            .networks
            .get(network.index())
            .map(|network| network.variant)
            .unwrap_or_default()
    }

    fn checked(&self, mut target: Target) -> Result<Target, Flaw> {
        (target.network, target.point_code) = self
            .routes
            .real(target.network, target.point_code)
            .unwrap_or((target.network, target.point_code));
        let is_own = self
            .topology
            .networks
            .get(target.network.index())
            .is_some_and(|network| network.is_own(target.point_code));
        if is_own && target.network != self.table.network {
            Err((
                "this is the node's own point code in another network".into(),
                "name another node".into(),
            ))
        } else {
            Ok(Target { is_own, ..target })
        }
    }

    fn target(&self, field: Field<'_>, directory: &Directory) -> Option<Target> {
        let table = field.table()?;
        let network = table
            .get("network")
            .map_or(Some(self.onward), |name| directory.network_called(name, self.topology));
        let target = Target {
            network: network.unwrap_or_default(),
            is_own: false,
            ssn: table.number("ssn", 0..=255).map(Ssn),
            route_on: table.choice("route_on", &ROUTE_ON).unwrap_or(self.route_on),
            priority: table.number("priority", 0..=255).unwrap_or(DEFAULT_PRIORITY),
            weight: table.number("weight", 1..=255).unwrap_or(1),
            point_code: table
                .need("point_code", "\"0-0-3\"")?
                .point_code(self.variant(network?))?,
        };
        field.noted(self.checked(target))
    }

    fn read_inline(
        &self,
        table: &Table<'_>,
        directory: &Directory,
        builder: &mut TranslationsBuilder,
    ) {
        let to = table.need("to", "[{ point_code = \"0-0-3\" }]");
        let mut targets = table.list("to", |field| self.target(field, directory));
        if let Some(to) = to.filter(|_| targets.len() > MOST_TARGETS) {
            to.mistake("too many destinations", format!("keep {MOST_TARGETS}"));
            targets.clear();
        }
        let mut add = |field: Field<'_>, prefixes: &[Digits], least_digits| {
            for &prefix in prefixes {
                if builder.get(self.table, prefix).is_some() {
                    return field.refuse(
                        REPEATED,
                        "list all its destinations in one `to`, and keep ranges apart",
                    );
                }
                builder.set(
                    self.table,
                    prefix,
                    Translation {
                        targets: targets[..].into(),
                        least_digits,
                        ..self.result.clone()
                    },
                );
            }
            Some(())
        };
        let ranges = table.get("range").map(|field| (field, field.items()));
        if ranges.is_none() {
            table.need("prefix", "\"9991\"");
        }
        table.list("prefix", |field| add(field, &[prefix(field)?], 0));
        // One range, or a list of them.
        let ranges =
            ranges.map(
                |(field, items)| {
                    if items.iter().all(|item| item.is_text()) { vec![field] } else { items }
                },
            );
        for field in ranges.unwrap_or_default() {
            let [first, last] = field.items()[..] else {
                field.mistake("a range has two ends", "write them as [\"9991000\", \"9991499\"]");
                continue;
            };
            if let Some((first, last)) = prefix(first).zip(prefix(last)) {
                field
                    .noted(range(first, last))
                    .and_then(|prefixes| add(field, &prefixes, first.len() as u8));
            }
        }
    }
}

fn selection(
    table: &Table<'_>,
    network: Option<NetworkId>,
    topology: &Topology,
    directory: &Directory,
) -> Selection {
    let from = table.list("from", |field| match directory.linksets.find(field)? {
        at if network.is_none_or(|network| topology.linksets[at].network == network) => {
            Some(LinksetId(at as u16))
        }
        _ => field.refuse(
            "this linkset is in another network",
            "choose one in the translation's network",
        ),
    });
    let Some(conditions) = table.table("match") else {
        return Selection { from, ..Selection::default() };
    };
    Selection {
        from,
        opc: conditions.list("opc", |field| field.point_code(variant_of(network, topology))),
        calling: conditions.list("calling_prefix", prefix),
        operation: conditions.list("map_operation", operation),
    }
}

pub(crate) fn read(
    root: &Table<'_>,
    topology: &Topology,
    routes: &Routes,
    directory: &Directory,
) -> Translations {
    let mut builder = TranslationsBuilder::default();
    for table in root.tables("translation") {
        let network = directory.network(&table, topology);
        let (variant, fields) = (variant_of(network, topology), global_title::fields(&table));
        let gti = table.number("gti", 1..=4).unwrap_or(Nature::usual_format(variant));
        let changes = table
            .table("set")
            .map(|set| global_title::changes(&set, Some(gti)))
            .unwrap_or_default();
        let natures = global_title::nature(variant, gti, fields, Nature::E164)
            .and_then(|nature| Ok((nature, global_title::rewrite(&changes, variant, nature)?)));
        let natures = natures.map_err(|(problem, fix)| table.mistake(problem, fix));
        let (is_sound, (nature, rewrite)) =
            (natures.is_ok(), natures.unwrap_or((Nature::E164, None)));
        let onward =
            table.get("to_network").and_then(|name| directory.network_called(name, topology));
        let entry = Entry {
            topology,
            routes,
            table: TableId {
                network: network.unwrap_or_default(),
                nature,
                selection: builder.select(selection(&table, network, topology, directory)),
            },
            fields,
            onward: onward.or(network).unwrap_or_default(),
            route_on: table.choice("route_on", &ROUTE_ON).unwrap_or_default(),
            changes,
            result: Translation {
                rewrite,
                calling: table.table("set_calling").map(|set| global_title::calling(&set, variant)),
                couples: table.flag("coupling").unwrap_or(false),
                keeps_dialogues: table.flag("keep_dialogues").unwrap_or(false),
                ..Translation::default()
            },
        };
        match table.get("file") {
            None => entry.read_inline(&table, directory, &mut builder),
            Some(file) => {
                if let Some(path) = file.input().filter(|_| is_sound) {
                    file.adopt_table(&path, entry.read_file(&path, &mut builder));
                }
            }
        }
    }
    builder.build()
}
