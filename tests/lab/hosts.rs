//! Hosts with a full socket, with the kernel's own SCTP, and with addresses and cards that come and go.

use std::fs;

use serde_json::json;

use crate::laboratory::Laboratory;
use crate::support::*;
use crate::{MANAGED, NETWORK, RAW, has_dpdk, peer};

fn links(local: &[&str], remote: &[&str]) -> String {
    [1, 4].map(|code| peer(code, local, remote, "")).concat()
}

/// Sends traffic through the links of [`links`], and asserts that none is lost.
fn load(lab: &Laboratory, node: &str, local: &str) {
    lab.shell(&format!(
        "{SIGRELAY} load --transport raw --node {node}:2905 --local {local} --rate 200 --seconds 1 \
         --sender pc=1,port=3001,rc=1 --receiver pc=4,port=3004,rc=4"
    ));
}

#[test]
fn a_full_raw_socket_draws_no_icmp_error_and_its_drops_are_counted() {
    let Some(lab) = Laboratory::new() else { return };
    lab.shell("ip address add 198.51.100.1/24 dev lo");
    fs::write(
        lab.path("gateway.toml"),
        format!("{RAW}{NETWORK}{}", links(&["198.51.100.1"], &["198.51.100.2"])),
    )
    .unwrap();
    let mut unprivileged = lab.command("setpriv");
    let mut gateway = Process::gateway(
        unprivileged.args(["--bounding-set=-net_admin", SIGRELAY]),
        &lab.path("gateway.toml"),
    );
    gateway.signal("STOP");
    lab.shell(&format!("python3 -B {} flood", project("tests/lab/faults.py").display()));
    gateway.signal("CONT");
    let errors = lab.shell("nstat -asz IcmpOutDestUnreachs");
    assert_eq!(errors.split_whitespace().nth(2), Some("0"), "{errors}");
    eventually("each packet is received or counted", || {
        let report = gateway.report();
        report["faults"]["socket_overflow"]
            .as_u64()
            .is_some_and(|dropped| report["packets_in"] == 30_000 - dropped)
    });
    let most: usize =
        fs::read_to_string("/proc/sys/net/core/rmem_max").unwrap().trim().parse().unwrap();
    assert_eq!(gateway.log().contains("net.core.rmem_max"), most < 8 << 20);
}

#[test]
fn raw_coexists_with_the_kernels_sctp_on_several_addresses_of_both_families() {
    let Some(lab) = Laboratory::new() else { return };
    let networks = ["198.51.100.", "203.0.113.", "2001:db8::"];
    let [theirs, own] = [1, 2].map(|host| networks.map(|network| format!("{network}{host}")));
    let with_length = |all: &[String]| {
        Vec::from_iter(
            all.iter().map(|one| format!("{one}/{}", if one.contains(':') { 64 } else { 24 })),
        )
    };
    lab.tap(0, &Vec::from_iter(with_length(&theirs).iter().map(String::as_str)));
    let links = links(&own.each_ref().map(String::as_str), &theirs.each_ref().map(String::as_str));
    let config =
        format!("[[interface]]\nname = 's'\nkind = 'raw'\naddresses = {own:?}\n{NETWORK}{links}");
    fs::write(lab.path("gateway.toml"), config).unwrap();
    let mut guest = lab.faults(&["198.51.100.2/24,2001:db8::2/64"], &format!("coexist {SIGRELAY}"));
    lab.when_asked(&mut guest, "load", || {
        load(&lab, &own[0], &theirs[0]);
        load(&lab, &own[1], &theirs[1]);
        load(&lab, &format!("[{}]", own[2]), &theirs[2]);
    });
    guest.finish();
}

fn await_states(lab: &Laboratory, states: &[&str]) {
    eventually(&format!("the interfaces are {states:?}"), || {
        lab.column("interfaces", "state") == json!(states)
    });
}

fn interface_alarms(lab: &Laboratory) -> Vec<String> {
    let alarms = lab.ask("alarms");
    let own = alarms.as_array().unwrap().iter().filter(|alarm| alarm["name"] == "interface");
    own.map(|alarm| alarm["subject"].as_str().unwrap().to_owned()).collect()
}

