//! Linux peers behind networks that fail one way, are long, or swallow large packets.

use serde_json::json;

use crate::laboratory::{Laboratory, count};
use crate::support::*;
use crate::{GUEST, MANAGED, NETWORK, RAW, peer};

const OWN: [&str; 1] = ["198.51.100.1"];
const BOTH: [&str; 2] = ["198.51.100.2", "198.51.100.3"];
const GUEST_WITH_BOTH: [&str; 1] = ["198.51.100.2/24,198.51.100.3/24"];

fn start(links: &str) -> Option<(Laboratory, Process)> {
    let lab = Laboratory::new()?;
    lab.tap(0, &["198.51.100.1/24"]);
    let gateway = lab.gateway(&format!("[node]\nworkers = 2\n{MANAGED}{RAW}{NETWORK}{links}"));
    Some((lab, gateway))
}

/// Drops what the gateway sends that matches, with no ICMP error.
fn drop_outbound(lab: &Laboratory, matching: &str) {
    let chain = "type filter hook egress device tap0 priority 0";
    lab.shell(&format!("nft 'table netdev cut {{ chain out {{ {chain}; {matching} drop; }}; }}'"));
}

#[test]
fn a_path_that_fails_one_way_loses_nothing_and_raises_an_alarm() {
    let Some((lab, gateway)) = start(&[1, 4].map(|code| peer(code, &OWN, &BOTH, "")).concat())
    else {
        return;
    };
    let mut guest = lab.faults(&GUEST_WITH_BOTH, "one_way");
    lab.when_asked(&mut guest, "cut", || drop_outbound(&lab, "ip daddr 198.51.100.2"));
    lab.when_asked(&mut guest, "look", || {
        assert_eq!(lab.column("paths", "state"), json!(["failed", "up", "failed", "up"]));
        assert_eq!(lab.column("alarms", "subject"), json!(["1 198.51.100.2", "4 198.51.100.2"]));
        let metrics = lab.shell(&format!("{SIGRELAY} ctl -s gateway.ctl metrics"));
        assert!(
            metrics.contains("sigrelay_path_up{link=\"1\",remote=\"198.51.100.2\"} 0"),
            "{metrics}"
        );
        assert!(!gateway.log().contains("association down"));
    });
    guest.finish();
}

#[test]
fn nothing_is_retransmitted_without_loss_at_up_to_300_ms() {
    let Some(lab) = Laboratory::new() else { return };
    let (own, theirs) = (["198.51.100.1", "203.0.113.1"], ["198.51.100.2", "203.0.113.2"]);
    (0..).zip(own).for_each(|(number, address)| lab.tap(number, &[&format!("{address}/24")]));
    let homes = |code: u16| 1 + usize::from(code % 2);
    let links = String::from_iter(
        (10..18).map(|code| peer(code, &own[..homes(code)], &theirs[..homes(code)], "")),
    );
    let mut gateway = lab.gateway(&format!(
        "[[interface]]\nname = 's'\nkind = 'raw'\naddresses = {own:?}\n{NETWORK}{links}"
    ));
    let mut guest = lab.faults(&["198.51.100.2/24", "203.0.113.2/24"], "distant");
    for delay in [0, 60, 150, 300] {
        lab.when_asked(&mut guest, &format!("look-{delay}"), || {
            assert_eq!(gateway.report()["retransmissions"], 0, "at {delay} ms");
        });
    }
    guest.finish();
    assert_eq!(gateway.report()["forwarded"], 4 * 683);
}

#[test]
fn a_black_hole_is_found_and_passed_under() {
    let Some((lab, gateway)) = start(&[1, 4].map(|code| peer(code, &OWN, &BOTH[..1], "")).concat())
    else {
        return;
    };
    let (capture, mut guest) = (lab.capture("tap0"), lab.faults(&GUEST, "black_hole"));
    lab.when_asked(&mut guest, "hole", || drop_outbound(&lab, "ip length gt 1400"));
    lab.when_asked(&mut guest, "look", || {
        eventually("the searches end", || {
            lab.column("paths", "state") == json!(["black-hole", "black-hole"])
        });
        let mtus = lab.column("paths", "mtu");
        assert!((0..2).all(|at| (1384..=1400).contains(&mtus[at].as_u64().unwrap())), "{mtus}");
        assert!(!gateway.log().contains("association down"));
    });
    guest.finish();
    assert!(
        count(&capture.judge("ip.src == 198.51.100.1", &["isup"]), "sctp.chunk_type == 132") > 0
    );
}

#[test]
fn an_init_ack_from_the_peers_other_address_is_taken() {
    let links = peer(1, &OWN, &BOTH[..1], "") + &peer(4, &OWN, &BOTH[1..], "connect = true");
    let Some((lab, _gateway)) = start(&links) else { return };
    let capture = lab.capture("tap0");
    lab.faults(&GUEST_WITH_BOTH, "other_source").finish();
    let file = capture.judge("ip.src == 198.51.100.1", &["isup"]);
    assert!(
        count(&file, "sctp.chunk_type == 2 && ip.src == 198.51.100.2 && sctp.srcport == 3004") > 0
    );
}

#[test]
fn a_peer_that_is_entered_as_two_links_keeps_its_association() {
    for (role, settings) in [("client", ""), ("server", "connect = true")] {
        let spare = format!(
            "[[link]]\nname = 'spare'\nlocal = ['198.51.100.1:2905']\nremote = ['198.51.100.3:3004']\n{settings}\n"
        );
        let four =
            peer(4, &OWN, &BOTH[..1], settings).replace("links = ['4']", "links = ['4', 'spare']");
        let Some((lab, gateway)) = start(&(peer(1, &OWN, &BOTH[..1], "") + &four + &spare)) else {
            return;
        };
        let mut guest = lab.faults(&GUEST_WITH_BOTH, &format!("two_links {role}"));
        lab.when_asked(&mut guest, "look", || {
            assert!(!gateway.log().contains("association down"));
            let errors = lab.column("links", "last_error");
            assert!(
                (1..3).all(|at| errors[at].to_string().contains("are one multihomed peer")),
                "{errors}"
            );
        });
        guest.finish();
    }
}

#[test]
fn a_peer_that_accepts_and_aborts_is_not_hammered_and_its_cause_is_shown() {
    let Some((lab, _gateway)) = start(&peer(4, &OWN, &BOTH[..1], "connect = true")) else { return };
    let mut guest = lab.faults(&GUEST, "fickle");
    lab.when_asked(&mut guest, "look", || {
        assert_eq!(
            lab.column("links", "last_error"),
            json!(["the peer aborted: user-initiated abort (cause 12)"])
        );
    });
    guest.finish();
}
