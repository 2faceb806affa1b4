//! The binary against software that is not ours: Linux SCTP, usrsctp, OsmoSTP and tshark.

mod carriers;
mod hosts;
mod laboratory;
mod networks;
mod osmo;
#[path = "../support/mod.rs"]
mod support;

use std::fs;

use laboratory::{Laboratory, count};
use serde_json::json;
use support::*;

const NETWORK: &str = "[[network]]\nname = 'intl'\nindicator = 'international'\npoint_code = 2\n";
const RAW: &str = "[[interface]]\nname = 'sig'\nkind = 'raw'\naddresses = ['198.51.100.1/24']\n";
const MANAGED: &str = "[management]\ndata = 'data'\nsocket = 'gateway.ctl'\n";
const GUEST: [&str; 1] = ["198.51.100.2/24"];

fn has_dpdk() -> bool {
    provided(cfg!(feature = "dpdk"), "the dpdk feature")
}

/// A linkset of one link, whose point code and routing context are `number`.
fn peer(number: u16, local: &[&str], remote: &[&str], settings: &str) -> String {
    let with_port = |addresses: &[&str], port| -> Vec<String> {
        addresses
            .iter()
            .map(|address| std::net::SocketAddr::new(address.parse().unwrap(), port).to_string())
            .collect()
    };
    let (local, remote) = (with_port(local, 2905), with_port(remote, 3000 + number));
    format!(
        "[[link]]\nname = '{number}'\nlocal = {local:?}\nremote = {remote:?}\n{settings}\n\
         [[linkset]]\nname = '{number}'\nadjacent = {number}\nlinks = ['{number}']\nrouting_context = {number}\n"
    )
}

/// Runs the `relay` scenario to its end, which is the gateway's.
fn relay(lab: &Laboratory, gateway: &mut Process, mut peers: Process) {
    lab.when_asked(&mut peers, "stop", || gateway.signal("TERM"));
    peers.finish();
    let report: serde_json::Value = serde_json::from_str(&gateway.finish()).unwrap();
    let counts = ["received", "forwarded", "returned", "dropped"].map(|name| &report[name]);
    assert_eq!(json!(counts), json!([2236, 2235, { "no_translation": 1 }, { "screened": 1 }]));
}

#[test]
fn linux_peers_exchange_isup_and_translated_sccp_over_raw() {
    let (Some(lab), Some(config)) = (Laboratory::new(), reference("lab/relay.toml")) else {
        return;
    };
    lab.tap(0, &["198.51.100.1/24"]);
    let capture = lab.capture("tap0");
    let mut gateway = Process::gateway(&mut lab.command(SIGRELAY), &config);
    relay(&lab, &mut gateway, lab.guest(&GUEST, "relay"));
    capture.judge("ip.src == 198.51.100.1", &["isup", "gsm_map"]);
}

#[test]
fn linux_peers_exchange_isup_and_translated_sccp_over_dpdk_on_two_queues() {
    let (Some(lab), Some(config), true) =
        (Laboratory::new(), reference("lab/relay.toml"), has_dpdk())
    else {
        return;
    };
    lab.bridged_tap(0);
    let capture = lab.capture("wire0");
    let dpdk = "kind = 'dpdk'\ndevice = 'net_af_packet0,iface=dpdk0,qpairs=2'\n#";
    let config = fs::read_to_string(config).unwrap().replace("kind = \"raw\"", dpdk);
    let mut gateway = lab.gateway(&format!("[node]\nworkers = 2\n{config}"));
    relay(&lab, &mut gateway, lab.guest(&GUEST, "relay"));
    capture.judge(
        "ip.src == 198.51.100.1 || arp.src.proto_ipv4 == 198.51.100.1",
        &["arp", "isup", "gsm_map"],
    );
}

#[test]
fn a_linux_neighbour_aligns_over_m2pa_and_changes_over() {
    let (Some(lab), Some(relay), Some(m2pa)) =
        (Laboratory::new(), reference("lab/relay.toml"), reference("lab/m2pa.toml"))
    else {
        return;
    };
    lab.tap(0, &["198.51.100.1/24"]);
    let capture = lab.capture("tap0");
    let mut gateway =
        lab.gateway(&[relay, m2pa].map(|part| fs::read_to_string(part).unwrap()).concat());
    lab.guest(&GUEST, "neighbour").finish();
    assert_eq!(gateway.stop()["dropped"]["in_doubt"], json!(null));
    capture.judge("ip.src == 198.51.100.1", &["m2pa", "mtp3mg", "isup"]);
}

#[test]
fn usrsctp_peers_do_the_same_over_udp() {
    let (Some(lab), Some(config)) = (Laboratory::new(), reference("lab/relay.toml")) else {
        return;
    };
    let capture = lab.capture("lo");
    let config = fs::read_to_string(config)
        .unwrap()
        .replace("\"raw\"", "'udp'")
        .replace("198.51.100.2", "127.0.0.1");
    let mut gateway = lab.gateway(&config.replace("198.51.100.1", "127.0.0.1"));
    relay(&lab, &mut gateway, lab.scenario("usrsctp 9900 9899"));
    capture.judge("udp.srcport == 9899 && !icmp", &["isup", "gsm_map"]);
}

