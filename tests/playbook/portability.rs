//! Tests of the binary and its Python module under other C libraries than the one they were built
//! with, and on an old kernel.

use std::process::Command;

use crate::support::docker::{Image, SHELL, engine};
use crate::support::{Project, installed, output, prepared, repository};

const REPORT: &str = "import platform\n#[playbook(f)]\ndef f(ctx): print(platform.python_version()[:3], *platform.libc_ver(), ctx.a.b)\n";

fn symbols(flag: &str, file: &str) -> Vec<String> {
    let listed = output(Command::new("nm").args(["--dynamic", flag, file]));
    let required = listed.lines().filter(|line| !line.trim_start().starts_with("w "));
    required.filter_map(|line| line.split(' ').next_back()).map(Into::into).collect()
}

#[test]
fn the_binary_does_not_link_python() {
    let libraries = output(Command::new("ldd").arg(env!("CARGO_BIN_EXE_playbook")));
    assert!(libraries.contains("libc.so") && !libraries.contains("python"), "{libraries}");
}

#[test]
fn the_python_module_needs_no_library_and_only_symbols_that_musl_has() {
    let musl = format!("/lib/ld-musl-{}.so.1", std::env::consts::ARCH);
    need!(installed(&musl).and(installed("readelf")));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, playbook_agent::actions::PYTHON_MODULE).unwrap();
    let module = file.path().to_str().unwrap();
    let dynamic = output(Command::new("readelf").args(["--dynamic", module]));
    assert!(
        dynamic.contains("SYMTAB") && !dynamic.contains("NEEDED") && !dynamic.contains("VERNEED"),
        "{dynamic}"
    );

    let provided = symbols("--defined-only", &musl);
    let mut needed = symbols("--undefined-only", module);
    assert!(needed.contains(&"malloc".to_owned()));
    needed
        .retain(|name| !name.trim_start_matches('_').starts_with("Py") && !provided.contains(name));
    assert_eq!(needed, [""; 0]);
}

#[test]
fn python_3_9_of_a_conda_environment_runs_steps() {
    let conda = need!(prepared("target/test-tools/conda"));
    let playbook = format!("a: {{b: 1}}\npython: {}\nsteps: [{{action: f}}]", conda.display());
    assert!(Project::python(REPORT, &playbook).ok().out.starts_with("3.9 "));
}

#[test]
fn an_image_with_an_old_glibc_runs_python_steps() {
    need!(engine());
    let conda = need!(prepared("target/test-tools/conda"));
    let project = Project::python(REPORT, "");
    let tar = format!(
        "tar -c --exclude=test --exclude='*.a' -C '{}' bin/python3 bin/python3.9 lib -C '{0}'/*-conda-linux-gnu/sysroot lib64",
        conda.display()
    );
    let image = Image::import(&project, &tar, &["ENV PYTHONHOME=/"]);
    project.write(
        "p.yml",
        format!("whitelist: [f.py]\na: {{b: 1}}\nsteps: [{{action: f, docker: {}}}]", image.name),
    );
    project.ok().out("3.9 glibc 2.28 1\n");
}

#[test]
fn a_binary_started_through_its_loader_still_finds_itself() {
    need!(engine());
    let project = Project::new(&format!("steps: [{{run: echo inside, docker: {SHELL}}}]"));
    assert_eq!(
        project.shell("$(ldd $PLAYBOOK | grep -o '/[^ ]*/ld-[^ ]*') $PLAYBOOK p.yml"),
        "inside\n"
    );
}

#[test]
fn steps_run_and_are_stopped_without_the_system_calls_of_new_kernels() {
    let steps = "steps:
- {action: f, a: {b: 1}, sources: [f.py]}
- {run: 'setsid sleep 600 & echo $! >pid; wait', timeout: 1s}";
    let project = Project::python("#[playbook(f)]\ndef f(ctx): print(ctx.a.b)\n", steps)
        .env("OLD_KERNEL", repository("tests/old-kernel.py"));
    let script = r#"python3 "$OLD_KERNEL" $PLAYBOOK -q p.yml 2>err || grep -c 'timed out' err
        ! grep -qs '^State:.[RS]' /proc/$(cat pid)/status"#;
    assert_eq!(project.shell(script), "1\n1\n");
}

#[test]
fn a_program_with_no_first_line_is_a_script_for_the_shell() {
    let project = Project::new("steps: [{run: [./script, a b]}]");
    project.executable("script", r#"echo "$1""#).ok().out("a b\n");
}
