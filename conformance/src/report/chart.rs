//! A test's messages as a sequence chart in SVG.

use std::collections::BTreeSet;

use sigrelay_time::Time;

use super::escaped;
use crate::Outcome;
use crate::step::Arrow;

const MOST_ARROWS: usize = 300;
const MARGIN: usize = 110;
const COLUMN: usize = 440;
const ROW: usize = 26;
const TOP: usize = 76;

pub(super) fn draw(Outcome { id, title, verdict, reason, deviation, record }: &Outcome) -> String {
    let arrows = &record.arrows[..record.arrows.len().min(MOST_ARROWS)];
    // The node is drawn next to the party that sent first.
    let first = arrows.first().map(|arrow| &*arrow.party);
    let others = BTreeSet::from_iter(
        arrows.iter().map(|arrow| &*arrow.party).filter(|&party| Some(party) != first),
    );
    let columns = Vec::from_iter(
        first.map(Some).into_iter().chain([None]).chain(others.into_iter().map(Some)),
    );
    let x = |party: Option<&str>| {
        MARGIN + COLUMN * columns.iter().position(|&column| column == party).unwrap_or(0)
    };
    let (width, bottom) =
        (2 * MARGIN + COLUMN * (columns.len() - 1).max(2), TOP + ROW * arrows.len());
    let lifelines = columns.iter().map(|&party| {
        let (x, name) = (x(party), escaped(party.unwrap_or("Node")));
        format!(r##"<text x="{x}" y="48" text-anchor="middle" font-weight="bold">{name}</text><path d="M{x} 54V{bottom}" stroke="#999"/>"##)
    });
    let messages = arrows.iter().zip((TOP..).step_by(ROW)).map(|(Arrow { at, party, to_node, lines }, y)| {
        let (node, own) = (x(None), x(Some(party)));
        let ((from, to), colour) = if *to_node { ((own, node), "#555") } else { ((node, own), "#06c") };
        let (back, seconds) = (if from < to { -8 } else { 8 }, (*at - Time::ZERO).as_secs_f64());
        let (label, whole) = (escaped(&String::from_iter(lines[0].chars().take(80))), escaped(&lines.join("\n")));
        format!(
            r##"<g><title>{whole}</title><text x="8" y="{y}" fill="#777">{seconds:.3} s</text><text x="{}" y="{}" text-anchor="middle">{label}</text><path d="M{from} {y}H{to}l{back} -4v8L{to} {y}" stroke="{colour}" fill="{colour}"/></g>"##,
            if own < node { own + COLUMN / 2 } else { own - COLUMN / 2 },
            y - 5,
        )
    });
    let more = record.arrows.len() - arrows.len();
    let end = [
        Some(verdict.name().to_owned()),
        reason.clone(),
        deviation.as_ref().map(|_| "with a deviation, which the report gives".into()),
        (more > 0).then(|| format!("the capture has {more} more messages")),
    ];
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{}" font-family="sans-serif" font-size="11"><rect width="100%" height="100%" fill="#fff"/>
<text x="8" y="20" font-size="14">{id}: {}</text>
{}
<text x="8" y="{}" font-weight="bold">{}</text></svg>
"##,
        bottom + 40,
        escaped(title),
        Vec::from_iter(lifelines.chain(messages)).join("\n"),
        bottom + 24,
        escaped(&Vec::from_iter(end.into_iter().flatten()).join("; ")),
    )
}
