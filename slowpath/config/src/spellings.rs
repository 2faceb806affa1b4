//! The names that may stand for numbers in an SCCP address.

use sigrelay_wire::{Names, code_named};

/// Q.713 3.4.2.2, and 3GPP TS 23.003 8.
pub(crate) const SUBSYSTEMS: Names = &[
    (1, "scmg"),
    (3, "isup"),
    (4, "omap"),
    (5, "map"),
    (6, "hlr"),
    (7, "vlr"),
    (8, "msc"),
    (9, "eir"),
    (10, "auc"),
    (142, "ranap"),
    (143, "rnsap"),
    (145, "gmlc"),
    (146, "cap"),
    (147, "gsmscf"),
    (148, "siwf"),
    (149, "sgsn"),
    (150, "ggsn"),
    (249, "pcap"),
    (254, "bssap"),
];

/// Q.713 3.4.2.3.3.
pub(crate) const PLANS: Names = &[
    (0, "unknown"),
    (1, "e164"),
    (1, "isdn"),
    (2, "generic"),
    (3, "x121"),
    (4, "f69"),
    (5, "e210"),
    (6, "e212"),
    (7, "e214"),
    (14, "private"),
];

/// Q.713 3.4.2.3.1.
pub(crate) const NATURES: Names =
    &[(0, "unknown"), (1, "subscriber"), (3, "national"), (4, "international")];

/// The names for a setting or a condition, by the last word of its key.
pub(crate) fn of(key: &str) -> Names {
    match key.rsplit('_').next() {
        Some("ssn" | "subsystems") => SUBSYSTEMS,
        Some("np") => PLANS,
        Some("nai") => NATURES,
        _ => &[],
    }
}

/// `E.164` is `e164`.
pub(crate) fn code(names: Names, text: &str) -> Option<u8> {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        .then(|| code_named(names, &text.replace('.', "")))?
}
