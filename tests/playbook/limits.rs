//! Tests that an input past its limit is refused in few words, under caps on memory and CPU time.

use std::fmt::Write as _;

use serde_json::json;

use crate::support::Project;
use crate::support::plugins::rules_with;

/// Ways to make the file `$F` endless or huge. The last one takes no space on the disk.
const ZERO: &str = "ln -s /dev/zero $F";
const PIPE: &str = "mkfifo $F";
const SPARSE: &str = "truncate -s 20G $F";

/// Runs playbook with 1 GB of memory and a minute of CPU time, and expects `code` and `message`.
#[track_caller]
fn capped(project: &Project, arguments: &str, code: i32, message: &str) -> String {
    let said = project
        .shell(&format!("ulimit -d 1000000 -t 60; $PLAYBOOK {arguments} 2>&1 && :; echo exit $?"));
    assert!(
        said.contains(message) && said.ends_with(&format!("exit {code}\n")) && said.len() < 5000,
        "expected {message:?} and code {code}:\n{said:.3000}"
    );
    said
}

#[track_caller]
fn refused(project: &Project, message: &str) {
    capped(project, "p.yml", 3, message);
}

fn replace(project: &Project, file: &str, recipe: &str) {
    project.shell(&format!("F=$(echo {file}); rm -f $F; {recipe}"));
}

/// Joins `count` copies of `text`, in each of which `#` is the copy's number.
fn numbered(text: &str, count: usize) -> String {
    (0..count).map(|number| text.replace('#', &number.to_string())).collect()
}

const SHEET: &str = "steps: [{run: 'echo ${{ table(\"f\") | length }} rows'}]";
const ENV_FILE: &str = "steps: [{run: 'true', env_file: f}]";
const REQUIREMENTS: &str = "steps: [{run: 'true', python: {requirements: f}}]";

#[test]
fn a_file_that_is_endless_huge_or_a_pipe_is_refused() {
    for (playbook, file) in [
        (SHEET, "f"),
        (ENV_FILE, "f"),
        (REQUIREMENTS, "f"),
        ("steps: [{run: 'true', python: {conda: f.yml}}]", "f.yml"),
        ("steps: [{run: 'true', python: {project: .}}]", "uv.lock"),
        ("whitelist: [f.py]\nsteps: [{run: 'true'}]", "f.py"),
        ("steps: [{include: f.yml}]", "f.yml"),
        ("plugins: {a: 'http://127.0.0.1:1/a.wasm'}\nsteps: [{action: a.b}]", "playbook.lock"),
    ] {
        let project = Project::new(playbook);
        for (recipe, message) in [(ZERO, file), (PIPE, "not a regular"), (SPARSE, "limit of 64")] {
            replace(&project, file, recipe);
            refused(&project, message);
        }
    }
}

#[test]
fn a_sheet_is_refused_past_its_cells_or_the_length_of_a_row() {
    let project = Project::new(SHEET);
    let wide = numbered("c#,", 10_000) + "\n" + &format!("a{}b\n", ",".repeat(9999)).repeat(501);
    for (sheet, message) in [
        (wide, "past the limit of 5000000 cells"),
        (format!("a,b{}c\n", ",".repeat(60 << 20)), "row is over the limit of 4 MiB"),
        (format!("a,b\n1,\"{}", "é,2\n".repeat(1 << 20)), "row is over the limit of 4 MiB"),
    ] {
        project.write("f", sheet);
        refused(&project, message);
    }
    project.write("f", format!("a,b{}\n{}", ",".repeat(200_000), "1,2\n".repeat(50_000)));
    capped(&project, "p.yml", 0, "50000 rows");
}

#[test]
fn an_env_file_is_refused_past_its_size_however_it_gets_there() {
    let project = Project::new(ENV_FILE);
    let long = format!("A={}\n", "x".repeat(100 << 10));
    for (file, message) in [
        (long.repeat(11), "f is over the limit of 1 MiB"),
        (long.clone() + &numbered("B#=$A\n", 50_000), "f:11: the variables grow past the limit"),
        (long + "A=$A$A", "f:2: `A` is over the limit of 120 KiB"),
        (format!("A={}{}", "${B:-".repeat(10_000), "}".repeat(10_000)), "more than 32 deep"),
    ] {
        project.write("f", file);
        refused(&project, message);
    }
}

