//! DPDK's names for devices, and the arguments of its environment (EAL).

use crate::Dpdk;

/// `00:04.0`, as lspci prints it, becomes `0000:00:04.0`. `None` if it is no PCI address.
fn pci_address(name: &str) -> Option<String> {
    let (rest, function) = name.split_once('.')?;
    let numbers = rest.split(':').chain([function]).map(|part| u32::from_str_radix(part, 16).ok());
    let (domain, bus, slot, function) = match numbers.collect::<Option<Vec<_>>>()?[..] {
        [bus, slot, function] => (0, bus, slot, function),
        [domain, bus, slot, function] => (domain, bus, slot, function),
        _ => return None,
    };
    Some(format!("{domain:04x}:{bus:02x}:{slot:02x}.{function:x}"))
}

fn canonical(name: &str) -> String {
    pci_address(name.trim()).unwrap_or_else(|| name.trim().to_owned())
}

pub(crate) fn is_pci(name: &str) -> bool {
    pci_address(name).is_some()
}

fn is_port_number(name: &str) -> bool {
    name.parse::<u16>().is_ok()
}

/// An interface's `device`: a name, and its options.
#[derive(Clone, Debug)]
pub(crate) struct DeviceName {
    pub(crate) name: String,
    options: Vec<String>,
}

/// The device that a bond's option names. DPDK 23.11 renamed `slave`.
fn named<'a>(option: &'a str, keys: &[&str]) -> Option<&'a str> {
    option.split_once('=').filter(|(key, _)| keys.contains(key)).map(|(_, name)| name)
}

const MEMBER: [&str; 2] = ["slave", "member"];
const ANY_DEVICE: [&str; 3] = ["slave", "member", "primary"];

impl DeviceName {
    pub(crate) fn parse(device: &str) -> Self {
        let mut parts = device.split(',');
        let name = canonical(parts.next().unwrap_or_default());
        let option = |option: &str| match (option.split_once('='), named(option, &ANY_DEVICE)) {
            (Some((key, _)), Some(device)) => format!("{key}={}", canonical(device)),
            _ => option.to_owned(),
        };
        Self { name, options: parts.map(option).collect() }
    }

    pub(crate) fn is_virtual(&self) -> bool {
        self.name.starts_with("net_") || self.name.starts_with("eth_")
    }

    pub(crate) fn member_count(&self) -> usize {
        self.options.iter().filter_map(|option| named(option, &MEMBER)).count()
    }

    /// The devices that a bond joins, apart from any that it names by DPDK's port number.
    pub(crate) fn members(&self) -> impl Iterator<Item = &str> {
        self.options
            .iter()
            .filter_map(|option| named(option, &MEMBER))
            .filter(|name| !is_port_number(name))
    }

    /// What DPDK is given. A bond does not start if it names a member that is missing.
    pub(crate) fn arguments(&self, is_present: impl Fn(&str) -> bool) -> String {
        let options = self.options.iter().filter(|option| {
            named(option, &ANY_DEVICE).is_none_or(|name| is_port_number(name) || is_present(name))
        });
        Vec::from_iter([&self.name].into_iter().chain(options).map(String::as_str)).join(",")
    }
}

/// An option and its value, in the words that gave them.
#[derive(Debug)]
struct Argument {
    name: String,
    value: String,
    words: Vec<String>,
}

fn read(words: &[String]) -> Vec<Argument> {
    let mut all: Vec<Argument> = Vec::new();
    for word in words {
        if let Some(last) = all.last_mut().filter(|_| !word.starts_with('-')) {
            last.value += word;
            last.words.push(word.clone());
            continue;
        }
        let (name, value) = match word.starts_with("--") {
            true => word.split_once('=').unwrap_or((word, "")),
            false => word.split_at_checked(2).unwrap_or((word, "")),
        };
        let name = if name == "-a" { "--allow" } else { name };
        all.push(Argument {
            name: name.into(),
            value: value.trim().into(),
            words: vec![word.clone()],
        });
    }
    all
}

