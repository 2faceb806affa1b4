//! The nature of a global title, and the changes that a translation makes to a global title.

use sigrelay_tables::{OddLengths, Rewrite, TitleChanges};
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
    let has = Nature::fields_of(variant, gti);
    Ok(Nature {
        gti,
        tt: field("tt", tt, has[0], usual.tt)?,
        np: field("np", np, has[1], usual.np)?,
        nai: field("nai", nai, has[2], usual.nai)?,
    })
}

/// `applies` is whether the global titles may be of format 2.
pub(crate) fn odd_lengths(table: &Table<'_>, applies: bool) -> OddLengths {
    let lengths = table.list("odd_lengths", |field| match field.number(1..=Digits::MAX as u8)? {
        length if length % 2 == 1 && applies => Some(length),
        _ => field.refuse("this is not an odd length of a global title of format 2", "remove it"),
    });
    lengths.into_iter().collect()
}

/// A translation's `set` or `set_calling`. `gti` is the format that the global titles come in, if that is known.
pub(super) fn changes(table: &Table<'_>, gti: Option<u8>) -> TitleChanges {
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
        odd_lengths: odd_lengths(table, gti.is_none_or(|gti| gti == 2)),
        strip: whole.map(|_| Digits::MAX as u8).or(strip).unwrap_or(0),
        prepend: whole.or(prepend).unwrap_or_default(),
        append: digits("append").unwrap_or_default(),
        longest: table.number("longest", 1..=Digits::MAX as u8),
    };
    TitleChanges { gti: table.number("gti", 1..=4), fields: fields(table), digits }
}

/// The rewrite for global titles that arrive with the nature `old`.
pub(super) fn rewrite(
    changes: &TitleChanges,
    variant: Variant,
    old: Nature,
) -> Result<Option<Box<Rewrite>>, Flaw> {
    let new = changes.nature(variant, old);
    nature(variant, new.gti, changes.fields, new)?;
    let rewrite = Rewrite { nature: Some(new).filter(|&new| new != old), ..changes.digits };
    Ok((rewrite != Rewrite::default()).then(|| rewrite.into()))
}

pub(super) fn calling(table: &Table<'_>, variant: Variant) -> Box<TitleChanges> {
    let changes = changes(table, None);
    if let Some(Err((problem, fix))) =
        changes.gti.map(|gti| nature(variant, gti, changes.fields, Nature::E164))
    {
        table.mistake(problem, fix);
    }
    changes.into()
}
