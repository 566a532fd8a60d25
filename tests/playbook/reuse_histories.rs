//! Tests that after any history of edits, flags, failures and kills, `--resume` gives the same
//! files and results as a run from scratch. The playbooks and histories are random, with fixed
//! seeds.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use fastrand::Rng;
use serde_json::Value;

use crate::support::Project;

/// The script that every task runs. It logs its start. If a marker file exists, it fails or kills
/// playbook with its output half written. Otherwise it computes its output file and its result from
/// its other arguments.
const TOOL: &str = r#"
name=$1 file=$2 kinds=$3; shift 3
echo $name >>../started
if [ -e ../fail-$name ]; then echo half >$file; exit 1; fi
if [ -e ../kill-$name ]; then echo half >$file; kill -9 $DRIVER; sleep 60; fi
sum=$(echo VERSION "$@" | cksum | cut -d' ' -f1)
echo $((sum % kinds)) >$file
echo $((sum % kinds % 1000)) >&9
"#;

/// What a step declares in `generates`.
#[derive(Clone, Copy, PartialEq)]
enum Outputs {
    Undeclared,
    File,
    Nothing,
}

#[expect(clippy::struct_excessive_bools, reason = "they are independent")]
struct Step {
    outputs: Outputs,
    has_sources: bool,
    is_sweep: bool,
    has_result: bool,
    /// How many different outputs the step can have. With few, many edits leave the output equal.
    kinds: u32,
    value: Option<usize>,
    reads_variable: bool,
    reads_files_of: Vec<usize>,
    uses_result_of: Option<usize>,
    tag: bool,
    version: u8,
}

/// A random playbook, and the current state of all its inputs.
struct Scenario {
    steps: Vec<Step>,
    values: [u8; 3],
    input: u8,
    variable: u8,
    tool: u8,
}

impl Scenario {
    fn random(random: &mut Rng) -> Self {
        let mut steps: Vec<Step> = Vec::new();
        for index in 0..random.usize(3..=5) {
            let earlier = (0..index).filter(|other| steps[*other].outputs != Outputs::Nothing);
            let reads_files_of = earlier.filter(|_| random.bool()).collect();
            steps.push(Step {
                outputs: [Outputs::Undeclared, Outputs::File, Outputs::File, Outputs::Nothing]
                    [random.usize(..4)],
                has_sources: random.u8(..3) == 0,
                is_sweep: random.u8(..4) == 0,
                has_result: random.bool(),
                kinds: [2, 1_000_000][random.usize(..2)],
                value: random.bool().then(|| random.usize(..3)),
                reads_variable: random.u8(..4) == 0,
                reads_files_of,
                uses_result_of: (index > 0 && random.bool()).then(|| random.usize(..index)),
                tag: random.bool(),
                version: 0,
            });
        }
        Self { steps, values: [0; 3], input: 0, variable: 0, tool: 0 }
    }

    fn files_of(&self, index: usize) -> Vec<String> {
        let items: &[_] = if self.steps[index].is_sweep { &["a", "b"] } else { &[""] };
        items.iter().map(|item| format!("f{index}{item}")).collect()
    }

    fn playbook(&self) -> String {
        let [a, b, c] = self.values;
        let mut text = format!("v0: {a}\nv1: {b}\nv2: {c}\nsteps:\n");
        for (index, step) in self.steps.iter().enumerate() {
            let own = format!("{index}{}", if step.is_sweep { "${{ item }}" } else { "" });
            let mut read: Vec<_> =
                step.reads_files_of.iter().flat_map(|other| self.files_of(*other)).collect();
            read.extend(step.has_sources.then(|| "input".into()));
            let file = if step.outputs == Outputs::Nothing {
                "/dev/null".into()
            } else {
                format!("f{own}")
            };
            let mut run =
                format!("DRIVER=$PPID sh tool.sh {own} {file} {} {}", step.kinds, step.version);
            let words = [
                Some(format!("$(cat /dev/null {})", read.join(" "))),
                step.value.map(|value| format!("${{{{ v{value} }}}}")),
                step.reads_variable.then(|| "$FLAVOUR".into()),
                step.uses_result_of.map(|other| format!("${{{{ steps.s{other} | tojson }}}}")),
                Some(format!(
                    "9>{}",
                    if step.has_result { "$PLAYBOOK_OUTPUT" } else { "/dev/null" }
                )),
            ];
            words.iter().flatten().for_each(|word| write!(run, " {word}").unwrap());
            let keys = [
                Some(format!("run: {run}")),
                Some(format!("tags: [all{}]", if step.tag { ", some" } else { "" })),
                step.is_sweep.then(|| "matrix: {item: [a, b]}".into()),
                step.has_sources.then(|| format!("sources: [{}]", read.join(", "))),
                (step.outputs == Outputs::File).then(|| format!("generates: {file}")),
                (step.outputs == Outputs::Nothing).then(|| "generates: []".into()),
            ];
            writeln!(text, "- id: s{index}").unwrap();
            keys.iter().flatten().for_each(|key| writeln!(text, "  {key}").unwrap());
        }
        text
    }

