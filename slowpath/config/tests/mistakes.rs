//! Each kind of mistake is found at its line, and tables are read however they were saved.

use std::fs;
use std::path::Path;

use sigrelay_config::{Config, Mistakes};
use sigrelay_tables::NetworkId;
use sigrelay_wire::sccp::Nature;

const GOOD: &str = "\
[[interface]]
name = 'sig'
kind = 'udp'
addresses = ['127.0.0.1/8']
[[network]]
name = 'intl'
indicator = 'international'
point_code = '0-0-2'
[[link]]
name = 'a1'
local = ['127.0.0.1:2905']
remote = ['127.0.0.1:3001']
[[linkset]]
name = 'a'
adjacent = 1
links = ['a1']
";
const SECOND_LINK: &str =
    "[[link]]\nname = 'b1'\nlocal = '127.0.0.1:2905'\nremote = '127.0.0.1:3002'\n";

fn listed(result: Result<Config, Mistakes>) -> Vec<String> {
    let mistakes = result.err().map(|mistakes| mistakes.0).unwrap_or_default();
    mistakes
        .iter()
        .map(|mistake| format!("{} {} | {}", mistake.line, mistake.problem, mistake.fix))
        .collect()
}

fn mistakes(text: &str) -> Vec<String> {
    listed(Config::parse(text, Path::new("test.toml")))
}

#[test]
fn each_mistake_has_its_line_and_its_mend() {
    assert!(mistakes(GOOD).is_empty());
    let edits = [
        ("kind = 'udp'", "kind = 'udp'\nmut = 1400", "4 `mut` is not a setting of interface | "),
        ("kind = 'udp'", "kind = 'upd'\nudp_port = 9", "3 \"upd\" is not a value of `kind`"),
        ("kind = 'udp'", "kind = udp", "3 "),
        ("'0-0-2'", "'0-0-8'", "8 \"0-0-8\" is not a point code"),
        ("'0-0-2'", "2.5", "8 `point_code` takes text"),
        ("adjacent = 1", "adjacent = 2", "15 this is the node's own point code"),
        ("adjacent = 1\n", "", "13 this linkset has no `adjacent` | add one"),
        (
            "adjacent = 1",
            "adjacent = 1\nrouting_contxt = 1",
            "16 `routing_contxt` is not a setting of linkset | did you mean \"routing_context\"?",
        ),
        (
            "adjacent = 1",
            "adjacent = 1\nmin_active = 2",
            "16 `min_active` is out of range | write a number from 1 to 1",
        ),
        (
            "adjacent = 1",
            "adjacent = 1\nrecovery_timeout = 2",
            "16 `recovery_timeout` is not a time",
        ),
        (
            "adjacent = 1",
            "adjacent = 1\nrouting_key = { ssn = 6, si = 'isup' }",
            "16 no message fits this key",
        ),
        ("127.0.0.1:2905", "127.0.0.2:2905", "11 no interface has the address 127.0.0.2"),
        ("127.0.0.1:2905", "127.0.0.1", "11 a local address needs a port"),
        (
            "'127.0.0.1:3001']",
            "'127.0.0.1']\nconnect = true",
            "12 a link that connects needs the peer's port",
        ),
        (
            "'127.0.0.1:3001'",
            "'127.0.0.1:3001', '127.0.0.2:3002'",
            "12 an association has one port at each end",
        ),
        ("127.0.0.1:3001", "[::1]:3001", "12 the link has no local address of this IP version"),
        (
            "name = 'a1'",
            "name = 'a1'\nprotocol = 'iua'",
            "11 \"iua\" is not a value of `protocol` | use one of: m3ua, m2pa, sua",
        ),
        (
            "name = 'a1'",
            "name = 'a1'\nsctp = { rto_min = '2s', rto_max = '1s' }",
            "11 rto_min, rto_initial and rto_max",
        ),
    ];
    let additions = [
        (SECOND_LINK.to_owned(), "17 link \"b1\" is in no linkset"),
        (
            SECOND_LINK.replace("3002", "3001")
                + "[[linkset]]\nname = 'b'\nadjacent = 3\nlinks = 'b1'",
            "20 link \"a1\" joins the same",
        ),
        (
            "[[linkset]]\nname = 'b'\nadjacent = 3\nlinks = 'a1'".into(),
            "17 link \"a1\" is in linkset \"a\" too",
        ),
        ("[[route]]\ndestination = 2\nvia = 'a'".into(), "18 this is the node's own point code"),
        (
            "[[translation]]\nprefix = 9991\nto = { point_code = 1 }".into(),
            "18 `prefix` takes text",
        ),
        (
            "[[translation]]\nprefix = ['9', '9']\nto = { point_code = 1 }".into(),
            "18 this prefix already has",
        ),
        ("[[translation]]\nfile = 'absent.csv'".into(), "18 absent.csv: cannot be read"),
        (
            "[[screen]]\nname = 's'\naction = 'allow'\nmatch = { opc = [] }".into(),
            "20 `opc` is empty",
        ),
        (
            "[[screen]]\nname = 's'\naction = 'allow'\nmatch = { map_operation = 'sendIMSY' }"
                .into(),
            "20 no MAP operation is called \"sendIMSY\" | did you mean \"sendIMSI\"?",
        ),
        ("[[translation]]\nrange = ['95', '90']\nto = { point_code = 1 }".into(), "18 95 to 90 is not a range"),
        ("[[translation]]\nprefix = '9'\nset = { digits = '1', strip = 1 }\nto = { point_code = 1 }".into(), "19 `digits` replaces"),
        ("[[subsystem]]\nssn = 6\nlinkset = 'a'".into(), "19 this is not an SUA linkset"),
        ("[[subsystem]]\nssn = 6\n[[subsystem]]\nssn = 6".into(), "19 this subsystem, or its linkset, is listed twice"),
        ("[sccp.timers]\nias = '20m'".into(), "17 `iar` is not longer"),
        ("[node]\nworkers = 2\ncores = [1]".into(), "19 each worker needs a core"),
    ];
    let edited = edits.map(|(from, to, expected)| (GOOD.replace(from, to), expected));
    for (text, expected) in edited
        .into_iter()
        .chain(additions.map(|(more, expected)| (GOOD.to_owned() + &more, expected)))
    {
        let found = mistakes(&text);
        assert!(found.len() == 1 && found[0].starts_with(expected), "{expected}: {found:?}");
    }
}

