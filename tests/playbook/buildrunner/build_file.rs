//! Tests of Buildrunner's templates, configuration, flags and errors. They need no engine.

use indoc::indoc;
use serde_json::{Value, json};

use super::{buildrunner, imported, with_build_file};
use crate::support::Project;

const PLAIN: &str = "steps: {one: {run: {image: a, cmd: b}}}";

/// Returns the rendered build file, without blank lines and the headers that name the files.
#[track_caller]
fn rendered(project: &Project, flags: &str) -> String {
    let out = buildrunner(project, &format!("--print-generated-files {flags}")).code(0).out;
    out.lines()
        .filter(|line| !line.starts_with("# Generated") && !line.is_empty())
        .collect::<Vec<_>>()
        .join("\n")
}

fn step_names(playbook: &Value) -> Vec<&str> {
    playbook["steps"].as_array().unwrap()[2..]
        .iter()
        .map(|step| step["name"].as_str().unwrap())
        .collect()
}

#[test]
fn templates_render_as_in_jinja2() {
    let project = with_build_file(indoc! {r#"
        {% import "lib.j2" as lib %}
        {% set all = [] %}{% set table = {"a": []} %}{% set total = namespace(n=0) %}
        {% for word in ["x", "y"]: %}{% do all.append(word) %}{% do table.a.append(loop.index) %}{% set total.n = total.n + 1 %}{% endfor %}
        {% do table.update({"b": None}, c=True) %}
        - {{ all }} {{ table }} {{ total.n }} {{ all.pop() }} {{ all | length }} [{{ unknown }}]
        - {{ "%s-%03d" % ("a", 7) }} {{ "<%s>" % all[0].upper() }} {{ 7 % 4 }} {{ "x" | int }} {{ "a.b.c".rsplit(".", 1) }}
        {% set form = "%d%%" %}{% set bag = namespace(items=[]) %}{% do bag.items.append(2 * 7 % 4) %}
        - {{ form % 5 }} {{ bag.items }} {{ unknown | length }} {{ "aaa" | replace("a", "b", 1) }} {{ "abcdefghijklmn" | truncate(3, True, "") }}
        - {{ lib.twice("ab") }} {{ env.get("OUTER") }} {{ CONFIG_FILE.replace(CONFIG_DIR, "") }} {{ DOCKER_REGISTRY }}
        - {{ "a1b22" | re_sub("(?<=[a-z])(\\d+)", "<\\1>") }} {{ "aAa" | re_sub("a", "-", count=2, flags=2) }} {{ "a1b" | re_split("(\\d)") }}
        - {{ "hi" | base64encode }} {{ "aGk=" | base64decode }} {{ strftime("%Y/%j %H", 86400) }}
        - {{ checksum("b.txt", "gone", "a.txt") }} {{ ["*.txt"] | hash_sha1 }}
    "#});
    let project = project
        .file("lib.j2", "{% macro twice(x) %}{{ x * 2 }}{% endmacro %}")
        .file("a.txt", "a")
        .file("b.txt", "bc");
    // The last line is the SHA-1 of `abc`.
    let expected = indoc! {"
        - ['x', 'y'] {'a': [1, 2], 'b': None, 'c': True} 2 y 1 []
        - a-007 <X> 3 0 ['a.b', 'c']
        - 5% [2] 0 baa abc
        - abab out /buildrunner.yaml docker.io
        - a<1>b<22> --a ['a', '1', 'b']
        - aGk= hi 1970/002 02
        - a9993e364706816aba3e25717850c26c9cd0d89d a9993e364706816aba3e25717850c26c9cd0d89d"};
    assert_eq!(rendered(&project.env("OUTER", "out").env("TZ", "<+02>-2"), ""), expected);
}

#[test]
fn a_build_is_named_after_its_commit_and_its_changes() {
    let project = with_build_file(
        "{{ BUILDRUNNER_BUILD_ID }} {{ BUILDRUNNER_BUILD_DOCKER_TAG }} {{ VCSINFO_NAME }} {{ BUILDRUNNER_DO_PUSH }}",
    );
    project.shell("git remote add origin git@example.com:team/shop.git; git add buildrunner.yaml; touch -d @1234 buildrunner.yaml");
    let commit = format!("{:.6}", project.shell("git rev-parse HEAD"));
    assert_eq!(
        rendered(&project, "-n 5 --push"),
        format!("Fix/One-1.I{commit}.M1234-5 fix-one-1.i{commit}.m1234-5 shop 1")
    );

    project.write("buildrunner.yaml", PLAIN);
    project.shell("rm -r .git");
    buildrunner(&project, "").code(78).err_has(&["no git repository"]);
    let playbook =
        imported(&project.env("VCSINFO_ID", "abcdef012").env("VCSINFO_BRANCH", "default"), "-n 5");
    assert_eq!(playbook["env"]["BUILDRUNNER_BUILD_ID"], "default-0.Iabcdef.M0-5");
}

#[test]
fn global_configuration_files_merge_and_later_ones_override_earlier_ones() {
    let project = with_build_file("{{ A }} {{ B }} {{ DOCKER_REGISTRY }} {{ PACKAGER_C }}")
        .file(
            "../home/.buildrunner.yaml",
            "{env: {A: home, B: home, PACKAGER_C: home}, docker-registry: mirror.example}",
        )
        .file(".buildrunner.yaml", "env: {B: 'project+{{ env.A }}'}")
        .file("../chosen.yaml", "env: {B: chosen}")
        .env("PACKAGER_C", "t0ken");
    assert_eq!(rendered(&project, ""), "home project+home mirror.example t0ken");
    assert_eq!(rendered(&project, "-c ../chosen.yaml"), "home chosen mirror.example t0ken");
    project.write("buildrunner.yaml", PLAIN);
    assert_eq!(imported(&project, "")["steps"][2]["docker"]["environment"], json!(["PACKAGER_C"]));
    assert!(!project.read("native.yml").contains("t0ken"));
    project.write(".buildrunner.yaml", "\ncache-root: x");
    buildrunner(&project, "")
        .code(78)
        .err_has(&[".buildrunner.yaml:2:", "did you mean `caches-root`?"]);
}

#[test]
fn a_redirect_can_name_any_file_but_cannot_form_a_cycle() {
    let project = with_build_file("redirect: ci/next.yaml")
        .file("../shared/last.yaml", "steps: {far{{ 1 + 1 }}: {build: .}}");
    let last = project.path("../shared/last.yaml").canonicalize().unwrap();
    project.write("ci/next.yaml", format!("redirect: file://{}", last.display()));
    assert_eq!(step_names(&imported(&project, "")), ["far2: build"]);
    project.write("ci/next.yaml", "redirect: ../shared/gone.yaml");
    buildrunner(&project, "")
        .code(78)
        .err_has(&["ci/next.yaml:1: cannot read ../shared/gone.yaml"]);
    project.write("ci/next.yaml", "redirect: ./buildrunner.yaml");
    buildrunner(&project, "").code(78).err_has(&["ci/next.yaml:1: `redirect` goes in a circle"]);
}

#[test]
fn depends_orders_the_steps_from_version_two_on() {
    let steps = "steps: {b: {build: ., depends: [d, a]}, a: {build: ., depends: []}, c: {build: .}, d: {build: .}}";
    let project = with_build_file(&format!("version: 2.0\n{steps}"));
    assert_eq!(
        step_names(&imported(&project, "")),
        ["d: build", "a: build", "c: build", "b: build"]
    );
    assert_eq!(step_names(&imported(&project, "-s b,c")), ["c: build", "b: build"]);
    project.write("buildrunner.yaml", steps);
    assert_eq!(
        step_names(&imported(&project, "")),
        ["b: build", "a: build", "c: build", "d: build"]
    );
    project.run("check buildrunner.yaml").code(0).err_has(&["`depends` has no effect"]);
}

#[test]
fn brackets_and_quotes_may_close_at_any_indent() {
    let project = with_build_file("").file(
        "buildrunner.yaml",
        "steps:\n  one:\n    run:\n      image: a\n      cmds: [\n        'b\n      c',\n      ]\n",
    );
    assert!(project.run("import buildrunner.yaml").code(0).out.contains("run: b c\n"));
}

#[test]
fn errors_point_at_the_line_of_the_template() {
    let project = with_build_file("").file("part.j2", "\n{{ 1 | nothing }}");
    let start = "version: 2.0\nsteps:\n{% for n in range(5) %}\n  s{{ n }}:\n    build: .\n{% endfor %}\n  last:\n";
    for (step, message) in [
        ("run: {image: a, cdm: b}", "yaml:8: `run` has no key `cdm`"),
        ("run: {image: a, xfail: maybe}", "yaml:8: `xfail` cannot be `maybe`"),
        ("run: a: b", "yaml:8: mapping values"),
        ("{{ raise('no ' ~ 1) }}", "yaml:8: no 1"),
        ("{% include 'part.j2' %}", "part.j2:2: unknown filter"),
        ("{{ read_yaml_file('buildrunner.yaml') }}", "reads itself"),
        ("depends: [s9]", "yaml:7: `last` depends on `s9`, which is no step"),
        ("depends: [last]", "yaml:7: `depends` goes in a circle"),
        ("run: {cmd: a}", "yaml:8: there is no image to run"),
        ("push: a/b", "yaml:8: this step makes no image to tag"),
        (
            "run: {image: a, provisioners: {salt: x}}",
            "yaml:8: the `salt` provisioner is not supported",
        ),
        (
            "{build: ., push: {repository: a, security-scan: {enabled: true}}}",
            "yaml:8: a security scan",
        ),
        ("run: {image: a, files: {..: /up}}", "yaml:8: `..` of `files` leads out"),
        ("run: {image: a, files: {mvn: '/m:rw'}}", "yaml:8: `mvn` of `files` is neither an alias"),
        ("run: {image: a, ssh-keys: [git]}", "yaml:8: no SSH key has the alias `git`"),
        ("run: {image: a, volumes_from: [db]}", "yaml:8: `db` of `volumes_from` is no service"),
        ("run: {image: a, artifacts: {'*': {rename: b}}}", "yaml:8: `rename` needs one file"),
        ("build: {path: ., platform: a, platforms: [b]}", "yaml:8: a build cannot have both"),
        ("run: {image: 'a b'}", "buildrunner.yaml:8"),
    ] {
        project.write("buildrunner.yaml", format!("{start}    {step}\n"));
        buildrunner(&project, "").code(78).err_has(&[message]);
    }
    assert!(!project.has("buildrunner.results"));
}

#[test]
fn the_command_line_accepts_the_flags_of_buildrunner() {
    let project = with_build_file(PLAIN)
        .file(
            "sub/ci.yml",
            "steps:\n  one:\n    run:\n      image: {{ read_yaml_file('name.yml') }}/a",
        )
        .file("sub/name.yml", "inner");
    buildrunner(&project, "--version").code(0).out("3.26\n");
    assert!(rendered(&project, "-d sub -f ci.yml").ends_with("image: inner/a"));
    project.write("name.yml", "outer");
    assert!(project.run("import sub/ci.yml").code(0).out.contains("image: outer/a"));
    for (flags, message) in [
        ("-s on", "did you mean `one`?"),
        ("--pus", "--pus"),
        ("--container-labels a", "is not KEY=VALUE"),
        ("-b ..", "holds the source"),
        ("-d sub", "there is no buildrunner.yaml"),
    ] {
        buildrunner(&project, flags).code(78).err_has(&[message]);
    }
}

#[test]
fn images_are_pulled_unless_the_build_has_made_them() {
    let project = with_build_file(indoc! {"
        steps:
          make: {build: {dockerfile: FROM base}, commit: 'host:5000/Team/app:latest'}
          own: {build: {dockerfile: \"ARG A\\nFROM host:5000/team/app AS a\"}}
          run: {run: {image: 'host:5000/TEAM/app:latest'}}
          other: {run: {image: other}}
          told: {run: {image: other, pull: false}}
    "});
    let pulls = |flags| {
        let playbook = imported(&project, flags);
        let steps = playbook["steps"].as_array().unwrap().iter();
        steps
            .filter_map(|step| step["pull"].as_str().or(step["docker"]["pull"].as_str()))
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(pulls(""), "always missing missing always missing");
    assert_eq!(pulls("--local-images"), "missing missing missing missing missing");
    assert_eq!(pulls("-s run"), "always");
}

#[test]
fn systemd_resource_and_port_settings_are_translated_to_docker_keys() {
    let project = with_build_file(indoc! {"
        steps:
          init:
            build: {dockerfile: \"FROM a\\nLABEL BUILDRUNNER_SYSTEMD=1\"}
            run: {cmd: a, systemd_cgroup2: true, mem-limit: 64m, cpu-quota: 50000, cpu-shares: 2, ports: {80: 8080, 81: }}
    "});
    assert_eq!(imported(&project, "")["steps"][3]["docker"]["ports"], Value::Null);
    let docker =
        &imported(&project, "--publish-ports --platform linux/arm64")["steps"][3]["docker"];
    let expected = json!({
        "init": ["/usr/sbin/init"], "cgroup": "host", "memory": "64m", "cpus": 0.5, "cpu_shares": 2,
        "ports": ["0.0.0.0:8080:80", "0.0.0.0::81"], "platform": "linux/arm64",
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(docker[key], *value, "{key}");
    }
}
