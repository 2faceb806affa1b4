//! Gateway screening: `[[screen]]`, followed by the rules of the interconnect's policy.

mod actions;
mod conditions;
mod interconnect;
mod settings;
mod values;

use std::path::Path;

use sigrelay_tables::screen::{Condition, Extras, Field as Fact, Fields, Rule, Side, Values};
use sigrelay_tables::{Linkset, Screen, Topology};
use sigrelay_wire::mtp3::Variant;

pub(crate) use interconnect::PARTNERS;
pub use settings::{Keeping, Rotation, SubscriberStore};
pub(crate) use settings::{gate, numbering};
pub(crate) use values::LIST;
use values::{Lists, Scope};

use crate::document::{Document, Names, Table};
use crate::links::Directory;
use crate::text;

/// The ready interconnect policy.
pub const POLICY: &str = include_str!("../../../../policy/interconnect.toml");

/// The variant that all these linksets share, if they do.
fn common<'t>(linksets: impl Iterator<Item = &'t Linkset>, topology: &Topology) -> Option<Variant> {
    let mut all = linksets
        .filter_map(|linkset| Some(topology.networks.get(linkset.network.index())?.variant));
    let first = all.next().unwrap_or_default();
    all.all(|variant| variant == first).then_some(first)
}

struct Reader<'r> {
    topology: &'r Topology,
    /// For a rule that names no linkset.
    scope: Scope<'r>,
    names: Names,
    lists: Lists,
    keeping: &'r Keeping,
    discarded: Extras,
}

impl Reader<'_> {
    fn rule(&mut self, table: &Table<'_>) -> Rule {
        let (name, topology) = (self.names.define(table), self.topology);
        let from = self.lists.values(table, Fact::From, self.scope).map(|values| Condition {
            field: Fact::From,
            negated: false,
            values,
        });
        let variant = from.as_ref().map_or(self.scope.variant, |from| {
            common(from.numbers().filter_map(|id| topology.linksets.get(id as usize)), topology)
        });
        let scope = Scope { variant, ..self.scope };
        let matched =
            table.table("match").map(|table| conditions::read(&table, &mut self.lists, scope));
        let (action, extras) = actions::read(table, scope, topology, self.discarded);
        let conditions = from.into_iter().chain(matched.unwrap_or_default()).collect();
        let rule = Rule {
            name,
            mode: table.choice("mode", &settings::MODES).unwrap_or_default(),
            conditions,
            action,
            extras,
        };
        let of_interconnect = rule.fields() & (Fields::RELATIONS | Fact::CallingOwner | Fact::Side);
        if let Some(fact) =
            of_interconnect.iter().next().filter(|_| self.keeping.subscribers.is_none())
        {
            table.mistake(
                format!("`{}` has no meaning without [interconnect]", fact.name()),
                "add that, or remove the condition",
            );
        }
        if extras.captures && self.keeping.capture.is_none() {
            table.mistake(
                "this rule captures, and there is no file for that",
                "add [firewall.capture] with a `file`",
            );
        }
        if rule.name == Screen::DEFAULT {
            table.mistake("this name is the default action's", "choose another");
        }
        rule
    }

    fn rules(&mut self, root: &Table<'_>) -> Vec<Rule> {
        self.lists.define(root);
        root.tables("screen").map(|table| self.rule(&table)).collect()
    }

    /// Reads the policy, whose rules apply only to the interconnect's linksets.
    fn policy(&mut self, table: &Table<'_>) -> Option<Vec<Rule>> {
        let field = table.get("policy");
        let read = match field.map(|field| field.input().zip(field.path())) {
            Some(paths) => {
                let (file, path) = &paths?;
                text::read(file).map_err(Into::into).and_then(|text| {
                    Document::read(&text, path, table.reading(), |root| self.rules(root))
                })
            }
            None => {
                Document::read(POLICY, Path::new("the ready policy"), table.reading(), |root| {
                    self.rules(root)
                })
            }
        };
        let mut rules = read
            .map_err(|mistakes| field.or(table.get("linksets")).map(|field| field.adopt(mistakes)))
            .ok()?;
        if let Some(field) = field.filter(|_| rules.is_empty()) {
            field.mistake("this policy has no rules", "restore its file, or set mode = \"off\"");
        }
        let values = Values::numbers([Some(Side::Outside.into())]);
        for rule in &mut rules {
            rule.conditions
                .insert(0, Condition { field: Fact::Side, negated: false, values: values.clone() });
        }
        Some(rules)
    }
}

pub(crate) fn read(
    root: &Table<'_>,
    topology: &Topology,
    directory: &Directory,
) -> (Screen, Keeping) {
    let scope = Scope {
        linksets: &directory.linksets,
        variant: common(topology.each_linkset().map(|(_, linkset)| linkset), topology),
    };
    let ((mut settings, keeping), mut gates) =
        (settings::read(root, scope, topology), directory.gates.clone());
    let mut reader = Reader {
        topology,
        scope,
        names: Names::new("rule"),
        lists: Lists::new(),
        keeping: &keeping,
        discarded: settings.extras,
    };
    let mut rules = reader.rules(root);
    if let Some(table) = root.table("interconnect") {
        if settings.numbering.country_code.is_empty() {
            table.mistake("an interconnect needs the country code, to know our numbers in their national form", "add country_code = \"999\" to [firewall]");
        }
        settings.operators =
            Some(interconnect::read(&table, &directory.linksets, &mut gates).into());
        let outside =
            topology.linksets.iter().zip(&gates).filter(|(_, gate)| gate.side == Side::Outside);
        reader.scope.variant = common(outside.map(|(linkset, _)| linkset), topology);
        let mut policy = reader.policy(&table).unwrap_or_default();
        interconnect::set_modes(&table, &mut policy);
        rules.extend(policy);
    }
    // The slow path counts hits too.
    (Screen::new(rules, gates, settings, topology.workers + 1), keeping)
}