#[test]
fn a_list_of_packages_is_refused_past_its_lines_its_files_or_its_header() {
    let project = Project::new(REQUIREMENTS);
    for line in ["a\n", "--pre\n", "-c f\n"] {
        project.write("f", line.repeat(60_000));
        refused(&project, "past the limit of 50000 lines");
    }
    project.write("f", "-r 0");
    (0..200).for_each(|number| project.write(&number.to_string(), format!("-r {}", number + 1)));
    refused(&project, "past the limit of 200 files");
    for (header, message) in [
        (format!("dependencies = [{}]", "'a',".repeat(300_000)), "over the limit of 1 MiB"),
        (format!("dependencies = {}", "[".repeat(100_000)), "is not valid TOML"),
        (format!("{}a = 1", "a.".repeat(100_000)), "is not valid TOML"),
    ] {
        let code = format!("# /// script\n# {header}\n# ///\n#[playbook(f)]\ndef f(ctx): pass\n");
        refused(&Project::python(&code, "steps: [{action: f}]"), message);
    }
}

#[test]
fn a_glob_stops_at_its_limits() {
    let project = Project::new("steps: [{run: 'echo ${{ glob(pattern) | length }}'}]\npattern: a");
    project.shell(
        "mkdir deep wide files; cd files; seq 2000 | xargs touch
        cd ../wide; for n in $(seq 501); do ln -s ../files $n; done
        cd ../deep; mkdir 1 2 3 4 5 6 7
        for n in $(seq 6); do for link in $(seq 20); do ln -s ../$((n + 1)) $n/$link; done; done",
    );
    capped(&project, "p.yml --set 'pattern=wide/*/*'", 3, "past the limit of 1000000 paths");
    capped(&project, "p.yml --set 'pattern=deep/1/**/x'", 3, "past the limit of 100000 times");
    for step in ["run: 'echo ${{ glob(long) }}'", "run: x, sources: '${{ long }}'"] {
        project.write("p.yml", format!("steps: [{{{step}}}]\nlong: '{}'", "?".repeat(300_000)));
        refused(&project, "over the limit of 32 KiB");
    }
}

#[test]
fn sub_workflows_and_groups_are_refused_past_their_depth_and_their_number() {
    let project = Project::new("steps: [{include: 0.yml}]");
    let chain = |length: usize, step: &dyn Fn(String) -> String| {
        for number in 0..length {
            let step = step(format!("{{include: {}.yml}}", number + 1));
            project.write(&format!("{number}.yml"), format!("steps: [{step}]"));
        }
        project.write(&format!("{length}.yml"), "steps: [{run: echo reached}]");
    };
    let grouped =
        |depth| move |step: String| "{steps: [".repeat(depth) + &step + &"]}".repeat(depth);
    chain(32, &|step| step);
    refused(&project, "past the limit of 32 sub-workflows deep");
    chain(20, &|step| format!("{step}, {step}"));
    refused(&project, "past the limit of 10000 sub-workflows");
    chain(30, &grouped(60));
    refused(&project, "around this step are past the limit of 128");
    chain(4, &grouped(30));
    capped(&project, "-q p.yml", 0, "reached");
    chain(1, &grouped(100_000));
    refused(&project, "depth limit of 128");
    project.write("0.yml", format!("#{}\nsteps: [{{run: x}}]", " ".repeat(30 << 20)));
    project.write("p.yml", format!("steps: [{}]", "{include: 0.yml},".repeat(9)));
    refused(&project, "past the limit of 256 MiB of sub-workflows");
}

