//! The configuration, and a table beside it. The input is the one, a zero octet, and the other.
#![no_main]

use sigrelay_config::Config;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (config, table) =
        bytes.split_at(bytes.iter().position(|&octet| octet == 0).unwrap_or(bytes.len()));
    // A path that leads elsewhere could name any file of this machine.
    let text = String::from_utf8_lossy(config);
    if text.contains(['\\'])
        || text.contains("\"/")
        || text.contains("'/")
        || text.contains("..")
        || text.contains("\n/")
    {
        return;
    }
    let directory = std::env::temp_dir().join(format!("sigrelay-fuzz-{}", std::process::id()));
    std::fs::create_dir_all(&directory).unwrap();
    std::fs::write(directory.join("titles.csv"), table.get(1..).unwrap_or_default()).unwrap();
    if let Err(mistakes) = Config::parse(&text, &directory.join("fuzz.toml")) {
        assert!(mistakes.to_string().contains("help: "));
    }
    std::fs::remove_dir_all(&directory).unwrap();
});