#[test]
fn so_has_each_mistake_of_m2pa_and_mtp() {
    let good = GOOD.replace("name = 'a1'", "name = 'a1'\nprotocol = 'm2pa'");
    assert!(mistakes(&good).is_empty());
    let second = SECOND_LINK.replace("[[link]]", "[[link]]\nprotocol = 'm2pa'");
    let (network, link, linkset) = ("point_code = '0-0-2'", "protocol = 'm2pa'", "links = ['a1']");
    let cases = [
        (network, "timers = { t2 = '100ms' }".into(), "9 `t2` is not a time within"),
        (
            network,
            "capability_point_codes = [9, 2]".into(),
            "9 the node has this point code already",
        ),
        (network, "variant = 'japan'\ntransfer_restricted = true".into(), "10 Japan's MTP has no"),
        (link, "m2pa = { t7 = '3s' }".into(), "12 `t7` is not a time within"),
        (link, "slc = 16".into(), "12 `slc` is out of range"),
        (link, "role = 'asp'".into(), "12 `role` is for M3UA only"),
        (linkset, "routing_context = 1".into(), "18 `routing_context` is for M3UA only"),
        (linkset, "local_point_code = 7".into(), "18 "),
        (
            linkset,
            format!("{second}[[linkset]]\nname = 'b'\nadjacent = 1\nlinks = 'b1'"),
            "23 linkset \"a\" joins the same two",
        ),
        (
            linkset,
            "[[route]]\ndestination = '1-*-2'\nvia = 'a'".into(),
            "19 \"1-*-2\" is not a point code",
        ),
        (
            linkset,
            "[[route]]\ndestination = 9\nmask = 2\nvia = 'a'".into(),
            "19 `mask` is the number of low bits",
        ),
    ];
    let both = good.replace("['a1']", "['a1', 'b1']");
    let others = [
        (format!("{both}{SECOND_LINK}"), "14 this linkset has M2PA and M3UA links"),
        (format!("{both}{second}slc = 0"), "18 another link of linkset \"a\" has the code 0"),
        (
            good.replace("'0-0-2'", "2\nvariant = 'japan'") + "restart = true",
            "19 Japan's MTP has no restart",
        ),
        (format!("{GOOD}restart = false"), "17 `restart` is for M2PA only"),
    ];
    let edited = cases.map(|(after, more, expected): (_, String, _)| {
        (good.replace(after, &format!("{after}\n{more}")), expected)
    });
    for (text, expected) in edited.into_iter().chain(others) {
        let found = mistakes(&text);
        assert!(found.len() == 1 && found[0].starts_with(expected), "{expected}: {found:?}");
    }
}

