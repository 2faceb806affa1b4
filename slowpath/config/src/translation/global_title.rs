//! The nature of a global title, and the changes that a translation makes to a global title.

use sigrelay_tables::Rewrite;
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::Variant;
use sigrelay_wire::sccp::Nature;

use crate::csv_reader::Flaw;
use crate::document::Table;

/// TT, NP and NAI, where they are given.
pub(crate) type Fields = [Option<u8>; 3];

pub(crate) fn fields(table: &Table<'_>) -> Fields {
    [("tt", 255), ("np", 15), ("nai", 127)].map(|(key, most)| table.number(key, 0..=most))
}

pub(super) fn or(these: Fields, those: Fields) -> Fields {
    std::array::from_fn(|at| these[at].or(those[at]))
}

/// Takes what is not given from `usual`, and leaves out what the format lacks (Q.713 3.4.2.3).
pub(crate) fn nature(
    variant: Variant,
    gti: u8,
    [tt, np, nai]: Fields,
    usual: Nature,
) -> Result<Nature, Flaw> {
    let field = |name, given: Option<u8>, has: bool, default| match given {
        Some(_) if !has => Err((
            format!("a global title of format {gti} has no {name}"),
            format!("remove `{name}`"),
        )),
        _ => Ok(if has { given.unwrap_or(default) } else { 0 }),
    };
    // ANSI's first format has the fields of ITU's third.
    let like = if (variant, gti) == (Variant::Ansi, 1) { 3 } else { gti };
    Ok(Nature {
        gti,
        tt: field("tt", tt, like >= 2, usual.tt)?,
        np: field("np", np, like >= 3, usual.np)?,
        nai: field("nai", nai, like == 1 || like == 4, usual.nai)?,
    })
}

/// A translation's `set`.
#[derive(Clone, Copy, Default)]
pub(super) struct Changes {
    pub(super) gti: Option<u8>,
    pub(super) fields: Fields,
    /// The changes to the digits. Its nature is not set.
    pub(super) digits: Rewrite,
}

impl Changes {
    pub(super) fn read(table: Table<'_>) -> Self {
        let digits = |key| table.get(key).and_then(super::prefix);
        let (whole, strip, prepend) =
            (digits("digits"), table.number("strip", 0..=Digits::MAX as u8), digits("prepend"));
        if whole.is_some() && (strip.is_some() || prepend.is_some()) {
            table.mistake(
                "`digits` replaces the whole number",
                "remove it, or remove `strip` and `prepend`",
            );
        }
        let digits = Rewrite {
            nature: None,
            strip: whole.map(|_| Digits::MAX as u8).or(strip).unwrap_or(0),
            prepend: whole.or(prepend).unwrap_or_default(),
            append: digits("append").unwrap_or_default(),
            longest: table.number("longest", 1..=Digits::MAX as u8),
        };
        Self { gti: table.number("gti", 1..=4), fields: fields(&table), digits }
    }

    /// The rewrite for global titles that arrive with the nature `old`.
    pub(super) fn rewrite(
        &self,
        variant: Variant,
        old: Nature,
    ) -> Result<Option<Box<Rewrite>>, Flaw> {
        // A field that the old format lacks takes the usual value.
        let kept = |had: u8, usual| {
            if had == 0 && self.gti.is_some_and(|gti| gti != old.gti) { usual } else { had }
        };
        let usual = Nature {
            np: kept(old.np, Nature::E164.np),
            nai: kept(old.nai, Nature::E164.nai),
            ..old
        };
        let new = nature(variant, self.gti.unwrap_or(old.gti), self.fields, usual)?;
        let rewrite = Rewrite { nature: Some(new).filter(|&new| new != old), ..self.digits };
        Ok((rewrite != Rewrite::default()).then(|| rewrite.into()))
    }
}
