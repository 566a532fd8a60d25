//! Feeds libFuzzer's input to the target that `FUZZ_TARGET` names. Playbook is no library, so its
//! parsers are compiled in from where they are.

#![no_main]
#![allow(dead_code, unused_imports, reason = "only the parsers of these modules are used")]

#[path = "../../src/context/mod.rs"]
mod context;
#[path = "../../src/diagnostic/mod.rs"]
mod diagnostic;
#[path = "../../src/docker/build/dockerfile.rs"]
mod dockerfile;
#[path = "../../plugins/bundled/dotenv/src/syntax.rs"]
mod dotenv;
#[path = "../../plugins/bundled/dotenv/src/expansion.rs"]
mod dotenv_expansion;
#[path = "../../src/expression/mod.rs"]
mod expression;
#[path = "../../src/folders.rs"]
mod folders;
#[path = "../../src/load/markers.rs"]
mod markers;
#[path = "../../src/mask/mod.rs"]
mod mask;
#[path = "../../src/load/outline/mod.rs"]
mod outline;
#[path = "../../src/pattern/mod.rs"]
mod pattern;
#[path = "../../src/docker/reference.rs"]
mod reference;
#[path = "../../src/spec/mod.rs"]
mod spec;
#[path = "../../src/yaml/mod.rs"]
mod yaml;

mod targets;

use std::sync::LazyLock;

static TARGET: LazyLock<targets::Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let found = targets::ALL.iter().find(|(own, _)| *own == name);
    found.expect("FUZZ_TARGET must name one of the targets").1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
