//! Builds the Python extension module, which the binary embeds.

#![expect(clippy::disallowed_methods, reason = "a build script belongs to no run")]

use std::path::PathBuf;
use std::process::Command;
use std::{env, io};

/// Settings of the outer build that would change how the module is compiled or linked.
const NOT_INHERITED: [&str; 8] = [
    "CARGO_BUILD_RUSTFLAGS",
    "CARGO_ENCODED_RUSTFLAGS",
    "CLIPPY_ARGS",
    "PYO3_CONFIG_FILE",
    "PYO3_PYTHON",
    "RUSTC_WORKSPACE_WRAPPER",
    "RUSTC_WRAPPER",
    "RUSTFLAGS",
];

fn main() -> io::Result<()> {
    let variable = |name| env::var(name).map_err(|_| io::Error::other(format!("{name} is unset")));
    // A musl target makes no shared objects. The module links against no libc, so it suits both.
    let target = variable("TARGET")?.replace("-musl", "-gnu");
    // The module has its own target folder, since the outer cargo locks the usual one.
    let folder = PathBuf::from(variable("OUT_DIR")?).join("python");

    let mut cargo = Command::new(variable("CARGO")?);
    cargo
        .args(["build", "--locked", "--package=playbook-python"])
        .args(["--profile=python-module", "--target", &target])
        .arg("--target-dir")
        .arg(&folder);
    for name in NOT_INHERITED {
        cargo.env_remove(name);
    }
    let status = cargo
        // An empty value also overrides the rustflags of the user's cargo configuration.
        .env("CARGO_ENCODED_RUSTFLAGS", "")
        .env("CARGO_BUILD_BUILD_DIR", &folder)
        .env("PYO3_NO_PYTHON", "1")
        .stdout(io::stderr())
        .status()?;
    if !status.success() {
        return Err(io::Error::other("the Python module did not build"));
    }

    let module = folder.join(&target).join("python-module/libplaybook_python.so");
    println!("cargo::rustc-env=PYTHON_MODULE={}", module.display());
    for input in ["build.rs", "../../Cargo.lock", "../protocol", "../../python/worker"] {
        println!("cargo::rerun-if-changed={input}");
    }
    Ok(())
}
