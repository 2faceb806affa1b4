//! The form that ISUP and SCCP's connections share: a fixed part, pointers to variable parameters,
//! and an optional part (Q.713 1).

/// A message that is being written, without allocation.
pub type Buffer = arrayvec::ArrayVec<u8, 4096>;

fn put_counted(out: &mut Buffer, value: &[u8]) -> Option<()> {
    out.try_push(value.len().try_into().ok()?).ok()?;
    out.try_extend_from_slice(value).ok()
}

fn point_here(out: &mut Buffer, pointer: usize) -> Option<()> {
    out[pointer] = (out.len() - pointer).try_into().ok()?;
    Some(())
}

/// Writes a message in place of what `out` holds. Unless it `always_ends`, one with no optional
/// parameter has no end marker. `None` if a length or a pointer would overflow.
pub(crate) fn write<'v>(
    out: &mut Buffer,
    fixed: &[&[u8]],
    variable: &[&[u8]],
    options: Option<impl Iterator<Item = (u8, &'v [u8])>>,
    always_ends: bool,
) -> Option<()> {
    out.clear();
    fixed.iter().try_for_each(|part| out.try_extend_from_slice(part).ok())?;
    let pointers = out.len();
    (0..variable.len() + usize::from(options.is_some())).try_for_each(|_| out.try_push(0).ok())?;
    for (at, value) in variable.iter().enumerate() {
        point_here(out, pointers + at)?;
        put_counted(out, value)?;
    }
    let mut options = options.into_iter().flatten().peekable();
    if options.peek().is_none() && !always_ends {
        return Some(());
    }
    point_here(out, pointers + variable.len())?;
    for (name, value) in options {
        out.try_push(name).ok()?;
        put_counted(out, value)?;
    }
    out.try_push(0).ok()
}

/// The value whose length octet is at `at`.
#[inline]
pub(crate) fn counted(bytes: &[u8], at: usize) -> Option<&[u8]> {
    let (&length, rest) = bytes.get(at..)?.split_first()?;
    rest.get(..usize::from(length))
}

/// The name and value of each parameter in an optional part that has been checked.
#[inline]
pub(crate) fn options(mut part: &[u8]) -> impl Iterator<Item = (u8, &[u8])> + Clone {
    std::iter::from_fn(move || {
        let (name, value) = (*part.first()?, counted(part, 1)?);
        part = &part[2 + value.len()..];
        Some((name, value))
    })
}
