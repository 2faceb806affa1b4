//! A random configuration. Each feature is left out of many, since one setting can change which
//! code handles every message.

mod screening;
mod services;
mod topology;
mod translation;

use std::fmt::Debug;

use crate::dice::Dice;
use crate::network::Site;

pub(crate) const FILE: &str = "node.toml";
pub(crate) const PORTED: &str = "ported.csv";

struct Writer<'w> {
    dice: &'w Dice,
    site: &'w Site,
    text: String,
    files: Vec<(String, String)>,
    /// The names of the home network's linksets, and of the others.
    linksets: Vec<String>,
    foreign_linksets: Vec<String>,
}

impl Writer<'_> {
    fn line(&mut self, line: &str) {
        self.text.extend([line, "\n"]);
    }

    fn table(&mut self, header: &str) {
        self.text.extend(["\n", header, "\n"]);
    }

    /// Numbers, flags, plain text and lists of them are the same in TOML as in `Debug`.
    fn set(&mut self, key: &str, value: impl Debug) {
        self.line(&format!("{key} = {value:?}"));
    }

    /// Sets a key in this percentage of tables.
    fn maybe(&mut self, share: usize, key: &str, value: impl Debug) {
        if self.dice.percent(share) {
            self.set(key, value);
        }
    }

    fn some_linksets(&self, most: usize) -> Vec<String> {
        self.dice.some(&self.linksets, most)
    }
}

/// The name and the contents of each file.
pub(crate) fn files(dice: &Dice, site: &Site) -> Vec<(String, String)> {
    let mut writer = Writer {
        dice,
        site,
        text: String::new(),
        files: Vec::new(),
        linksets: Vec::new(),
        foreign_linksets: Vec::new(),
    };
    let (has_profiles, has_portability) = (dice.percent(45), dice.percent(45));
    topology::write(&mut writer, has_profiles);
    translation::write(&mut writer);
    services::subsystems(&mut writer, has_portability);
    if has_portability {
        services::portability(&mut writer);
    }
    if has_profiles {
        services::isup_profiles(&mut writer);
    }
    if dice.percent(30) {
        services::accounts(&mut writer);
    }
    screening::write(&mut writer);
    writer.files.push((FILE.into(), writer.text));
    writer.files
}
