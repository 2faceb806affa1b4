//! Finds DPDK, compiles the shim, and generates its declarations.

#[cfg(not(feature = "link"))]
fn main() {}

#[cfg(feature = "link")]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    const MISSING: &str = "DPDK 22.11 or later was not found. On Debian or Ubuntu: \
                           apt-get install libdpdk-dev libclang-dev pkg-config";
    println!("cargo::rerun-if-changed=src/shim.c");
    println!("cargo::rerun-if-changed=src/shim.h");
    let mut dpdk = pkg_config::Config::new();
    dpdk.atleast_version("22.11");
    // DPDK's headers need flags (-march, -include) that the pkg-config crate does not pass on.
    let flags = std::process::Command::new("pkg-config").args(["--cflags", "libdpdk"]).output();
    let flags = flags.ok().filter(|flags| flags.status.success()).ok_or(MISSING)?;
    let mut shim = cc::Build::new();
    for flag in String::from_utf8(flags.stdout)?.split_whitespace() {
        shim.flag(flag);
    }
    // The callback for a card that is being unplugged is marked experimental.
    shim.define("ALLOW_EXPERIMENTAL_API", None);
    shim.file("src/shim.c").opt_level(3).warnings(true).try_compile("shim")?;
    dpdk.probe("libdpdk").map_err(|_| MISSING)?;
    let out = std::path::PathBuf::from(std::env::var("OUT_DIR")?);
    bindgen::builder()
        .header("src/shim.h")
        .allowlist_item("(shim|SHIM)_.*")
        .derive_default(true)
        .generate()?
        .write_to_file(out.join("shim.rs"))?;
    Ok(())
}