    fn write(&self, project: &Project) {
        let tool = TOOL.replace("VERSION", &self.tool.to_string());
        for (name, text) in
            [("p.yml", self.playbook()), ("input", self.input.to_string()), ("tool.sh", tool)]
        {
            if project.read(name) != text {
                project.write(name, text);
            }
        }
    }

    /// Makes one random edit, and returns its description. Each input has only two values, so many
    /// edits undo an earlier edit.
    fn edit(&mut self, project: &Project, random: &mut Rng) -> String {
        let index = random.usize(..self.steps.len());
        let file = self.files_of(index).pop().unwrap();
        let (name, value) = match random.u8(..8) {
            0 | 1 => (format!("v{}", index % 3), &mut self.values[index % 3]),
            2 => ("input".into(), &mut self.input),
            3 => ("FLAVOUR".into(), &mut self.variable),
            4 => ("tool.sh".into(), &mut self.tool),
            6 | 7 if self.steps[index].outputs == Outputs::File => {
                let command = if random.bool() {
                    format!("rm -f {file}")
                } else {
                    format!("echo edited >{file}")
                };
                project.shell(&command);
                return command;
            }
            _ => (format!("s{index}"), &mut self.steps[index].version),
        };
        *value ^= 1;
        format!("edit {name}")
    }

    /// Runs the playbook with random flags, and perhaps a failure or a kill. Returns a description.
    fn run_randomly(&self, project: &Project, random: &mut Rng) -> String {
        let index = random.usize(..self.steps.len());
        let choices = [
            vec![String::new(), "--resume".into(), "--resume".into(), "--force".into()],
            vec![String::new(), String::new(), format!("--set +v{}=1", random.usize(..3))],
            vec![
                String::new(),
                String::new(),
                "--keep-going".into(),
                format!("--step s{index}"),
                "--tags some".into(),
                "--skip-tags some".into(),
            ],
        ];
        let flags =
            choices.map(|mut options| options.swap_remove(random.usize(..options.len()))).join(" ");
        let victim = random.usize(..self.steps.len());
        let task = self.files_of(victim).pop().unwrap().split_off(1);
        let fault = format!("../{}-{task}", ["fail", "kill", "none", "none"][random.usize(..4)]);
        project.write(&fault, "");
        self.run(project, &flags);
        std::fs::remove_file(project.path(&fault)).unwrap();
        format!("playbook {flags}, with {fault}")
    }

    fn run(&self, project: &Project, flags: &str) -> std::process::Output {
        self.write(project);
        let mut command = project.playbook(&format!("p.yml -j1 --json ../events {flags}"));
        command.env("FLAVOUR", self.variable.to_string()).output().unwrap()
    }

    /// Runs the playbook, which must succeed, and returns each output file and each task's result.
    fn outcome(&self, project: &Project, flags: &str) -> BTreeMap<String, String> {
        let ran = self.run(project, flags);
        assert!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
        let files = (0..self.steps.len()).flat_map(|index| self.files_of(index));
        let events = project.read("../events");
        let results = events
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .filter(|event| event["type"] == "step_end")
            .map(|event| {
                (format!("{} {}", event["step"], event["parameters"]), event["result"].to_string())
            });
        files.map(|file| (file.clone(), project.read(&file))).chain(results).collect()
    }
}

fn check_histories(seeds: std::ops::Range<u64>) {
    for seed in seeds {
        let mut random = Rng::with_seed(seed);
        let (mut scenario, project) = (Scenario::random(&mut random), Project::new(""));
        let mut history = Vec::new();
        for _ in 0..3 {
            for _ in 0..random.usize(1..=5) {
                history.push(if random.bool() {
                    scenario.edit(&project, &mut random)
                } else {
                    scenario.run_randomly(&project, &mut random)
                });
            }
            history.push("playbook --resume".into());
            let story = format!("seed {seed}\n{}{}", scenario.playbook(), history.join("\n"));
            let resumed = scenario.outcome(&project, "--resume");
            assert_eq!(resumed, scenario.outcome(&Project::new(""), ""), "{story}");
            project.write("../started", "");
            assert_eq!(scenario.outcome(&project, "--resume"), resumed, "{story}");
            assert_eq!(project.read("../started"), "", "{story}");
        }
    }
}

#[test]
fn resume_matches_a_run_from_scratch_after_any_history_and_leaves_nothing_to_do() {
    check_histories(0..25);
}
