//! Feeds libFuzzer's input to the target that `FUZZ_TARGET` names. The dotenv plugin is not a
//! library, so its parsers are included by path.

#![expect(clippy::disallowed_methods, reason = "the fuzzer belongs to no run")]
#![no_main]
#![allow(dead_code, reason = "only the parsers of these modules are used")]

#[path = "../../plugins/bundled/dotenv/src/syntax.rs"]
mod dotenv;
#[path = "../../plugins/bundled/dotenv/src/expansion.rs"]
mod dotenv_expansion;

mod targets;

use std::sync::LazyLock;

static TARGET: LazyLock<targets::Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let found = targets::ALL.iter().find(|(own, _)| *own == name);
    found.expect("FUZZ_TARGET must name one of the targets").1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
