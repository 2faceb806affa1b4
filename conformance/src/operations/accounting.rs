//! Test 8: accounts, their files, and signalling data records.

use serde_json::json;
use sigrelay_wire::ber::Reader;

use super::Centre;
use super::centre::{equal, eventually, sum};
use crate::step::{Step, require};

/// 255 more accounts, each of MTP and of SCCP, and that of the traffic.
fn create_accounts(centre: &Centre) -> Step {
    let running = centre.terminal.ask("config show", json!({}))?;
    let mut text = running["text"].as_str().unwrap_or_default().to_owned();
    text += "[accounting]\ninterval = '2s'\n[[link]]\nname = 'many'\nlocal = '127.0.0.1:2905'\nremote = '127.0.0.1:3009'\n";
    for code in 1000..1255 {
        text += &format!(
            "[[linkset]]\nname = '{code}'\nadjacent = {code}\nlinks = 'many'\nrouting_context = {code}\n"
        );
        text +=
            &format!("[[account]]\nname = '{code}'\nlinksets = '{code}'\npoint_codes = {code}\n");
    }
    text += "[[account]]\nname = 'mobile'\nlinksets = 'msc'\npoint_codes = [11, 1, 12]\nrecords = true\n[[account]]\nname = 'home'\nlinksets = 'hlr'\n";
    centre
        .terminal
        .ask("config apply", json!({ "text": text, "base": running["version"] }))
        .map(drop)
}

/// The number of each record, if each has its time and its header code.
fn record_numbers(file: &[u8]) -> Option<Vec<u64>> {
    let (mut records, mut numbers) = (Reader(file), Vec::new());
    while !records.is_empty() {
        let mut fields = Reader(records.read().ok()?.contents);
        let [_, number, time, _, code] =
            [0x80, 0x81, 0x82, 0x83, 0x84].map(|tag| fields.optional(tag).ok().flatten());
        (time?.len() >= 15 && !code?.is_empty()).then_some(())?;
        numbers.push(number?.iter().fold(0, |all, &octet| all << 8 | u64::from(octet)));
    }
    Some(numbers)
}

pub(super) fn test(centre: &Centre) -> Step {
    let nms = &centre.terminal;
    centre.begin()?;
    create_accounts(centre)?;
    let (calls, mobile) = (
        centre.load("--count 1000 --mix isup")?,
        centre.load("--count 2000 --mix map --blocked 10")?,
    );
    // The same subsystem is now taken for an intelligent network's.
    nms.ask("config set", json!({ "key": "firewall.cap_subsystems", "value": "6" }))?;
    let intelligent = centre.load("--count 300 --mix map")?;
    let all = [&calls, &mobile, &intelligent];
    let (msus, octets) =
        (all.iter().map(|run| run.received).sum(), all.iter().map(|run| run.sent_octets).sum());

    let rows = &nms.rows(
        "accounting",
        json!({ "span": "week", "by": ["link", "opc", "dpc", "si", "class"] }),
    )?;
    let totals =
        |fields: serde_json::Value| ["msus", "octets"].map(|key| sum(rows, fields.clone(), key));
    equal(
        "what the operator has sent",
        totals(json!({ "account": "mobile", "layer": "mtp", "direction": "received" })),
        [msus, octets],
    )?;
    let on_link =
        json!({ "account": "mobile", "link": "msc", "dpc": "0-0-3", "si": 5, "class": "isup" });
    equal("its ISUP, by link, DPC and SI", totals(on_link), [calls.received, calls.sent_octets])?;
    let sent = json!({ "account": "home", "direction": "sent", "link": "hlr", "opc": "0-0-2", "dpc": "0-0-3", "si": 3 });
    equal(
        "the SCCP sent on, by link, OPC, DPC and SI",
        totals(sent),
        [msus - calls.received, mobile.received_octets + intelligent.received_octets],
    )?;
    equal(
        "its SCCP account",
        totals(json!({ "account": "mobile", "layer": "sccp" })),
        [msus - calls.received, octets - calls.sent_octets],
    )?;
    let class = |class, key| sum(rows, json!({ "layer": "sccp", "class": class }), key);
    equal("its INAP", class("inap", "msus"), intelligent.received)?;
    equal(
        "its roaming and SMS operations",
        class("roaming", "operations") + class("sms", "operations"),
        mobile.received,
    )?;
    require(
        mobile.blocked > 0 && class("roaming", "msus") > 0 && class("sms", "msus") > 0,
        "a class of MAP is missing",
    )?;
    for (class, direction) in
        [("management", "received"), ("management", "sent"), ("test", "received"), ("test", "sent")]
    {
        require(
            totals(json!({ "account": "neighbour", "class": class, "direction": direction }))[0]
                > 0,
            format!("no {class} message is {direction}"),
        )?;
    }

    // The files come by themselves, and hold the same.
    let numbers = eventually("the files having all the traffic", || {
        let (mut exported, mut numbers) = (0, Vec::new());
        for file in nms.rows("exports", json!({}))? {
            let contents = nms.fetch("export", json!({ "name": file["name"] }))?;
            if file["name"].as_str().is_some_and(|name| name.ends_with(".sdr")) {
                numbers.extend(record_numbers(&contents).unwrap_or_default());
            }
            let text = String::from_utf8_lossy(&contents);
            let own = text.lines().filter(|line| line.contains(",mobile,mtp,received,"));
            exported +=
                own.filter_map(|line| line.rsplit(',').nth(1)?.parse::<u64>().ok()).sum::<u64>();
        }
        Ok((exported == octets).then_some(numbers))
    })?;
    require(
        numbers.iter().copied().eq(1..=msus),
        format!(
            "there are {} whole records of {msus} messages, or they are misnumbered",
            numbers.len()
        ),
    )
}