/// The interfaces' own arguments and our defaults, each once: DPDK 25.11 refuses a repeated one.
/// Virtual devices are left out, since one that failed would keep DPDK from starting. The error is a
/// sentence.
pub(crate) fn arguments(
    interfaces: &[&Dpdk],
    first_core: &str,
    is_root: bool,
) -> Result<Vec<String>, String> {
    const REPEATABLE: [&str; 8] =
        ["--allow", "-b", "--block", "--vdev", "-d", "--driver-path", "--log-level", "--trace"];
    let mut given: Vec<Argument> = Vec::new();
    for new in interfaces.iter().flat_map(|interface| read(&interface.eal)) {
        let mut alike = given.iter().filter(|old| old.name == new.name);
        if alike.clone().any(|old| old.value == new.value) {
            continue;
        }
        if let Some(old) = alike.next().filter(|_| !REPEATABLE.contains(&&*new.name)) {
            return Err(format!(
                "`eal` gives {} both as {:?} and as {:?}",
                new.name, old.value, new.value
            ));
        }
        given.push(new);
    }
    let has = |names: &[&str]| given.iter().any(|argument| names.contains(&&*argument.name));
    let mut cards = Vec::new();
    for device in interfaces.iter().map(|interface| DeviceName::parse(&interface.device)) {
        cards.extend(device.members().filter(|member| is_pci(member)).map(String::from));
        cards.extend((!device.is_virtual()).then(|| device.arguments(|_| true)));
    }
    // The user's own level comes later, and so overrides ours.
    let mut all = vec!["--log-level=warning".to_owned()];
    if !has(&["--telemetry", "--no-telemetry"]) {
        all.push("--no-telemetry".into());
    }
    if given.iter().all(|argument| argument.name == "--telemetry") {
        let memory: &[&str] = match (cards.is_empty(), is_root) {
            (true, _) => &["--no-huge", "-m", "512", "--no-pci", "--no-shconf"],
            // Only root may write to the mount of huge pages, or read physical addresses.
            (false, false) => &["--in-memory", "--iova-mode=va"],
            (false, true) => &[],
        };
        all.extend(memory.iter().map(|&word| word.to_owned()));
    }
    if !has(&["-l", "-c", "--lcores"]) {
        // Workers are our own threads, so DPDK needs none on the other cores.
        all.push(format!("--lcores=0@{first_core}"));
    }
    // DPDK refuses a list of allowed cards together with one of blocked cards.
    cards.retain(|_| !has(&["-b", "--block"]));
    let name = |card: &str| DeviceName::parse(card).name;
    let allowed = |card: &String| {
        given.iter().any(|own| own.name == "--allow" && name(&own.value) == name(card))
    };
    all.extend(cards.iter().filter(|card| !allowed(card)).map(|card| format!("--allow={card}")));
    Ok(all.into_iter().chain(given.into_iter().flat_map(|argument| argument.words)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(interfaces: &[(&str, &str)], is_root: bool) -> Result<String, String> {
        let all = Vec::from_iter(interfaces.iter().map(|(device, eal)| Dpdk {
            device: (*device).into(),
            eal: eal.split_whitespace().map(String::from).collect(),
            checksum_offload: true,
        }));
        Ok(arguments(&Vec::from_iter(&all), "3", is_root)?[1..].join(" "))
    }

    #[test]
    fn a_card_may_be_named_as_lspci_prints_it() {
        assert_eq!(
            line(&[("00:04.0", ""), ("1:3B:00.1,dv_flow_en=0", "")], true).unwrap(),
            "--no-telemetry --lcores=0@3 --allow=0000:00:04.0 --allow=0001:3b:00.1,dv_flow_en=0"
        );
    }

    #[test]
    fn a_bond_brings_its_cards_and_starts_without_a_missing_one() {
        let bond = "net_bonding0,mode=1,slave=00:04.0,member=00:05.0,primary=00:04.0";
        assert_eq!(
            line(&[(bond, "")], false).unwrap(),
            "--no-telemetry --in-memory --iova-mode=va --lcores=0@3 --allow=0000:00:04.0 --allow=0000:00:05.0"
        );
        assert_eq!(
            DeviceName::parse(bond).arguments(|name| name != "0000:00:04.0"),
            "net_bonding0,mode=1,member=0000:00:05.0"
        );
    }

    #[test]
    fn a_bond_may_have_port_numbers_and_a_list_of_blocked_cards() {
        let bond = "net_bonding0,mode=1,slave=0,slave=00:05.0";
        assert_eq!(
            line(&[(bond, "-b 0000:00:09.0")], true).unwrap(),
            "--no-telemetry --lcores=0@3 -b 0000:00:09.0"
        );
        assert_eq!(DeviceName::parse(bond).arguments(|_| false), "net_bonding0,mode=1,slave=0");
        assert_eq!(DeviceName::parse(bond).member_count(), 2);
    }

    #[test]
    fn no_option_is_given_twice() {
        let eal = "--in-memory -l 2 --no-telemetry -a 0000:00:04.0";
        assert_eq!(
            line(&[("00:04.0", eal), ("00:05.0", "-l2 --in-memory")], true).unwrap(),
            format!("--allow=0000:00:05.0 {eal}")
        );
        assert_eq!(
            line(&[("00:04.0", "--iova-mode=va"), ("00:05.0", "--iova-mode pa")], true)
                .unwrap_err(),
            "`eal` gives --iova-mode both as \"va\" and as \"pa\""
        );
    }

    #[test]
    fn telemetry_can_be_turned_on_and_keeps_the_defaults() {
        assert_eq!(
            line(&[("net_memif0", "--telemetry")], true).unwrap(),
            "--no-huge -m 512 --no-pci --no-shconf --lcores=0@3 --telemetry"
        );
    }
}
