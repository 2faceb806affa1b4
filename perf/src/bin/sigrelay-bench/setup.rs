//! What each workload asks of the gateway and of the generator.

use crate::files::Shared;
use crate::links::Contexts;
use crate::trials::Trial;
use crate::{ported, roaming, scale, workloads};

pub(crate) struct Setup {
    /// What follows the links in the gateway's configuration.
    pub(crate) settings: String,
    /// The generator's arguments for its traffic.
    pub(crate) traffic: String,
    pub(crate) contexts: Contexts,
    /// The files that those two name, besides the subscribers.
    pub(crate) files: Vec<Shared>,
}

impl Setup {
    pub(crate) fn of(trial: Trial) -> Self {
        let mut setup = match trial.rules() {
            None => Self::relay(trial),
            Some(rules) if trial == Trial::Roaming => Self::roaming(rules),
            Some(rules) => Self::firewall(trial, rules),
        };
        if trial.has_many_links() {
            setup.settings += &scale::settings();
            setup.traffic += &scale::peers();
        }
        setup
    }

    fn relay(trial: Trial) -> Self {
        let traffic = match trial {
            Trial::Idle => "--rate 1000",
            Trial::M2pa => "--window 4096 --m2pa 2",
            Trial::Unbundled => "--window 1024 --no-bundling",
            Trial::Osmo | Trial::OsmoPair => "--window 512",
            // With less, each of the 32 connections has only a few MSUs for a system call.
            Trial::Tcp => "--window 16384",
            _ => "--window 4096",
        };
        let traffic = format!("--mix isup {traffic}");
        Self { settings: String::new(), traffic, contexts: Contexts::Usual, files: Vec::new() }
    }

    fn roaming(rules: usize) -> Self {
        let files = [Shared::RoamingPrefixes, Shared::RoamingDefaults, Shared::Partners];
        let [prefixes, defaults, _] = files.map(Shared::name);
        Self {
            settings: roaming::translations(prefixes, defaults)
                + &workloads::firewall(rules, &roaming::own_numbers(), roaming::CAPACITY),
            traffic: format!(
                "--mix roaming --translate-at 2 --called-file {prefixes} --window 4096"
            ),
            contexts: Contexts::Mixed,
            files: files.into(),
        }
    }

    fn firewall(trial: Trial, rules: usize) -> Self {
        // The ported workload writes files of its own.
        let [table, called] = match trial {
            Trial::Ported => [None; 2],
            Trial::Scale => [Some(Shared::ScalePrefixes); 2],
            Trial::Weighted | Trial::KeepDialogues => {
                [Some(Shared::WeightedPrefixes), Some(Shared::Prefixes)]
            }
            _ => [Some(Shared::Prefixes); 2],
        };
        let more = match trial {
            Trial::Ported => ported::SETTINGS.to_owned(),
            Trial::Rewriting => "set = { strip = 3, prepend = \"99900\" }\n".to_owned(),
            Trial::KeepDialogues => "keep_dialogues = true\n".to_owned(),
            Trial::KeepDialoguesUnused => workloads::keeping_dialogues("999d"),
            _ => String::new(),
        };
        let traffic = match trial {
            Trial::Ported => "--ported",
            Trial::Violations => "--blocked 75",
            Trial::CallingPointCode => "--shape calling-point-code",
            Trial::NationalCalling => "--shape national-calling",
            Trial::Xudt => "--shape xudt",
            Trial::SomeXudt => "--shape some-xudt",
            Trial::Ludt => "--shape ludt",
            Trial::TwoSegments => "--shape two-segments",
            Trial::TwoComponents => "--shape two-components",
            Trial::IndefiniteLengths => "--shape indefinite-lengths",
            Trial::Rewriting => "--shape rewritten",
            _ => "",
        };
        let window = if trial == Trial::Overload { 65_536 } else { 4096 };
        Self {
            settings: format!(
                "[[translation]]\nfile = {:?}\nroute_on = \"ssn\"\n{more}{}",
                table.map_or(ported::PREFIXES, Shared::name),
                workloads::firewall(rules, &["9993".into()], workloads::SUBSCRIBERS)
            ),
            traffic: format!(
                "--mix map --translate-at 2 --called-file {} --window {window} {traffic}",
                called.map_or(ported::CALLED, Shared::name)
            ),
            contexts: match trial {
                Trial::NoRoutingContext => Contexts::None,
                Trial::NetworkAppearance => Contexts::WithAppearance,
                _ => Contexts::Usual,
            },
            files: [table, called, Some(Shared::Partners)].into_iter().flatten().collect(),
        }
    }
}