fn is_healthy(lab: &Laboratory) -> bool {
    lab.command(SIGRELAY)
        .args(["ctl", "-s", "gateway.ctl", "health"])
        .output()
        .unwrap()
        .status
        .success()
}

#[test]
fn an_address_may_come_late_lose_its_carrier_and_go() {
    let Some(lab) = Laboratory::new() else { return };
    lab.veth(0);
    lab.shell("ip address add 198.51.100.2/32 dev lo");
    let udp = "[[interface]]\nname = 'other'\nkind = 'udp'\naddresses = ['2001:db8::1']\n";
    let _gateway = lab.gateway(&format!(
        "{MANAGED}{RAW}{udp}{NETWORK}{}",
        links(&["198.51.100.1"], &["198.51.100.2"])
    ));
    assert_eq!(interface_alarms(&lab), ["other 2001:db8::1", "sig 198.51.100.1"]);
    assert!(!is_healthy(&lab));

    lab.shell("ip address add 198.51.100.1/32 dev wire0; ip address add 2001:db8::1/64 dev lo");
    await_states(&lab, &["up", "up"]);
    load(&lab, "198.51.100.1", "198.51.100.2");
    assert!(interface_alarms(&lab).is_empty());

    lab.shell("ip link set dpdk0 down");
    await_states(&lab, &["down", "up"]);
    eventually("the alarm is raised", || interface_alarms(&lab) == ["sig 198.51.100.1"]);
    assert!(is_healthy(&lab));

    lab.shell("ip link set dpdk0 up; ip address delete 198.51.100.1/32 dev wire0");
    await_states(&lab, &["absent", "up"]);
    lab.shell("ip address add 198.51.100.1/32 dev wire0");
    await_states(&lab, &["up", "up"]);
    load(&lab, "198.51.100.1", "198.51.100.2");
}

#[test]
fn a_tcp_link_may_listen_on_an_address_that_comes_late() {
    let Some(lab) = Laboratory::new() else { return };
    let link = peer(1, &["198.51.100.1"], &["198.51.100.2"], "transport = 'tcp'");
    let _gateway = lab.gateway(&format!("{MANAGED}{NETWORK}{link}"));
    lab.shell(
        "ip address add 198.51.100.1/32 dev lo
         python3 -c 'import socket; socket.create_connection((\"198.51.100.1\", 2905), 9, (\"\", 3999))'",
    );
    eventually("the stranger is named", || {
        lab.column("links", "last_error")
            .to_string()
            .contains("refused a connection from 198.51.100.1:3999")
    });
}

#[test]
fn a_second_dpdk_device_may_come_late_and_its_own_drops_are_counted() {
    let (Some(lab), true) = (Laboratory::new(), has_dpdk()) else { return };
    lab.veth(0);
    let card = |number, address| {
        format!(
            "[[interface]]\nname = '{number}'\nkind = 'dpdk'\naddresses = ['{address}/24']\n\
             device = 'net_af_packet{number},iface=dpdk{number}'\n"
        )
    };
    let cards = card(0, "203.0.113.1") + &card(1, "198.51.100.1");
    let _gateway = lab.gateway(&format!(
        "{MANAGED}{cards}{NETWORK}{}",
        links(&["198.51.100.1"], &["198.51.100.2"])
    ));
    assert_eq!((interface_alarms(&lab), is_healthy(&lab)), (vec!["1 198.51.100.1".into()], true));
    lab.veth(1);
    lab.shell("ip address add 198.51.100.2/24 dev wire1");
    await_states(&lab, &["up", "up"]);
    load(&lab, "198.51.100.1", "198.51.100.2");

    lab.shell("ip link set dpdk1 down");
    eventually("the device's errors are counted", || {
        let metrics = lab.shell(&format!("{SIGRELAY} ctl -s gateway.ctl metrics"));
        lab.ask("counters")["faults"]["oerrors"]
            .as_u64()
            .is_some_and(|count| metrics.contains(&format!("kind=\"oerrors\"}} {count}\n")))
    });
}
