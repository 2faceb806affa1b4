//! Capture files: pcap and pcapng, the link layers, MTP2, MTP3, M2PA, M2UA and M3UA DATA.
#![no_main]

use sigrelay_capture::Layers;
use sigrelay_wire::mtp3::Variant;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let (mut layers, mut frames) = (Layers::default(), 0);
    _ = sigrelay_capture::read(file, |frame| {
        layers.read(Variant::NAMES[file.len() % 4].1, &frame, &mut |_| {});
        frames += 1;
        true
    });
    assert!(frames > 0 || layers.passed_over().is_empty());
});