#[test]
fn every_mistake_is_reported_at_once() {
    let text =
        GOOD.replace("'udp'", "'tcp'").replace("adjacent = 1", "adjacent = 'one'") + "[[rout]]";
    assert!(
        mistakes(&text)
            .iter()
            .map(|mistake| mistake.split(' ').next().unwrap())
            .eq(["3", "15", "17"])
    );
}

#[test]
fn linksets_that_share_a_link_share_a_worker() {
    let shared = "routing_context = 1\n[[linkset]]\nname = 'b'\nadjacent = 3\nlinks = 'b1'\n\
                  [[linkset]]\nname = 'c'\nadjacent = 4\nlinks = 'a1'\nrouting_context = 2\nworker = 1\n[node]\nworkers = 2\n";
    let config =
        Config::parse(&format!("{GOOD}{shared}{SECOND_LINK}"), Path::new("test.toml")).unwrap();
    assert!(config.topology.linksets.iter().map(|linkset| linkset.worker).eq([1, 0, 1]));
}

fn with_table(table: &[u8]) -> Result<Config, Mistakes> {
    with_file("[[translation]]\nfile = 'table.csv'\n", table)
}

fn with_file(more: &str, table: &[u8]) -> Result<Config, Mistakes> {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("table.csv"), table).unwrap();
    let text = format!("\u{feff}{GOOD}{more}").replace('\n', "\r\n");
    fs::write(directory.path().join("test.toml"), text).unwrap();
    Config::load(&directory.path().join("test.toml"))
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let clean = "prefix,point_code,ssn,priority\n009991,0-0-1,,\n9993,3,6,1\n9993,4,6,2\n";
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<u8>>()
    };
    let forms = [
        clean.into(),
        format!("\u{feff}{}", clean.replace('\n', "\r\n")).into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        utf16(&format!("\u{feff}{}", clean.replace(',', "\t")), u16::to_le_bytes),
        utf16(clean, u16::to_be_bytes),
        format!("sep=;\nOur numbers\n\n{}", clean.replace(',', ";").replace('\n', "\n;;;\n")).into_bytes(),
        b"Note,Priority,SSN,\"Point Code\",PREFIX\ncaf\xe9,,,1,'009991\n\"a, b\",1,6.0,3,+999 3\n,2,6, 4 ,=\"9993\"\n,2,6,4,9993\n".to_vec(),
    ];
    for form in forms {
        let translations =
            with_table(&form).unwrap_or_else(|mistakes| panic!("{mistakes}")).translations;
        let targets = |number: &str| {
            let found = translations
                .look_up(NetworkId(0), Nature::E164, number.parse().unwrap())
                .unwrap()
                .finish(Default::default);
            Vec::from_iter(
                found
                    .iter()
                    .flat_map(|found| &found.result.targets)
                    .map(|to| (to.point_code.0, to.ssn.map(|ssn| ssn.0), to.priority)),
            )
        };
        assert_eq!(
            [targets("0099912"), targets("99912"), targets("99930")],
            [vec![(1, None, 1)], vec![], vec![(3, Some(6), 1), (4, Some(6), 2)]]
        );
    }
}