/// `networks` are the starts of the addresses on each path.
fn failover(networks: [&str; 2], length: u8, dpdk: bool) {
    let Some(lab) = Laboratory::new() else { return };
    let [own, theirs] = [1, 2].map(|host| networks.map(|network| format!("{network}{host}")));
    let mut config = format!("[node]\nworkers = 2\n{NETWORK}");
    for (number, address) in (0..).zip(&own) {
        let kind = if dpdk {
            lab.bridged_tap(number);
            format!("'dpdk'\ndevice = 'net_af_packet{number},iface=dpdk{number},qpairs=2'")
        } else {
            lab.tap(number, &[&format!("{address}/{length}")]);
            "'raw'".into()
        };
        config += &format!(
            "[[interface]]\nname = '{number}'\nkind = {kind}\naddresses = ['{address}/{length}']\n"
        );
    }
    let [local, remote] = [&own, &theirs].map(|end| end.each_ref().map(String::as_str));
    let mut gateway =
        lab.gateway(&(config + &peer(1, &local, &remote, "") + &peer(4, &local, &remote, "")));
    let nics = remote.map(|address| format!("{address}/{length}"));
    let mut guest = lab.guest(
        &nics.each_ref().map(String::as_str),
        &format!("failover {} {}", local[0], remote.join(" ")),
    );

    // Packets vanish in both directions, and neither end is told.
    let drop_all = |hook| {
        format!("chain {hook} {{ type filter hook {hook} device tap0 priority 0; policy drop; }}")
    };
    let cut =
        format!("nft 'table netdev cut {{ {}; {}; }}'", drop_all("ingress"), drop_all("egress"));
    lab.when_asked(&mut guest, "cut", || _ = lab.shell(&cut));
    lab.when_asked(&mut guest, "mend", || _ = lab.shell("nft delete table netdev cut"));
    let capture = lab.capture("tap0");
    lab.when_asked(&mut guest, "idle", || ());
    println!("{}", guest.finish());

    let ours = format!("{}.src == {}", if length == 24 { "ip" } else { "ipv6" }, local[0]);
    capture.judge(&ours, &["isup"]);
    let (log, report) = (gateway.log(), gateway.stop());
    assert!(log.contains("has failed") && log.contains("is back"), "{log}");
    assert_eq!((&report["dropped"], &report["forwarded"]), (&json!({}), &report["received"]));
}

#[test]
fn cutting_the_primary_loses_nothing() {
    failover(["198.51.100.", "203.0.113."], 24, false);
}

#[test]
fn cutting_the_primary_loses_nothing_over_ipv6() {
    failover(["2001:db8:1::", "2001:db8:2::"], 64, false);
}

#[test]
fn cutting_the_primary_loses_nothing_over_ipv6_on_dpdk() {
    if has_dpdk() {
        failover(["2001:db8:1::", "2001:db8:2::"], 64, true);
    }
}

#[test]
fn restarted_peers_come_back_by_themselves() {
    let Some(lab) = Laboratory::new() else { return };
    lab.tap(0, &["198.51.100.1/24"]);
    let link = |number, settings| peer(number, &["198.51.100.1"], &["198.51.100.2"], settings);
    // Patient enough to send the first peer nothing, and so not to notice that it has gone.
    let links =
        link(1, "sctp = { heartbeat_interval = '10m' }") + &link(4, "role = 'asp'\nconnect = true");
    let mut gateway = lab.gateway(&format!("{RAW}{NETWORK}{links}recovery_timeout = '60s'\n"));
    for _boot in 0..2 {
        lab.guest(&GUEST, "restart").finish();
        lab.shell("ip neighbour flush all");
    }
    assert!(gateway.log().contains("link 1: association down: the peer restarted"));
    assert_eq!(gateway.report()["forwarded"], 400);
}

