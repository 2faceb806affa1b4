//! Where the tests depart from the purposes of annex C, against any node.

use crate::deviation::Deviations;

pub(super) const ALL: Deviations = &[
    (
        "STC024",
        "The purpose asks for N-PCSTATE when a link that is not the last fails. That is read as C's \
         last link, while the node keeps its link to B: a point that still has a link is \
         accessible, and no N-PCSTATE is due for it (Q.714 5.2.2).",
    ),
    (
        "STC034",
        "No power is cut. The neighbours' ASPs go inactive, the operator restarts SCCP, and the ASPs \
         come back.",
    ),
    (
        "DTC123",
        "The purpose has the message come back in an XUDTS. Its sender is a local user, so an \
         N-NOTICE is expected (Q.714 4.2).",
    ),
    (
        "DTC139",
        "The purpose has an SSP bring N-PCSTATE, but the clause that it cites is about a prohibited \
         point. The SSP is expected to bring N-STATE. N-PCSTATE is expected after a prohibited \
         point, and after a UPU.",
    ),
    ("DTC174a", "Annex C lists this id with no text. The test is DTC174 at an end node."),
    ("DTC193", "That maintenance is informed is not checked."),
    (
        "DTC215",
        "The global title is invalid in its format, which is a spare one, and not in its digits. A \
         CR whose digits have no translation is refused, and not discarded.",
    ),
    (
        "DTC226 DTC226a",
        "A CC has no pointer to the called address. The pointer to the optional part, which holds \
         that address, is made to lead outside the message.",
    ),
];