#[test]
fn a_doubtful_table_is_refused_at_its_line() {
    let cases = [
        ("9991,1\n", "1 no header names the columns"),
        (
            "9993,3\nprefix,point_code\n9994,3\n",
            "1 this row reads as data, and lies above the header on line 2",
        ),
        ("Titles\n9993,x\nprefix,point_code\n", "2 this row reads as data"),
        ("3;*\npoint_code;prefix\n", "1 this row reads as data"),
        (
            "Titles\nprefx,point_code\n9993,3\n",
            "2 no column is called \"prefx\" | did you mean \"prefix\"",
        ),
        ("prefix;dpc\n9993;3\n", "1 the header has no column \"point_code\""),
        ("prefix,point_code,ssn,SSN\n", "1 there are two columns called \"ssn\""),
        ("881;3\nprefix,point_code\n", "1 this row reads as data"),
        (
            "prefix,point_code,ssn,priority\n1,3,6,1\nprefix,point_code,priority,ssn\n",
            "3 this header differs",
        ),
        ("prefix,point_code,gti\n9993,3,0\n", "2 0 is not a format"),
        ("prefix,point_code,priorty\n", "1 no column is called \"priorty\""),
        (
            "prefix,point_code\n\n\n9.991E+11,1\n",
            "4 \"9.991E+11\" looks like a number that a spreadsheet",
        ),
        ("prefix,point_code\n9991,1\n9991,3\n", "3 this prefix already has another translation"),
        ("prefix,point_code\n9991,1,6\n", "2 this row has more cells"),
        ("prefix,point_code\n,1\n", "2 the prefix is empty"),
        ("prefix,point_code,note\n9991,1,\"open\n9992,1,\n", "2 a quotation mark is never closed"),
    ];
    for (table, expected) in cases {
        let found = listed(with_table(table.as_bytes()));
        assert!(found.len() == 1 && found[0].starts_with(expected), "{expected}: {found:?}");
    }
}

#[test]
fn so_is_each_mistake_of_portability_isup_and_aliases() {
    let ported = |more: &str| format!("[portability]\nfile = 't'\ncountry_code = '999'\n{more}");
    let profile = |more: &str| format!("[[isup_profile]]\nname = 'p'\n{more}");
    let alias = |real: &str, other: &str| {
        format!("[[alias]]\nnetwork = 'intl'\npoint_code = {real}\nas = {{ network = {other} }}\n")
    };
    let good = alias("1", "'ansi', point_code = 9");
    let ansi = |more: String| {
        format!(
            "network = 'intl'\n[[network]]\nname = 'ansi'\nvariant = 'ansi'\nindicator = 2\npoint_code = 5\n{more}"
        )
    };
    let cases = [
        ("[portability]\nfile = 't'".into(), "17 number portability needs the country code"),
        (ported("own_routing_numbers = 'df'"), "20 \"df\" is not a routing number"),
        (
            ported("own_routing_numbers = '21'\nrelay = {}"),
            "21 a routing number of ours could be taken",
        ),
        (ported("relay.keep_title = true"), "20 nothing would show"),
        (ported("relay.answer_sri = true"), "20 an answer to SRI needs an IMSI"),
        (ported("relay.relayed_tt = 9"), "20 what has been relayed here must end"),
        (ported("relay.format = 'rn'"), "20 \"rn\" is not a value of `format`"),
        (ported("sri.imsi = '001'"), "20 this is not an IMSI"),
        ("[[subsystem]]\nssn = 146\nservice = 'portability'".into(), "17 there is no table"),
        ("isup_profile = 'p'".into(), "17 no ISUP profile is called \"p\""),
        (profile("early_acm = '21s'"), "19 `early_acm` is not a time within"),
        (
            profile("remove.iam = 'generic-numbr'"),
            "19 no optional ISUP parameter is called \"generic-numbr\" | did you mean",
        ),
        (profile("remove.iamm = 3"), "19 `iamm` is not a setting"),
        (profile("interlock_codes = '999:1'"), "19 \"999:1\" is not an interlock code"),
        (profile("services.uus = 'drop'"), "19 \"drop\" is not a value"),
        (ansi(alias("7", "'ansi', point_code = 9")), "23 no route leads to this point"),
        (ansi(alias("1", "'intl', point_code = 9")), "23 an alias is in another network"),
        (ansi(alias("1", "'ansi', point_code = 5")), "26 this is the node's own"),
        (
            ansi(good.clone() + &good.replace('9', "8")),
            "27 this point has an alias in that network",
        ),
        (ansi(good.repeat(2)), "27 one of these point codes is in another"),
        (
            "[[title_conversion]]\nitu = {}\nansi = { np = 1 }".into(),
            "19 a global title of format 2 has no np",
        ),
    ];
    for (more, expected) in cases {
        let found = mistakes(&(GOOD.to_owned() + &more));
        assert!(found.len() == 1 && found[0].starts_with(expected), "{expected}: {found:?}");
    }
}

