//! Test 9: measurements and their reports, with those of clauses 3.7 and 3.31.

use serde_json::json;

use super::Centre;
use super::centre::{equal, sum};
use crate::step::{Step, require};

pub(super) fn test(centre: &Centre) -> Step {
    let nms = &centre.terminal;
    centre.begin()?;
    let (calls, mobile) = (
        centre.load("--count 1000 --mix isup")?,
        centre.load("--count 2000 --mix map --blocked 10")?,
    );
    nms.ask("deactivate", json!({ "link": "c" }))?;
    nms.until("alarms", json!({ "name": "link", "subject": "c" }), true)?;
    nms.ask("activate", json!({ "link": "c" }))?;
    nms.until("alarms", json!({ "name": "link", "subject": "c" }), false)?;
    let fault = nms.until("alarm-history", json!({ "name": "link", "subject": "c" }), true)?;
    require(
        fault["raised"].is_string() && fault["cleared"].is_string(),
        "the report lacks the time of the fault, or of its end",
    )?;
    // The HLR has left with the generator, but stays accessible until T(r) of RFC 4666 has run out.
    nms.until("alarms", json!({ "name": "destination", "subject": "test 0-0-3" }), true)?;

    for span in ["5m", "15m", "30m", "day", "week", "month"] {
        let rows = &nms.rows("measurements", json!({ "span": span }))?;
        let value = |object, subject, name| {
            sum(rows, json!({ "object": object, "subject": subject, "name": name }), "value")
        };
        let expected = [
            (("link", "msc", "msus_received"), calls.sent + mobile.sent),
            (("link", "hlr", "octets_sent"), calls.received_octets + mobile.received_octets),
            (("linkset", "hlr", "msus_sent"), calls.received + mobile.received),
            (("link", "msc", "dropped_screened"), mobile.blocked),
            (("link", "c", "outages"), 1),
            (("link", "c", "times_deactivated"), 1),
            (("sccp", "test", "udt_received"), mobile.sent),
            (("sccp", "test", "relayed"), mobile.received),
            (("node", "", "dropped_screened"), mobile.blocked),
        ];
        for (figure @ (object, subject, name), count) in expected {
            equal(&format!("{figure:?} by {span}"), value(object, subject, name), count)?;
        }
        for (object, subject, name) in [
            ("link", "c", "seconds_deactivated"),
            ("linkset", "b", "tra_received"),
            ("destination", "test 0-0-3", "outages"),
        ] {
            require(value(object, subject, name) > 0, format!("{object} {subject} has no {name}"))?;
        }
        for (subject, name) in [("c", "availability"), ("0", "occupancy")] {
            let mut shares = rows
                .iter()
                .filter(|row| row["subject"] == subject && row["name"] == name)
                .filter_map(|row| row["value"].as_f64());
            require(
                shares.any(|share| 0.0 < share && share < 100.0),
                format!("there is no {name} between 0 and 100%"),
            )?;
        }
        let traffic = |filter: [&str; 3], direction| {
            let [opc, dpc, si] = filter.map(|set| Vec::from_iter(set.split_terminator(',')));
            let rows =
                nms.rows("traffic", json!({ "span": span, "opc": opc, "dpc": dpc, "si": si }))?;
            Ok(["msus", "octets"].map(|key| sum(&rows, json!({ "direction": direction }), key)))
        };
        equal(
            "the traffic of an OPC set and an SI",
            traffic(["1,11", "", "5"], "received")?,
            [calls.sent, calls.sent_octets],
        )?;
        equal(
            "that of a DPC and an SI set",
            traffic(["", "3", "3,5"], "sent")?,
            [calls.received + mobile.received, calls.received_octets + mobile.received_octets],
        )?;
        equal(
            "that of an OPC, a DPC and an SI",
            traffic(["2", "0-0-3", "3"], "sent")?,
            [mobile.received, mobile.received_octets],
        )?;
    }
    let report = nms.text("measurements", json!({ "span": "month", "subject": "msc", "object": "link", "names": ["msus_received"], "format": "csv" }))?;
    require(
        report.starts_with("start,object,subject,name,value\r\n")
            && report.contains(",link,msc,msus_received,"),
        format!("a report of one's own is {report:?}"),
    )?;
    let metric = format!(
        "sigrelay_link_msus_total{{link=\"hlr\",direction=\"sent\"}} {}\n",
        calls.received + mobile.received
    );
    require(nms.text("metrics", json!({}))?.contains(&metric), format!("the metrics lack {metric}"))
}
