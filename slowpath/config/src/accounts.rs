//! `[[account]]`.

use hashbrown::HashMap;
use sigrelay_tables::screen::Action;
use sigrelay_tables::{Account, Accounts, LinksetId, Screen, Topology};

use crate::document::{Field, Names, Table};
use crate::links::{Directory, variant_of};

fn claim<K: Eq + std::hash::Hash>(
    owners: &mut HashMap<K, usize>,
    field: Field<'_>,
    key: K,
    account: usize,
) -> Option<()> {
    owners.insert(key, account)?;
    field.refuse("this is in an account already", "list it in one")
}

pub(crate) fn read(
    root: &Table<'_>,
    topology: &Topology,
    directory: &Directory,
    screen: &Screen,
) -> Accounts {
    let (mut accounts, mut names) = (Accounts::default(), Names::new("account"));
    for (at, table) in root.tables("account").enumerate() {
        table.list("linksets", |field| {
            let id = directory.linksets.find(field)?;
            if topology.linksets.get(id).is_some_and(|linkset| linkset.protocol.is_sua()) {
                return field.refuse("SUA carries no MSUs to account", "remove this linkset");
            }
            claim(&mut accounts.by_linkset, field, LinksetId(id as u16), at)
        });
        if table.get("point_codes").is_some() {
            let network = directory.network(&table, topology);
            table.list("point_codes", |field| {
                claim(
                    &mut accounts.by_origin,
                    field,
                    (network?, field.point_code(variant_of(network, topology))?),
                    at,
                )
            });
        } else if table.get("linksets").is_none() {
            table.mistake("this account has no traffic", "add `linksets`, `point_codes`, or both");
        }
        accounts.all.push(Account {
            name: names.define(&table),
            records: table.flag("records").unwrap_or(false),
        });
    }
    accounts.has_records = accounts.all.iter().any(|account| account.records);
    let mut tags = HashMap::new();
    for (rule, _) in screen.effects().filter(|(_, effect)| effect.action == Action::Count) {
        if let Some(other) = tags
            .insert(screen.tag(rule), screen.name(rule))
            .filter(|&other| other != screen.name(rule))
        {
            root.mistake(
                format!(
                    "the counts of rules {other:?} and {:?} could not be told apart, since their names have the same hash",
                    screen.name(rule)
                ),
                "rename one",
            );
        }
    }
    accounts
}