/// The host routes between the gateway and a guest whose link has an MTU of 1300.
fn narrow_path(near: &str, far: &str, length: u8, dpdk: bool) {
    let Some(lab) = Laboratory::new() else { return };
    let [own, router, theirs] = [format!("{near}1"), format!("{near}9"), format!("{far}2")];
    lab.tap(0, &[&format!("{far}9/{length}")]);
    lab.veth(0);
    lab.shell(&format!(
        "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
         sysctl -qw net.ipv4.conf.dpdk0.forwarding=0
         ip link set tap0 mtu 1300; ip address add {router}/{length} dev wire0"
    ));
    let links = [1, 4].map(|number| peer(number, &[&own], &[&theirs], "")).concat();
    let config = |kind: &str, address: &str| {
        format!(
            "[[interface]]\nname = 's'\ndscp = 46\nkind = {kind}\naddresses = [{address}]\n{NETWORK}{links}"
        )
    };
    let capture = lab.capture("wire0");
    let mut gateway = if dpdk {
        let address = format!("{{ address = '{own}/{length}', gateway = '{router}' }}");
        lab.gateway(&config("'dpdk'\ndevice = 'net_af_packet0,iface=dpdk0'", &address))
    } else {
        fs::write(lab.path("gateway.toml"), config("'raw'", &format!("'{own}'"))).unwrap();
        let setup = format!(
            "while ! ip link show dpdk0 >/dev/null 2>&1; do sleep 0.05; done
             sysctl -qw net.ipv6.conf.dpdk0.accept_dad=0; ip link set dpdk0 arp on up
             ip address add {own}/{length} dev dpdk0; ip route add default via {router}
             exec {SIGRELAY} run gateway.toml"
        );
        let mut gateway = Process::start(lab.command("unshare").args([
            "--net",
            "sh",
            "-ec",
            &format!("echo $$; {setup}"),
        ]));
        lab.shell(&format!("ip link set dpdk0 netns {}", gateway.line()));
        assert_eq!(gateway.line(), "ready");
        gateway
    };
    let mut guest =
        lab.guest(&[&format!("{theirs}/{length}")], &format!("narrow {own} {theirs} {far}9"));
    let narrow = format!("ip route add {own} dev wire0 mtu lock 1280");
    lab.when_asked(&mut guest, "narrow-inbound", || _ = lab.shell(&narrow));
    guest.finish();
    assert_eq!(gateway.report()["dropped"], json!({}));

    let (ip, marked, fragment) = if length == 24 {
        ("ip", "ip.dsfield.dscp", "ip.flags.mf == 1")
    } else {
        ("ipv6", "ipv6.tclass.dscp", "ipv6.fraghdr")
    };
    let ours = format!("{ip}.src#1 == {own}");
    let file = capture.judge(&ours, &["isup"]);
    assert_eq!(count(&file, &format!("{ours} && sctp && !icmp && !icmpv6 && {marked} != 46")), 0);
    let too_large = count(&file, &format!("{ours} && frame.len > 1314"));
    assert!(
        (1..10).contains(&too_large),
        "it learns the path MTU, after {too_large} packets from {own}"
    );
    assert!(
        count(&file, &format!("{ip}.src#1 == {theirs} && {fragment}")) > 0,
        "the peer sent fragments"
    );
}

#[test]
fn a_narrow_path_is_learned_over_raw() {
    narrow_path("198.51.100.", "203.0.113.", 24, false);
    narrow_path("2001:db8:1::", "2001:db8:2::", 64, false);
}

#[test]
fn a_narrow_path_through_a_router_is_learned_over_dpdk() {
    if has_dpdk() {
        narrow_path("198.51.100.", "203.0.113.", 24, true);
        narrow_path("2001:db8:1::", "2001:db8:2::", 64, true);
    }
}

#[test]
fn linux_peers_on_a_vlan_are_reached_over_dpdk() {
    let (Some(lab), true) = (Laboratory::new(), has_dpdk()) else { return };
    lab.bridged_tap(0);
    let interface = "[[interface]]\nname = 's'\nkind = 'dpdk'\ndevice = 'net_af_packet0,iface=dpdk0'\n\
                     addresses = [{ address = '198.51.100.1/24', vlan = 100 }]\n";
    let links = [1, 4].map(|number| peer(number, &["198.51.100.1"], &["198.51.100.2"], ""));
    let (capture, _gateway) =
        (lab.capture("wire0"), lab.gateway(&format!("{interface}{NETWORK}{}", links.concat())));
    lab.guest(&["203.0.113.2/24"], "tagged").finish();
    capture.judge("ip.src == 198.51.100.1 && vlan.id == 100", &["icmp", "isup"]);
}

#[test]
fn the_sctp_example_echoes_and_sends() {
    let Some(lab) = Laboratory::new() else { return };
    let example = std::path::Path::new(SIGRELAY).with_file_name("examples/endpoint");
    if !provided(
        example.exists(),
        "the SCTP crate's example, which `cargo test --workspace` builds",
    ) {
        return;
    }
    lab.tap(0, &["198.51.100.1/24"]);
    let start = |line: &str| {
        Process::start(
            lab.command(&example)
                .args(["--local", "198.51.100.1", "--remote", "198.51.100.2"])
                .args(line.split(' ')),
        )
    };
    let mut echo = start("--port 7 --once");
    let mut guest = lab.guest(&GUEST, "example");
    assert!(echo.finish().contains("message of 60000 octets on stream 3"));
    std::thread::sleep(std::time::Duration::from_millis(500));
    assert!(
        start("--port 5000 --connect 9 --send 500 --size 700").finish().contains("Down(Shutdown)")
    );
    guest.finish();
}

#[test]
fn a_missing_privilege_is_named() {
    let Some(lab) = Laboratory::new() else { return };
    lab.tap(0, &["198.51.100.1/24"]);
    fs::write(
        lab.path("gateway.toml"),
        format!("{RAW}{NETWORK}{}", peer(1, &["198.51.100.1"], &["198.51.100.2"], "")),
    )
    .unwrap();
    let mut command = lab.command("setpriv");
    let result = command
        .args(["--bounding-set=-net_raw", SIGRELAY, "run", "gateway.toml"])
        .output()
        .unwrap();
    assert_eq!(result.status.code(), Some(1));
    assert!(text(&result.stderr).contains("CAP_NET_RAW"));
}
