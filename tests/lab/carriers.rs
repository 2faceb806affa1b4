//! The recipe for each kind of peer, and the reference configuration of carriers' interconnects.

use std::fs;

use serde_json::json;

use crate::laboratory::{Capture, Laboratory, count};
use crate::support::{Process, has_program, project, reference};
use crate::{GUEST, MANAGED};

const OURS: &str = "ip.src == 198.51.100.1";

fn start(lab: &Laboratory, file: &std::path::Path) -> (Capture, Process) {
    lab.tap(0, &["198.51.100.1/24"]);
    (lab.capture("tap0"), lab.gateway(&format!("{MANAGED}{}", fs::read_to_string(file).unwrap())))
}

/// `meanwhile` does what the peers ask for.
fn follow(
    recipe: &str,
    scenario: &str,
    meanwhile: impl FnOnce(&Laboratory, &mut Process, &mut Process),
) {
    let Some(lab) = Laboratory::new() else { return };
    let (capture, mut gateway) = start(&lab, &project(&format!("examples/recipes/{recipe}.toml")));
    let mut peers = lab.carriers(&GUEST, scenario);
    meanwhile(&lab, &mut gateway, &mut peers);
    peers.finish();
    capture.judge(OURS, &["m3ua", "isup"]);
    let mut dropped = gateway.stop()["dropped"].take();
    // A changeover order may find its link gone, as the peers exit.
    dropped.as_object_mut().unwrap().remove("obsolete");
    assert_eq!(dropped, json!({}));
}

#[test]
fn a_carriers_sgp_gets_each_point_codes_own_context_and_an_orderly_leave() {
    follow("carrier", "sgp_recipe", |lab, gateway, peers| {
        lab.when_asked(peers, "stop", || gateway.signal("TERM"))
    });
}

#[test]
fn an_asps_standby_takes_over_when_its_link_is_deactivated() {
    follow("asp", "asp_recipe", |lab, _, peers| {
        lab.when_asked(peers, "deactivate", || _ = lab.ask("deactivate main"))
    });
}

#[test]
fn an_ipsp_has_a_double_exchange() {
    follow("ipsp", "ipsp_recipe", |_, _, _| {});
}

#[test]
fn an_m2pa_neighbour_carries_traffic_on_two_links() {
    follow("m2pa", "m2pa_recipe", |_, _, _| {});
}

#[test]
fn osmo_msc_and_osmo_bsc_on_one_host_complete_a_reset() {
    let (Some(lab), true) = (Laboratory::new(), has_program("osmo-msc") && has_program("osmo-bsc"))
    else {
        return;
    };
    let (capture, _gateway) = start(&lab, &project("examples/recipes/osmocom.toml"));
    let mut peers =
        lab.carriers(&GUEST, &format!("osmocom_recipe {}", project("examples/recipes").display()));
    lab.when_asked(&mut peers, "look", || {
        assert_eq!(lab.column("links", "name"), json!(["osmocom", "osmocom#2"]));
        assert_eq!(lab.column("links", "state"), json!(["active", "active"]));
    });
    peers.finish();
    let capture = capture.judge(OURS, &["m3ua", "bssap"]);
    let resets = [0x30, 0x31]
        .map(|kind| count(&capture, &format!("{OURS} && gsm_a.bssmap.msgtype == {kind}")));
    assert!(resets.iter().all(|&count| count > 0), "{resets:?}");
    assert_eq!(
        ["sctp.chunk_type == 11", "m3ua.error_code"].map(|filter| count(&capture, filter)),
        [2, 0]
    );
}

#[test]
fn the_reference_configuration_serves_its_carriers() {
    let (Some(lab), Some(file)) = (Laboratory::new(), reference("lab/carriers.toml")) else {
        return;
    };
    let (capture, mut gateway) = start(&lab, &file);
    lab.carriers(&GUEST, "reference").finish();
    let alarms = lab.ask("alarms").to_string();
    assert!(!alarms.contains("violation") && !alarms.contains("host#"), "{alarms}");
    capture.judge(&format!("{OURS} && !sccp"), &["m3ua", "isup"]);
    let report = gateway.stop();
    assert!(
        report["returned"]["over_rate"].as_u64() > Some(0) && report["dropped"] == json!({}),
        "{report}"
    );
}
