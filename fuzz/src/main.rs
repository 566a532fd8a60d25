//! Feeds libFuzzer's input to the target that `FUZZ_TARGET` names. A target gives arbitrary bytes
//! to one family of parsers, which must not panic, hang or use much memory.

#![expect(clippy::disallowed_methods, reason = "the fuzzer belongs to no run")]
#![no_main]

// The importers' parser takes these few items from the SDK, which is built only for WebAssembly.
extern crate self as playbook_sdk;

mod data;
mod included;
mod playbooks;
mod plugins;
mod programs;
mod scratch;
mod stored;

use std::sync::LazyLock;

pub(crate) use serde_json::{self, Value};

use self::included::{Error, Result};

type Target = fn(&[u8]);

const TARGETS: &[(&str, Target)] = &[
    ("yaml", playbooks::reader),
    ("playbook", playbooks::playbook),
    ("expression", playbooks::expressions),
    ("markers", playbooks::markers),
    ("dockerfile", playbooks::dockerfile),
    ("patterns", playbooks::patterns),
    ("frames", playbooks::frames),
    ("imported", playbooks::imported),
    ("sheet", data::sheet),
    ("env_file", data::env_file),
    ("glob", data::glob),
    ("packages", data::packages),
    ("lock", stored::lock),
    ("journal", stored::journal),
    ("record", stored::record),
    ("output", stored::output),
    ("cache_entry", stored::cache_entry),
    ("metrics", stored::metrics),
    ("schema", plugins::schema),
    ("signature", plugins::signature),
    ("sampler", plugins::sampler),
    ("script", programs::script),
    ("answers", programs::answers),
];

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let found = TARGETS.iter().find(|(own, _)| *own == name);
    found.expect("FUZZ_TARGET must name one of the targets").1
});

/// libFuzzer calls this function with each input. A panic cannot leave it, and so aborts.
#[expect(unsafe_code, reason = "libFuzzer is a C++ library")]
#[unsafe(export_name = "LLVMFuzzerTestOneInput")]
unsafe extern "C" fn test_one_input(start: *const u8, length: usize) -> i32 {
    // SAFETY: libFuzzer passes an allocation of `length` bytes, which lasts until the call returns.
    TARGET(unsafe { std::slice::from_raw_parts(start, length) });
    0
}
