//! Property tests of context layers, scheduling and policies, on random playbooks with fixed seeds.
//! `quoting` and `reuse_histories` have more, and masking and framing have theirs as unit tests.

use std::collections::BTreeSet;
use std::fmt::Write as _;

use fastrand::Rng;
use serde_json::{Map, Value, json};

use crate::support::Project;

#[test]
fn a_context_key_has_the_value_of_its_highest_layer_and_the_position_of_its_lowest() {
    let mut random = Rng::with_seed(1);
    for _ in 0..60 {
        let mut layer = |name: &str| -> Vec<(char, String)> {
            let mut keys: Vec<_> = ('a'..='f').filter(|_| random.u8(..3) == 0).collect();
            random.shuffle(&mut keys);
            keys.into_iter().map(|key| (key, name.into())).collect()
        };
        let mut layers =
            ["base", "top", "profile", "step", "matrix", "state", "vars", "set"].map(&mut layer);
        // `sys_vars` may not override an axis of the matrix.
        let axes = layers[4].clone();
        layers[5].retain(|(key, _)| axes.iter().all(|(axis, _)| axis != key));
        let [base, top, profile, step, matrix, state, vars, set] = &layers;
        let flow = |layer: &[(char, String)], (open, close)| {
            layer.iter().fold(String::new(), |text, (key, value)| {
                format!("{text}{key}: {open}{value}{close}, ")
            })
        };
        let [base, top, profile, step, state, vars] =
            [base, top, profile, step, state, vars].map(|layer| flow(layer, ("", "")));
        let matrix = if matrix.is_empty() {
            String::new()
        } else {
            format!("matrix: {{{}}}", flow(matrix, ("[", "]")))
        };
        let project = Project::new(&format!(
            "{{include: [base.yml], {top}profiles: {{p: {{{profile}}}}}, steps: [
              {{action: sys_vars, states: {{from: state.yml}}}}, {{run: cat $PLAYBOOK_CONTEXT, {step}{matrix}}}]}}"
        ));
        for (file, entries) in [("base.yml", base), ("state.yml", state), ("vars.yml", vars)] {
            project.write(file, format!("{{{entries}}}"));
        }
        let flags = set
            .iter()
            .fold(String::new(), |flags, (key, value)| format!("{flags} -s {key}={value}"));
        let printed = project.run(&format!("p.yml -p p --vars vars.yml{flags}")).code(0).out;

        let mut expected: Vec<(char, String)> = Vec::new();
        for (key, value) in layers.into_iter().flatten() {
            match expected.iter_mut().find(|(known, _)| *known == key) {
                Some((_, old)) => *old = value,
                None => expected.push((key, value)),
            }
        }
        let entries = expected
            .iter()
            .fold(String::new(), |text, (key, value)| format!(r#"{text},"{key}":"{value}""#));
        assert_eq!(
            printed,
            format!(r#"{{"playbook":"p.yml"{entries}}}"#),
            "{}",
            project.read("p.yml")
        );
    }
}

#[test]
fn a_step_runs_once_after_all_that_it_needs_and_within_the_parallel_limit() {
    let mut random = Rng::with_seed(2);
    for _ in 0..40 {
        let (count, jobs) = (random.usize(2..12), random.usize(1..5));
        let (mut steps, mut waits, mut fails) = (Vec::new(), Vec::<Vec<usize>>::new(), Vec::new());
        for n in 0..count {
            let needs = (random.u8(..4) > 0)
                .then(|| (0..n).filter(|_| random.u8(..3) == 0).collect::<Vec<_>>());
            fails.push(random.u8(..8) == 0);
            let script = format!(
                "echo +{n} >>log; sleep 0.00{}; echo -{n} >>log; exit {}",
                random.u8(..10),
                u8::from(fails[n])
            );
            let ids = needs
                .as_ref()
                .map(|needs| needs.iter().map(|n| format!("s{n}")).collect::<Vec<_>>());
            steps.push(json!({"id": format!("s{n}"), "run": script, "needs": ids}));
            waits.push(needs.unwrap_or_else(|| (0..n).collect()));
        }
        let mut runs = Vec::new();
        for own in &waits {
            runs.push(own.iter().all(|other: &usize| runs[*other] && !fails[*other]));
        }
        let project = Project::new(&json!({"steps": steps}).to_string());
        let has_failure = (0..count).any(|n| runs[n] && fails[n]);
        project.run(&format!("p.yml --keep-going -j{jobs}")).code(if has_failure { 4 } else { 0 });

        let (mut running, mut done) = (BTreeSet::new(), BTreeSet::new());
        let story = format!("{}\n{}", project.read("p.yml"), project.read("log"));
        for line in project.read("log").lines() {
            let n: usize = line[1..].parse().unwrap();
            if line.starts_with('+') {
                assert!(waits[n].iter().all(|other| done.contains(other)), "{story}");
                assert!(running.insert(n) && running.len() <= jobs, "{story}");
            } else {
                assert!(running.remove(&n) && done.insert(n), "{story}");
            }
        }
        assert_eq!(done, (0..count).filter(|n| runs[*n]).collect(), "{story}");
    }
}

/// Steps that each need one permission. Each is one line, so a line number identifies it.
const STEPS: [&str; 12] = [
    "{run: a}",
    "{run: a, docker: one}",
    "{run: a, docker: r.example/two}",
    "{run: a, docker: {image: one, privileged: true}}",
    "{run: a, docker: {image: one, cap_add: [KILL]}}",
    "{run: a, docker: {image: one, network: host}}",
    "{run: a, docker: {image: one, host: 'tcp://127.0.0.1:1'}}",
    "{run: a, docker: one, remote: a.example}",
    "{action: sys_build, inline: FROM one}",
    "{action: folder.sha256, path: p.yml}",
    "{action: program.sha256, path: p.yml}",
    "{action: large.sha256, path: p.yml}",
];

fn random_policy(random: &mut Rng) -> Value {
    let mut some = |choices: Value| -> Map<String, Value> {
        let choose = |(key, values): (&String, &Value)| {
            Some((key.clone(), random.choice(values.as_array()?)?.clone()))
                .filter(|_| random.u8(..3) == 0)
        };
        choices.as_object().unwrap().iter().filter_map(choose).collect()
    };
    let grant =
        json!({"read": [[], ["."], ["/"]], "exec": [[], ["*"]], "memory": ["1GiB", "64MiB"]});
    let docker = some(json!({
        "images": [[], ["one"], ["r.example/*"], ["*"]], "privileged": [true, false], "host_network": [true, false],
        "cap_add": [[], ["KILL"], ["ALL"]], "hosts": [[], ["*"]],
    }));
    let (max, special) = (some(grant.clone()), some(grant));
    let plugins = some(
        json!({"sources": [[], ["bundled:*"]], "max": [max], "max_for": [{"bundled:checksum": special}]}),
    );
    let mut policy =
        some(json!({"host_steps": [true, false], "remote_hosts": [[], ["*.example"]]}));
    policy.extend([("docker".into(), docker.into()), ("plugins".into(), plugins.into())]);
    policy.into()
}

#[test]
fn a_second_policy_never_widens_the_first() {
    let mut playbook = String::from("plugins:\n");
    for (name, allow) in
        [("folder", "read: [.]"), ("program", "exec: [git]"), ("large", "memory: 512MiB")]
    {
        writeln!(playbook, "  {name}: {{src: 'bundled:checksum', allow: {{{allow}}}}}").unwrap();
    }
    let project = Project::new(&format!("{playbook}steps:\n- {}", STEPS.join("\n- ")));
    let refused_lines = |files: &str| -> BTreeSet<String> {
        let printed = project.run(&format!("check p.yml {files}")).err;
        printed
            .split("p.yml:")
            .skip(1)
            .filter_map(|rest| Some(rest.split_once(':')?.0.into()))
            .collect()
    };
    let (mut random, mut ever) = (Rng::with_seed(3), BTreeSet::new());
    assert_eq!(refused_lines(""), ever);
    for _ in 0..40 {
        let policies = ["a.yml", "b.yml"].map(|file| {
            project.write(file, random_policy(&mut random).to_string());
            project.read(file)
        });
        let either = &refused_lines("--policy a.yml") | &refused_lines("--policy b.yml");
        assert_eq!(refused_lines("--policy a.yml --policy b.yml"), either, "{policies:?}");
        ever.extend(either);
    }
    assert_eq!(ever.len(), STEPS.len(), "{ever:?}");
}
