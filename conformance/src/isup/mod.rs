//! ETS 300 482. The tester plays a fixed network's exchange and a mobile one, over M3UA, with the
//! node between them. It has its own reading of ISUP.

mod exchanges;
mod message;
mod parameters;
mod sequences;

pub(crate) use exchanges::Trunk;
pub(crate) use parameters::Parameters;
pub(crate) use sequences::tests;

/// The node and the mobile exchange together are the standard's SP A.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Side {
    Fixed,
    Mobile,
}

impl Side {
    const BOTH: [Self; 2] = [Self::Fixed, Self::Mobile];

    fn other(self) -> Self {
        Self::BOTH[1 - self as usize]
    }
}
