//! Links the module against no libc, so that it loads in a Python built on any glibc or on musl.
//! Its libc symbols stay unversioned, and resolve from the interpreter's process.

use std::path::PathBuf;
use std::{env, fs, io};

/// What the standard library asks the linker for. An empty archive stands in for each.
const LIBRARIES: [&str; 7] = ["c", "dl", "gcc_s", "m", "pthread", "rt", "util"];

/// Used only to print backtraces, and missing from some libcs or processes. The module must
/// therefore never stat a file or unwind.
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
    for symbol in NEVER_CALLED {
        println!("cargo::rustc-link-arg-cdylib=-Wl,--defsym={symbol}=0");
    }
    println!("cargo::rerun-if-changed=build.rs");
    Ok(())
}