const INTERCONNECT: &str = "[firewall]\ncountry_code = '999'\n[interconnect]\nlinksets = 'a'\n\
    own_numbers = '9993'\nown_imsis = '00101'\npartners = 'table.csv'\n";
const PARTNERS: &str = "partner,number_prefix,imsi_prefix\nNorth,9991,99901\n";

#[test]
fn so_is_each_mistake_of_the_firewall() {
    let rule = |more: &str| format!("[[screen]]\nname = 's'\n{more}");
    let cases = [
        (rule("action = 'copy'"), "", "17 this rule copies to nowhere"),
        (rule("action = 'allow'\ncause = 1"), "", "20 `cause` goes with action = \"return\""),
        (rule("action = 'redirect'\nredirect_to = 2"), "", "20 this is not one other node"),
        (rule("action = 'allow'\ncapture = true"), "", "17 this rule captures"),
        (rule("action = 'allow'\nmatch.imsi_owner = 'own'"), "", "17 `imsi_owner` has no meaning"),
        (rule("action = 'allow'\nmatch.opc = '@gone'"), "", "20 no list is called \"gone\""),
        (
            rule("action = 'allow'\nmatch = { isup_type = 'iam', called_ssn = 6 }"),
            "",
            "20 no message can match",
        ),
        (
            rule("action = 'allow'\nmatch.opc = '@l'\n[[list]]\nname = 'l'\nfile = 'table.csv'"),
            "value\n1\n0-0-9\n",
            "3 \"0-0-9\" is not a point code",
        ),
        (
            rule("action = 'allow'\nmatch.matrix = { file = 'table.csv', of = ['from', 'dpc'] }"),
            "from,dpc\na,1\nb,1\n",
            "3 no linkset is called \"b\"",
        ),
        (
            rule(
                "action = 'allow'\nmatch.map_operation = '@l'\n[[list]]\nname = 'l'\nfile = 'table.csv'",
            ),
            "sendIMSI\nvalue\n",
            "1 this row reads as data",
        ),
        (
            rule("action = 'allow'\nmatch.matrix = { file = 'table.csv', of = ['from', 'dpc'] }"),
            "a,1\nfrom,dpc\n",
            "1 this row reads as data",
        ),
        (INTERCONNECT.into(), &format!("East,9995,\n{PARTNERS}"), "1 this row reads as data"),
        (INTERCONNECT.replace("country_code = '999'", ""), PARTNERS, "19 an interconnect needs"),
        (INTERCONNECT.to_owned() + "off = 'category-9'", PARTNERS, "24 the policy has no rule"),
        (INTERCONNECT.to_owned() + "policy = '/dev/null'", PARTNERS, "24 this policy has no rules"),
        (INTERCONNECT.into(), &PARTNERS.replace("9991", "9993"), "2 9993 belongs to this network"),
        (INTERCONNECT.into(), &PARTNERS.replace("99901", "101"), "2 \"101\" is not the start"),
    ];
    for (more, table, expected) in cases {
        let found = listed(with_file(&more, table.as_bytes()));
        assert!(found.len() == 1 && found[0].starts_with(expected), "{expected}: {found:?}");
    }
}