#[test]
fn a_kubeconfig_and_a_pod_are_refused_past_their_size() {
    let step = |pod: &str| {
        let remote = format!("remote: {{kubernetes: {{pod: {{{pod}}}}}}}");
        format!("steps: [{{run: 'true', docker: {{image: a}}, {remote}}}]")
    };
    let project = Project::new(&step("")).env("KUBECONFIG", "config");
    for (recipe, message) in
        [(ZERO, "limit of 16 MiB"), (SPARSE, "limit of 16 MiB"), (PIPE, "not a regular")]
    {
        replace(&project, "config", recipe);
        capped(&project, "p.yml", 1, message);
    }
    let mut aliases = "extensions:\n- name: a\n  extension:\n    a0: &a0 [x, x]\n".to_owned();
    for level in 1..60 {
        writeln!(aliases, "    a{level}: &a{level} [*a{0}, *a{0}]", level - 1).unwrap();
    }
    for config in [aliases, format!("extensions: [{{extension: {}", "[".repeat(10_000))] {
        replace(&project, "config", "");
        project.write("config", config);
        capped(&project, "p.yml", 1, "the kubeconfig config cannot be read");
    }
    project.write("p.yml", step(&format!("volumes: [{}]", numbered("{name: v#},", 10_000))));
    refused(&project, "`pod` is over the limit of 128 KiB");
}

#[test]
fn a_plugins_patterns_are_refused_past_their_size_in_all() {
    let action = |number| {
        let schema = json!({"propertyNames": {"pattern": format!("\\w{{60}}{number}")}});
        (format!("a{number}"), schema)
    };
    let actions: serde_json::Map<_, _> = (0..30).map(action).collect();
    let wasm = need!(rules_with(&json!({"schemas": {"actions": actions}})));
    let project = Project::new("plugins: {r: r.wasm}\nsteps: [{action: r.a}]").file("r.wasm", wasm);
    refused(&project, "patterns are past the limit of 128 MiB");
}

#[test]
fn an_endless_or_deep_line_of_metrics_is_left_out() {
    let project = Project::new(
        r#"steps:
        - run: |
            exec >>$PLAYBOOK_METRICS
            head -c 20000000 /dev/zero; echo
            printf '{"a": '; for end in '[' ']'; do printf %0100000d 0 | tr 0 $end; done; echo '}'"#,
    );
    assert!(capped(&project, "p.yml", 0, "longer than 1 MiB").contains("limit of depth 128"));
}

#[test]
fn a_stored_file_that_is_endless_huge_or_a_pipe_counts_as_damaged() {
    for recipe in [ZERO, PIPE, SPARSE] {
        let project =
            Project::new("steps: [{run: echo made | tee m, sources: p.yml, generates: m}]")
                .env("PLAYBOOK_CACHE", "../shared");
        project.ok();
        replace(&project, "../state/playbook/history/*/runs/*", recipe);
        capped(&project, "runs", 0, "A run is left out");
        replace(&project, "../state/playbook/runs/*/*.journal", recipe);
        capped(&project, "p.yml", 0, "is damaged, so some steps may run again");
        for object in ["entries/*/*", "shapes/*/*/*", "blobs/*/*"] {
            project.shell(&format!(
                "rm -r m ../state; for F in ../shared/v1/{object}; do rm $F; {recipe}; done"
            ));
            capped(&project, "p.yml", 0, "made");
            assert_eq!(project.read("m"), "made\n");
        }
    }
}

#[test]
fn a_record_with_an_endless_line_is_read_to_its_end() {
    let project = Project::new("steps: [{run: echo made}]");
    project.ok();
    project.shell("truncate -s 1100M ../state/playbook/history/*/runs/*");
    capped(&project, "show last", 0, "1 ok");
}

#[test]
fn endless_credentials_for_a_bucket_turn_the_cache_off() {
    let project = Project::new("steps: [{run: touch m, sources: p.yml, generates: m}]")
        .env("PLAYBOOK_CACHE", "s3://team/ci")
        .env("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
        .env("AWS_SHARED_CREDENTIALS_FILE", "none")
        .env("AWS_CONFIG_FILE", "config");
    for recipe in [
        SPARSE,
        r"printf '[default]\ncredential_process = yes' >$F",
        r"printf '[default]\ncredential_process = false\nca_bundle = /dev/zero' >$F",
    ] {
        replace(&project, "config", recipe);
        capped(&project, "p.yml", 0, "over the limit of 16 MiB");
        project.shell("rm m");
    }
    replace(&project, "bundle", PIPE);
    project.write("config", "[default]\ncredential_process = false\nca_bundle = bundle");
    capped(&project, "p.yml", 0, "a pipe that nothing writes to");
}
