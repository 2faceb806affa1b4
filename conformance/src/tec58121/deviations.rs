//! Where the tests depart from the guide, against any node. That M2PA's messages stand for the
//! signal units of a TDM link holds for the whole suite, and is not repeated here.

use crate::deviation::Deviations;

pub(super) const ALL: Deviations = &[
    (
        "1.1",
        "No power is switched. The link gets a new association, and its first FSN and BSN must be \
         16,777,215 in the place of 127.",
    ),
    ("1.17", "The link is stopped after 4.8 s and not 5 s, when the shortest T2 would expire."),
    (
        "1.20",
        "Each state is sent only the messages that it must ignore, and not the guide's whole list. \
         The test is not repeated in the reverse direction, where it would test the tester.",
    ),
    (
        "5.15",
        "The guide expects no changeover, and leaves it open whether an order is sent. M2PA numbers \
         its messages afresh when a link aligns, so the test takes the course that the note to \
         sequence 42 allows. It requires a changeover order, reactivates the link only after that, \
         and lets it align only once the changeover has ended. Traffic must then return to both \
         links with no loss.",
    ),
    (
        "5.16",
        "A high error rate and an equipment failure are both replaced by the loss of the \
         association. The expiry of level 2's T1 and T2 is left out, since they run only before a \
         link has traffic.",
    ),
    (
        "5.17",
        "The destination is made inaccessible by a TFP from B, and not by the loss of linksets. It is \
         the DPC of the messages, where the guide has it as the OPC.",
    ),
    (
        "5.18",
        "The traffic is not a model of Q.706. It is a burst of 16 messages every 20 ms in each \
         direction, with 4 to 123 octets of data, and in the second run a SIF of 272 octets in one \
         of 20. The time includes both links and the tester, and the limit of 20 ms is applied to \
         95% of the messages, not to each.",
    ),
    (
        "6.1",
        "Blocked MTP management, and a message with a wrong network indicator, are not looked for \
         at the offline system, or tried on the other linkset. Nor is a barred DPC tried there.",
    ),
    (
        "7",
        "No power supply, card or cable is pulled, so the alarms of a power failure and of a faulty \
         unit are not tested. One link is broken, by a command to the neighbour. The terminal is a \
         client of the API: alarms are fetched as CSV in the place of printing, and a configuration \
         is fetched in the place of its export to another system.",
    ),
    (
        "8",
        "No INAP is sent: MAP is counted as INAP by declaring its SSN to be CAP's. The 255 added \
         accounts carry no traffic, and the account with three point codes has it from one. The \
         week's totals are read before the week ends. Roaming and SMS are checked exactly only as a \
         sum, and MTP management and test messages only for being counted at all. The gateway writes \
         a file for each period but does not send it: the tester fetches it. A record's time and \
         header code are checked for presence, not for their values.",
    ),
    (
        "9",
        "The tester fetches the data; the gateway does not send it. Only the current period of each \
         span is read, so history, comparison with earlier periods and monitoring at programmed \
         intervals are not tested (clause 3.18.4 c, h and i). Nor are the relational database (b), \
         web reports (d), threshold alarms by SNMP (e), or reports on a maintenance contract (f).",
    ),
    (
        "10",
        "No patch or driver is loaded on a terminal: step xi shows only that a command needs a \
         login. For step ix, passwords are looked for in the log, the list of users and the stored \
         state, and not on a screen.",
    ),
];
