//! Gives the shared library the name under which programs load it.

fn main() {
    match std::env::var("CARGO_CFG_TARGET_OS").as_deref() {
        Ok("macos") => {
            println!("cargo:rustc-cdylib-link-arg=-Wl,-install_name,@rpath/libtchannel.1.dylib")
        }
        // Its threads and their destructors outlive a `dlclose`.
        _ => println!("cargo:rustc-cdylib-link-arg=-Wl,-soname,libtchannel.so.1,-z,nodelete"),
    }
}