#[test]
fn the_settings_of_carriers_interconnects_are_checked() {
    let any_port = GOOD.replace("127.0.0.1:3001", "127.0.0.1");
    let link =
        |text: &str, setting: &str| text.replace("name = 'a1'", &format!("name = 'a1'\n{setting}"));
    let more = |text: &str| {
        format!("{}{text}", GOOD.replace("adjacent = 1", "adjacent = 9\nnetwork = 'intl'"))
    };
    let alias = |real: &str, known: &str| {
        format!(
            "[[alias]]\nnetwork = 'intl'\npoint_code = '{real}'\nas = {{ network = 'n', point_code = '{known}' }}\n"
        )
    };
    let aliases = |all: &[String]| {
        more(&format!("[[network]]\nname = 'n'\nindicator = 2\npoint_code = 2\n{}", all.concat()))
    };
    let route = "[[route]]\ndestination = 5\nvia = 'a'\nmatch = { opc = [3, 4] }\n";
    let second = format!(
        "{SECOND_LINK}[[linkset]]\nname = 'b'\nadjacent = 3\nlinks = ['a1', 'b1']\nrouting_context = 2\n"
    );
    let cases = [
        (link(GOOD, "associations = 2"), "a peer has only one association from one port"),
        (link(&any_port, "associations = 2\nrole = 'asp'"), "several associations are for ASPs"),
        (
            link(&any_port, "associations = 2\ntransport = 'tcp'"),
            "several associations are for ASPs",
        ),
        (link(&any_port, "associations = 17"), "`associations` is out of range"),
        (
            link(&any_port, "associations = 16") + "routing_context = 1\n" + &second,
            "a linkset has at most 16 links",
        ),
        (link(GOOD, "exchange = 'double'"), "`exchange` is for IPSPs only"),
        (
            link(GOOD, "role = 'ipsp'") + "peer_routing_context = 1",
            "`peer_routing_context` is for a double exchange",
        ),
        (link(GOOD, "protocol = 'm2pa'") + "accept_ssnm = true", "`accept_ssnm` is for M3UA only"),
        (more("max_rate = 0"), "`max_rate` is out of range"),
        (more(&route.repeat(2).replacen("3, 4", "4, 3", 1)), "this route is listed twice"),
        (more(&route.replace("opc = [3, 4]", "")), "this match has no `opc`"),
        (more("[[route]]\ndestination = 5\nvia = 'a'\nfrom = 'b'"), "no linkset is called \"b\""),
        (
            more(
                "[[translation]]\nprefix = '9'\nset = { odd_lengths = 11 }\nto = { point_code = 1 }",
            ),
            "this is not an odd length",
        ),
        (
            more(
                "[[translation]]\nprefix = '9'\nset_calling = { gti = 2, np = 1 }\nto = { point_code = 1 }",
            ),
            "a global title of format 2 has no np",
        ),
        (aliases(&[alias("0-1-*", "1-*-*")]), "these two ranges differ in size"),
        (aliases(&[alias("0-2-*", "0-2-*")]), "no route leads to this point"),
        (
            aliases(&[alias("0-1-*", "0-1-*"), alias("0-1-1", "0-3-1")]),
            "this point has an alias in that network already",
        ),
        (
            aliases(&[alias("0-1-1", "0-3-1"), alias("0-1-*", "0-3-*")]),
            "one of these point codes is in another [[alias]]",
        ),
    ];
    for (text, expected) in cases {
        assert!(
            mistakes(&text).iter().any(|found| found.contains(expected)),
            "{expected}: {:?}",
            mistakes(&text)
        );
    }
}

#[test]
fn a_workbook_is_called_one() {
    for start in [&b"PK\x03\x04\x14\0"[..], b"\xd0\xcf\x11\xe0\xa1\xb1"] {
        let found = listed(with_table(start));
        assert!(
            found[0].contains("workbook") && found[0].contains("save the sheet as CSV"),
            "{found:?}"
        );
    }
}

