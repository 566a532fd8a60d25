//! Links the module against no libc, so that it loads in a Python built on any glibc or on musl.
//! The module's libc symbols stay unversioned, and are resolved from the interpreter's process.

#![expect(clippy::disallowed_methods, reason = "a build script belongs to no run")]

use std::path::PathBuf;
use std::{env, fs, io};

/// The libraries that Rust's standard library links. An empty archive stands in for each.
const LIBRARIES: [&str; 7] = ["c", "dl", "gcc_s", "m", "pthread", "rt", "util"];

/// Symbols that only backtraces use, and that some libcs or processes lack. They are defined as
/// the module's header, which is no code, so the module must never stat a file or unwind.
const NEVER_CALLED: [&str; 15] = [
    "_Unwind_Backtrace",
    "_Unwind_FindEnclosingFunction",
    "_Unwind_GetCFA",
    "_Unwind_GetDataRelBase",
    "_Unwind_GetIP",
    "_Unwind_GetIPInfo",
    "_Unwind_GetLanguageSpecificData",
    "_Unwind_GetRegionStart",
    "_Unwind_GetTextRelBase",
    "_Unwind_RaiseException",
    "_Unwind_Resume",
    "_Unwind_SetGR",
    "_Unwind_SetIP",
    "fstat64",
    "stat64",
];

fn main() -> io::Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?);
    for library in LIBRARIES {
        fs::write(out.join(format!("lib{library}.a")), "!<arch>\n")?;
    }
    println!("cargo::rustc-link-search=native={}", out.display());
    // A linker script is taken by a C compiler and by a bare linker alike, unlike a flag.
    let script = out.join("never-called.ld");
    fs::write(
        &script,
        NEVER_CALLED.map(|name| format!("HIDDEN({name} = __ehdr_start);\n")).concat(),
    )?;
    println!("cargo::rustc-link-arg-cdylib={}", script.display());
    println!("cargo::rerun-if-changed=build.rs");
    Ok(())
}
