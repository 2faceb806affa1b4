//! The CSV file of a `[[translation]]`.

use std::path::Path;

use sigrelay_tables::{Rewrite, TableId, Target, TitleChanges, Translation, TranslationsBuilder};
use sigrelay_wire::Digits;
use sigrelay_wire::sccp::{Nature, Ssn};

use super::global_title;
use super::{Entry, MOST_TARGETS, REPEATED, ROUTE_ON, range};
use crate::Mistakes;
use crate::csv_reader::{self, Cell, Doubts, Flaw};
use crate::routing::DEFAULT_PRIORITY;

const COLUMNS: [&str; 19] = [
    "prefix",
    "point_code",
    "ssn",
    "priority",
    "route_on",
    "tt",
    "np",
    "nai",
    csv_reader::RANGE_END,
    "load_weight|weight",
    "strip_digits|strip|set_strip",
    "prepend_digits|prepend|set_prepend",
    "append_digits|append|set_append",
    "longest|set_longest",
    "gti",
    "set_gti",
    "set_tt",
    "set_np",
    "set_nai",
];

/// The columns, and how many of the first are required.
pub(crate) const SHEET: ([&str; COLUMNS.len()], usize) = (COLUMNS, 2);

fn fields([tt, np, nai]: [Cell<'_>; 3]) -> Result<global_title::Fields, Flaw> {
    Ok([tt.number(255)?, np.number(15)?, nai.number(127)?])
}

fn positive(cell: Cell<'_>, most: u8) -> Result<Option<u8>, Flaw> {
    match cell.number(most)? {
        Some(0) => Err((
            "0 is not a format or a length".into(),
            format!("write a number from 1 to {most}"),
        )),
        number => Ok(number),
    }
}

fn digits(cell: Cell<'_>) -> Result<Option<Digits>, Flaw> {
    (!cell.text.is_empty()).then(|| cell.prefix()).transpose()
}

impl Entry<'_> {
    pub(super) fn read_file(
        &self,
        path: &Path,
        builder: &mut TranslationsBuilder,
    ) -> Result<Doubts, Mistakes> {
        csv_reader::read(path, SHEET.0, SHEET.1, |cells| self.read_row(cells, builder))
    }

    fn read_row(
        &self,
        cells: [Cell<'_>; COLUMNS.len()],
        builder: &mut TranslationsBuilder,
    ) -> Result<(), Flaw> {
        let [
            prefix,
            point_code,
            ssn,
            priority,
            route_on,
            tt,
            np,
            nai,
            last,
            weight,
            strip,
            prepend,
            append,
            longest,
            gti,
            set_gti,
            set @ ..,
        ] = cells;
        let first = prefix.prefix()?;
        let code = self.variant(self.onward).point_code(point_code.text);
        let code = code.map_err(|form| {
            (format!("{:?} is not a point code", point_code.text), format!("{form}"))
        })?;
        let variant = self.variant(self.table.network);
        let nature = global_title::nature(
            variant,
            positive(gti, 4)?.unwrap_or(self.table.nature.gti),
            global_title::or(fields([tt, np, nai])?, self.fields),
            Nature::E164,
        )?;
        let (priority, weight) = (priority.number(255)?, weight.number(255)?);
        if weight == Some(0) {
            return Err((
                "a weight of 0 gets no traffic".into(),
                "remove the row, or give it a lower priority".into(),
            ));
        }
        let target = self.checked(Target {
            network: self.onward,
            point_code: code,
            is_own: false,
            ssn: ssn.number(255)?.map(Ssn),
            route_on: route_on.choice(&ROUTE_ON)?.unwrap_or(self.route_on),
            priority: priority.unwrap_or(DEFAULT_PRIORITY),
            weight: weight.unwrap_or(1),
        })?;
        let usual = self.changes.digits;
        let changes = TitleChanges {
            fields: global_title::or(fields(set)?, self.changes.fields),
            digits: Rewrite {
                strip: strip.number(Digits::MAX as u8)?.unwrap_or(usual.strip),
                prepend: digits(prepend)?.unwrap_or(usual.prepend),
                append: digits(append)?.unwrap_or(usual.append),
                longest: positive(longest, Digits::MAX as u8)?.or(usual.longest),
                ..usual
            },
            gti: positive(set_gti, 4)?.or(self.changes.gti),
        };
        let (table, last) = (TableId { nature, ..self.table }, digits(last)?);
        let result = Translation {
            targets: [target][..].into(),
            rewrite: global_title::rewrite(&changes, variant, nature)?,
            least_digits: last.map_or(0, |last| last.len() as u8),
            ..self.result.clone()
        };
        let shares = priority.or(weight).is_some();
        match last {
            None => add(builder, table, first, result, shares),
            Some(last) => range(first, last)?
                .into_iter()
                .try_for_each(|prefix| add(builder, table, prefix, result.clone(), shares)),
        }
    }
}

/// If `shares` is set, the row may add its destination to those of earlier rows with the same
/// prefix.
fn add(
    builder: &mut TranslationsBuilder,
    table: TableId,
    prefix: Digits,
    mut result: Translation,
    shares: bool,
) -> Result<(), Flaw> {
    if let Some(known) = builder.get(table, prefix) {
        let alike = *known == Translation { targets: known.targets.clone(), ..result.clone() };
        if alike && known.targets.contains(&result.targets[0]) {
            return Ok(());
        }
        if alike && shares && known.targets.len() == MOST_TARGETS {
            return Err((
                format!("this prefix has more than {MOST_TARGETS} destinations"),
                "remove a row".into(),
            ));
        }
        if !alike || !shares {
            let fix = format!(
                "remove one; or give each of up to {MOST_TARGETS} rows a priority, and the same changes"
            );
            return Err((REPEATED.into(), fix));
        }
        result.targets.insert_from_slice(0, &known.targets);
    }
    builder.set(table, prefix, result);
    Ok(())
}