#[test]
fn titles_are_skipped_and_all_else_that_is_not_read_gets_a_warning() {
    let titles = "Export,2026-01-05\nRows,2\n# 9993,3\n";
    let cases = [
        (format!("{titles}prefix,point_code\n9993,3\n"), &[][..]),
        (
            "88-1\nprefix,point_code\n1,3\nPrefix,Point code\n".into(),
            &["line 1 is above the header, and is skipped as a title"],
        ),
        ("prefix,point_code,range_end,end\n1,3,2,x\n".into(), &["column \"end\" is ignored"]),
        (
            "prefix,point_code,start,end\n1,3,2026-01-01,2027-01-01\n".into(),
            &["column \"start\" is ignored", "column \"end\" is ignored"],
        ),
        ("prefix,point_code,,\n9993,3,,\n".into(), &[]),
        ("prefix,point_code\n# None yet.\n".into(), &["the table has no rows"]),
        (
            "prefix,Note,point_code,\n9993,,3,6\n".into(),
            &["column \"Note\" is ignored", "column 4, which has no name, is ignored"],
        ),
    ];
    for (table, expected) in cases {
        let warnings = with_table(table.as_bytes()).unwrap().warnings;
        assert_eq!(
            Vec::from_iter(warnings.iter().map(|one| one.split_once("table.csv: ").unwrap().1)),
            expected
        );
    }
    let partners =
        with_file(INTERCONNECT, format!("Our partners\nMade by,us\n{PARTNERS}").as_bytes());
    assert_eq!(partners.unwrap().warnings, [""; 0]);
}

#[test]
fn a_column_or_a_value_may_have_its_usual_name() {
    let result = |config: Config| {
        let nature = Nature { gti: 3, tt: 0, np: 6, nai: 0 };
        let lookup = config.translations.look_up(NetworkId(0), nature, "001015".parse().unwrap());
        assert_eq!(config.warnings, [""; 0]);
        lookup.unwrap().finish(Default::default).unwrap().result.clone()
    };
    let inline = |np, ssn, new_np, nai| {
        let entry = format!(
            "[[translation]]\ndescription = 'IMSIs'\ngti = 3\nnp = {np}\nrange = ['001010', '001017']\nto = {{ point_code = 3, ssn = {ssn}, weight = 2 }}\n\
             set = {{ gti = 4, np = {new_np}, nai = {nai}, strip = 5, prepend = '99930', append = '1', longest = 15 }}\n"
        );
        result(with_file(&entry, b"").unwrap())
    };
    let table = "gti,np,prefix,end,point_code,ssn,weight,set.gti,set.np,set.nai,strip,prepend,append,longest\n\
                 3,E.212,001010,001017,3,HLR,2,4,e214,national,5,99930,1,15\n";
    assert_eq!(result(with_table(table.as_bytes()).unwrap()), inline("6", "6", "7", "3"));
    assert_eq!(inline("'e212'", "'hlr'", "'E.214'", "'national'"), inline("6", "6", "7", "3"));
    let found = mistakes(&format!("{GOOD}[[subsystem]]\nssn = 'hrl'"));
    assert!(found[0].starts_with("18 \"hrl\" is not a value of `ssn`"), "{found:?}");
}

#[test]
fn a_link_may_name_its_linkset() {
    let link = |name: &str, port, linkset: &str| {
        format!(
            "[[link]]\nname = '{name}'\nrole = 'sgp'\nlocal = '127.0.0.1:2905'\nremote = '127.0.0.1:{port}'\nlinkset = '{linkset}'\n"
        )
    };
    let linkset = "[[linkset]]\nname = 'b'\nadjacent = 7\n";
    let config =
        with_file(&[&link("x", 1, "b"), &link("y", 2, "a"), linkset].concat(), b"").unwrap();
    let members = config
        .topology
        .linksets
        .iter()
        .map(|one| Vec::from_iter(one.links.iter().map(|link| link.0)));
    assert_eq!(Vec::from_iter(members), [vec![0, 2], vec![1]]);
    for (more, expected) in [
        (link("x", 1, "c"), "22 no linkset is called \"c\""),
        (linkset.into(), "17 this linkset has no `links`"),
    ] {
        let found = mistakes(&(GOOD.to_owned() + &more));
        assert!(found.len() == 1 && found[0].starts_with(expected), "{found:?}");
    }
}
