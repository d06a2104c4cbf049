//! Configures the linker for a Node addon.

fn main() {
    napi_build::setup();
    // Node unloads an addon with its last worker, while the reporter's thread may still run its code.
    if std::env::var("CARGO_CFG_TARGET_OS").as_deref() == Ok("linux") {
        println!("cargo:rustc-cdylib-link-arg=-Wl,-z,nodelete");
    }
}
