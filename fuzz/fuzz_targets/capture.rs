//! What `replay` reads: pcap and pcapng, the link layers, MTP2, MTP3, M2PA, M2UA and M3UA DATA.
#![no_main]

#[allow(dead_code, reason = "the time of a frame is for the stages")]
#[path = "../../src/replay/capture.rs"]
mod capture;
#[path = "../../src/replay/layers.rs"]
mod layers;
#[path = "../../src/replay/sigtran.rs"]
mod sigtran;

use sigrelay_wire::mtp3::Variant;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let (mut layers, mut frames) = (layers::Layers::default(), 0);
    _ = capture::read(file, |frame| {
        layers.read(Variant::NAMES[file.len() % 4].1, &frame, &mut |_| {});
        frames += 1;
        true
    });
    assert!(frames > 0 || layers.passed_over().is_empty());
});
