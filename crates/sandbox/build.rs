//! Passes on the target triple, for which plugins are compiled with a baseline CPU.

#![expect(clippy::disallowed_methods, reason = "a build script belongs to no run")]

fn main() -> Result<(), std::env::VarError> {
    println!("cargo::rustc-env=TARGET={}", std::env::var("TARGET")?);
    println!("cargo::rerun-if-changed=build.rs");
    Ok(())
}
