//! The README and `docs/`: their examples work, their links lead somewhere, and they are complete.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::docker::{PYTHON, engine};
use crate::support::{Project, installed, repository};

/// The pages whose examples need only a shell and Python, and print the same in every run.
const REPEATABLE_PAGES: &[&str] = &[
    "README.md",
    "concepts/context.md",
    "concepts/order.md",
    "concepts/resources.md",
    "concepts/reuse.md",
    "guides/experiments.md",
    "guides/metrics.md",
    "guides/pipelines.md",
    "guides/python.md",
    "guides/sample-sheets.md",
    "guides/search.md",
    "guides/shared-cache.md",
    "guides/task-runner.md",
    "guides/sub-workflows.md",
    "reference/built-ins.md",
    "reference/command-line.md",
    "reference/environment.md",
    "reference/exit-codes.md",
    "reference/expressions.md",
    "reference/format.md",
    "reference/keys.md",
];

struct Page {
    path: PathBuf,
    text: String,
}

/// A fenced code block.
struct Block<'a> {
    language: &'a str,
    text: &'a str,
}

impl<'a> Block<'a> {
    /// The name that the block's first line gives it, as in `# fit.yml`.
    fn file_name(&self) -> Option<&'a str> {
        self.text.lines().next()?.strip_prefix("# ").filter(|name| !name.contains(' '))
    }
}

fn markdown_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(markdown_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "md") {
            files.push(path);
        }
    }
    files
}

fn pages() -> Vec<Page> {
    let mut paths = markdown_files(&repository("docs"));
    paths.extend(["README.md", "ARCHITECTURE.md", "CHANGELOG.md"].map(repository));
    paths.into_iter().map(|path| Page { text: fs::read_to_string(&path).unwrap(), path }).collect()
}

fn read_page(name: &str) -> String {
    fs::read_to_string(repository("docs").join(name)).unwrap()
}

fn blocks(page: &str) -> impl Iterator<Item = Block<'_>> {
    let fenced = page.split("\n```").skip(1).step_by(2);
    fenced
        .filter_map(|block| block.split_once('\n'))
        .map(|(language, text)| Block { language, text })
}

/// Saves the page's files, and checks that each of its commands prints what the page shows.
/// `setup` is shell code that runs before each command. Returns the number of commands.
fn follow(page: &str, project: &Project, setup: &str) -> usize {
    let mut commands = 0;
    for block in blocks(page) {
        if block.language != "console" {
            if let Some(name) = block.file_name() {
                project.write(name, format!("{}\n", block.text));
            }
            continue;
        }
        for exchange in format!("\n{}", block.text).split("\n$ ").skip(1) {
            let (command, expected) = exchange.split_once('\n').unwrap_or((exchange, ""));
            let script = format!("playbook() {{ $PLAYBOOK \"$@\"; }}\n{setup}\n{command}");
            assert_eq!(project.shell(&script).trim_end(), expected, "{command}");
            commands += 1;
        }
    }
    commands
}

#[test]
fn the_tutorial_prints_what_it_says() {
    need!(engine());
    let project = Project::new("");
    // Tests pull from no public registry.
    let page = read_page("start/tutorial.md").replace("python:3.13-slim", PYTHON);
    let commands = follow(&page, &project, "");
    assert!(commands > 5 && project.has("sweep.html"));
}

#[test]
fn the_examples_of_other_pages_print_what_they_say() {
    for name in REPEATABLE_PAGES {
        let commands = follow(&read_page(name), &Project::new(""), "exec 2>&1");
        assert!(commands > 0, "{name}");
    }
}

#[test]
fn the_policy_for_a_shared_machine_allows_and_refuses_what_its_guide_says() {
    need!(installed("ssh-keygen"));
    let project = Project::new("");
    project.shell("mkdir ../keys; ssh-keygen -q -N '' -t ed25519 -f ../keys/signers");
    let page = read_page("guides/shared-machine.md").replace("/etc/playbook/", "../keys/");
    assert_eq!(follow(&page.replace("/var/log/playbook", "../log"), &project, ""), 4);
}

/// An excerpt may lean on files and steps that it does not show, but not have a wrong key or type.
/// YAML that is neither a playbook nor a policy has the language `yml`, and is not checked.
#[test]
fn every_excerpt_has_the_shape_of_the_format() {
    let faults = [
        "invalid YAML",
        "unknown key",
        " must be ",
        "is not a reserved key",
        "belongs ",
        "unknown action `sys_",
    ];
    let mut checked = 0;
    for page in pages() {
        for block in blocks(&page.text).filter(|block| block.language == "yaml") {
            let text = block.text;
            let first_line = text.lines().find(|line| !line.starts_with('#')).unwrap_or_default();
            let (project, flags) = if block.file_name() == Some("policy.yml") {
                (Project::new("steps: []").file("policy.yml", text), "--policy policy.yml")
            } else if first_line.starts_with("- ") {
                (Project::new(&format!("steps:\n{text}")), "")
            } else if text.contains("steps:") {
                (Project::new(text), "")
            } else {
                (Project::new(&format!("{text}\nsteps: []")), "")
            };
            let stderr = project.run(&format!("check p.yml --offline {flags}")).err;
            let headlines = stderr
                .lines()
                .filter(|line| line.starts_with("error") || line.starts_with("warning"));
            for line in headlines {
                assert!(
                    faults.iter().all(|fault| !line.contains(fault)),
                    "{}:\n{stderr}",
                    page.path.display()
                );
            }
            checked += 1;
        }
    }
    assert!(checked > 25, "{checked}");
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        let plain = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        plain.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    for Page { path, text } in pages() {
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_heading = |target: &Path| {
                let text = fs::read_to_string(target).unwrap();
                text.lines().any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            assert!(
                target.exists() && (heading.is_empty() || has_heading(&target)),
                "{}: {link}",
                path.display()
            );
        }
    }
}

#[test]
fn every_page_is_in_the_table_of_contents() {
    let docs = repository("docs");
    let summary = read_page("SUMMARY.md");
    for path in markdown_files(&docs) {
        let name = path.strip_prefix(&docs).unwrap().to_str().unwrap();
        let is_listed = name == "SUMMARY.md" || summary.contains(&format!("]({name})"));
        assert!(is_listed, "docs/SUMMARY.md lacks {name}");
    }
}

#[test]
fn every_flag_and_built_in_is_in_the_manual() {
    let project = Project::new("");
    let manual = pages().into_iter().filter(|page| !page.path.ends_with("CHANGELOG.md"));
    let all: String = manual.map(|page| page.text).collect();
    let help = project.run("--help").code(0).out;
    let schema: serde_json::Value =
        serde_json::from_str(&project.run("schema").code(0).out).unwrap();
    let built_ins =
        schema["definitions"]["step"]["properties"]["action"]["examples"].as_array().unwrap();
    let flags = help
        .split([' ', ',', '\n', '.', ']'])
        .filter(|word| word.starts_with("--") && word.len() > 2);
    for name in flags.chain(built_ins.iter().filter_map(|name| name.as_str())) {
        assert!(all.contains(name), "{name}");
    }
}

#[test]
fn the_generated_references_are_current() {
    let project = Project::new("").env("SCRIPT", repository("scripts/references.py"));
    project.shell(r#"python3 "$SCRIPT" "$PLAYBOOK" --check"#);
}
