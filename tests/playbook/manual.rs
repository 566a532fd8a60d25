//! The README and `docs/`: their examples work, and their links lead somewhere.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::docker::{PYTHON, engine};
use crate::support::{Project, repository};

fn pages() -> Vec<(PathBuf, String)> {
    let docs = fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths =
        docs.filter(|path| path.is_file()).chain(["README.md", "ARCHITECTURE.md"].map(repository));
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

/// Each with its language.
fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("\n```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'))
}

#[test]
fn the_tutorial_prints_what_it_says() {
    need!(engine());
    let (project, mut commands) = (Project::new(""), 0);
    // Tests pull from no public registry.
    let page = fs::read_to_string(repository("docs/tutorial.md"))
        .unwrap()
        .replace("python:3.13-slim", PYTHON);
    for (language, text) in blocks(&page) {
        if language != "console" {
            project.write(
                text.lines().next().unwrap().strip_prefix("# ").unwrap(),
                format!("{text}\n"),
            );
            continue;
        }
        for exchange in format!("\n{text}").split("\n$ ").skip(1) {
            let (command, expected) = exchange.split_once('\n').unwrap_or((exchange, ""));
            let printed = project.shell(&format!("playbook() {{ $PLAYBOOK \"$@\"; }}; {command}"));
            assert_eq!(printed.trim_end(), expected, "{command}");
            commands += 1;
        }
    }
    assert!(commands > 5 && project.has("sweep.html"));
}

/// An excerpt may lean on files and steps that it does not show, but not have a wrong key or type.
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
    for (path, page) in pages().iter().filter(|(path, _)| !path.ends_with("writing-plugins.md")) {
        for (_, text) in blocks(page).filter(|(language, _)| *language == "yaml") {
            let (project, flags) = match text {
                _ if path.ends_with("policy.md") => {
                    (Project::new("steps: []").file("policy.yml", text), "--policy policy.yml")
                }
                _ if text.starts_with("- ") => (Project::new(&format!("steps:\n{text}")), ""),
                _ if text.contains("steps:") => (Project::new(text), ""),
                _ => (Project::new(&format!("{text}\nsteps: []")), ""),
            };
            let said = project.run(&format!("check p.yml --offline {flags}")).err;
            let headlines = said
                .lines()
                .filter(|line| line.starts_with("error") || line.starts_with("warning"));
            for line in headlines {
                assert!(
                    faults.iter().all(|fault| !line.contains(fault)),
                    "{}:\n{said}",
                    path.display()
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
    for (path, page) in pages() {
        let links = page.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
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
fn every_flag_and_built_in_is_in_the_manual() {
    let (project, all) =
        (Project::new(""), pages().into_iter().map(|(_, page)| page).collect::<String>());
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
