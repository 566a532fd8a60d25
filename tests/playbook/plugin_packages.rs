//! Tests of the SDKs as packages, of `plugin refresh`, and of a plugin that needs no SDK.

use crate::support::{Project, installed, prepared, repository};

fn package_rust_sdk(flags: &str) -> String {
    let project = Project::new("").env("MANIFEST", repository("plugins/sdk/rust/Cargo.toml"));
    project.shell(&format!(
        "cargo package -q --offline --allow-dirty --manifest-path \"$MANIFEST\" --target-dir out {flags}
        tar -tvf out/package/playbook-sdk-*.crate"
    ))
}

#[test]
fn the_rust_sdk_is_a_package_that_holds_the_contract() {
    let files = package_rust_sdk("--no-verify");
    for file in ["/wit/plugin.wit", "/LICENSE", "/src/http/wasi.rs"] {
        assert!(files.lines().any(|line| line.starts_with('-') && line.ends_with(file)), "{files}");
    }
}

#[test]
#[ignore = "slow: scripts/test --all runs it"]
fn the_packaged_rust_sdk_compiles_by_itself() {
    assert!(package_rust_sdk("--all-features").contains("/src/lib.rs"));
}

#[test]
fn the_python_sdk_is_a_package_that_unit_tests_can_import() {
    let build = need!(prepared("target/test-tools/venv/bin/pyproject-build"));
    let project = Project::new("")
        .env("PYTHON", build.with_file_name("python"))
        .env("SDK", repository("plugins/sdk/python"))
        .file("unit_tests.py", include_str!("python_plugins/unit_tests.py"));
    project.shell(r#"cp -rL "$SDK" sdk; "$PYTHON" -m build --no-isolation sdk"#);
    let wheel = project.shell("echo sdk/dist/playbook_sdk-*-py3-none-any.whl");
    let project = project.env("PYTHONPATH", wheel.trim());
    assert!(project.shell("python3 -m zipfile -l $PYTHONPATH").contains("playbook_sdk/py.typed"));
    let report = project.shell("python3 unit_tests.py 2>&1 | cat");
    assert!(report.ends_with("\nOK\n"), "{report}");
}

#[test]
fn a_scaffold_has_every_source_file_of_its_sdk() {
    let project = Project::new("").env("SDK", repository("plugins/sdk"));
    project.run("plugin new a --lang rust").code(0);
    project.run("plugin new b --lang python").code(0);
    project.shell(
        r#"diff -r -x bindings.rs "$SDK/rust/src" a/sdk/src >&2
        diff -r -x __pycache__ "$SDK/python/playbook_sdk" b/playbook_sdk >&2"#,
    );
}

#[test]
fn refresh_replaces_the_copies_and_keeps_the_authors_files() {
    for (language, damage, written) in [
        (
            "rust",
            "echo old >sdk/src/lib.rs; rm wit/plugin.wit; echo // | tee -a src/lib.rs >>../new/a/src/lib.rs",
            "Wrote sdk/src/lib.rs\nWrote wit/plugin.wit\n",
        ),
        (
            "python",
            "rm playbook_sdk/slot.py wit/deps/io.wit; sed -i '/wasi:http/d; s/@1.1.0/@1.0.0/' wit/world.wit
            echo '#' | tee -a plugin.py >>../new/a/plugin.py",
            "Wrote playbook_sdk/slot.py\nWrote wit/deps/io.wit\nWrote wit/world.wit\n",
        ),
    ] {
        let project = Project::new("");
        project.run(&format!("plugin new a --lang {language}")).code(0);
        project.shell(&format!("mkdir new; cp -r a new; cd a; {damage}"));
        project.run("plugin refresh a").code(0).out(written);
        project.shell("diff -r a new/a >&2");
        project.run("plugin refresh a").code(0).out("The SDK and the contract are up to date.\n");
    }
    let project = Project::new("").file("plugin.json", r#"{"name": "other"}"#);
    project.run("plugin refresh").code(2).err_has(&["no copy of an SDK"]);
}

#[test]
fn the_c_example_builds_and_runs_with_the_contract_alone() {
    need!(installed("clang"));
    let project = Project::new(
        "plugins: {fingerprint: ./fingerprint.wasm}
steps:
- {id: a, action: fingerprint.of, lr: 1}
- {id: b, action: fingerprint.of, lr: 2}
- run: echo ${{ steps.a }} ${{ steps.b }}",
    )
    .env("BUILD", repository("plugins/sdk/c-example/build"));
    project.shell("\"$BUILD\"");
    let printed = project.ok().err_has(&["fingerprint: Hashing the context"]).out;
    let hashes: Vec<_> =
        printed.split_whitespace().map(|hash| u32::from_str_radix(hash, 16).unwrap()).collect();
    assert!(hashes.len() == 2 && hashes[0] != hashes[1], "{printed}");
    project.write("long.yml", format!("text: {}", "x".repeat(1 << 20)));
    project.run("p.yml --vars long.yml").code(4).err_has(&["longer than 1 MiB"]);
}
