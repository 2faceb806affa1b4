//! The new global title that a translation gives the calling party.

use sigrelay_counters::Reason;
use sigrelay_tables::TitleChanges;
use sigrelay_tables::portability::Title;
use sigrelay_wire::mtp3::Variant;
use sigrelay_wire::sccp::Nature;

use crate::message::Message;

/// `earlier` is what an earlier translation of this message has made of it. Returns `None` if the
/// address stays as it came.
#[inline(never)]
pub(super) fn rewritten(
    changes: &TitleChanges,
    variant: Variant,
    message: &Message,
    earlier: Option<&Title>,
) -> Result<Option<Title>, Reason> {
    // What this node returns or answers comes from the address that the sender has used.
    let Some(calling) = message.sccp.calling().filter(|_| !message.direction.is_from_here()) else {
        return Ok(None);
    };
    let (nature, digits) = match (earlier, calling.global_title()) {
        (Some(&title), _) => title,
        (None, Some(own)) if changes.replaces_digits() && calling.title_fields() != [None; 3] => {
            (own.nature, own.digits.unwrap_or_default())
        }
        (None, _) if changes.replaces_digits() => {
            (Nature { gti: Nature::usual_format(variant), ..Nature::E164 }, Default::default())
        }
        (None, Some(own)) => (
            own.nature,
            own.digits.filter(|_| !calling.has_long_title()).ok_or(Reason::CallingAddress)?,
        ),
        (None, None) => return Ok(None),
    };
    let (_, digits) = changes.digits.apply(nature, digits).ok_or(Reason::TooLong)?;
    Ok(Some((changes.nature(variant, nature), digits)))
}
