//! What a task takes from its user and its machine without naming it.

use super::{COPY, Team};
use crate::support::repository;

impl Team {
    fn running(script: &str) -> Self {
        Self::new(&COPY.replace("cp data model", script))
    }

    /// Runs the playbook after `before` in one shell, and returns how many tasks have run, followed
    /// by what `after` prints.
    fn between(&self, who: &str, before: &str, after: &str) -> String {
        self.shell(
            who,
            &format!(": >$RAN; {before}; $PLAYBOOK -q p.yml; echo $(wc -l <$RAN; {after})"),
        )
    }
}

#[test]
fn basic_tools_and_the_shell_count_by_their_contents() {
    for (tool, script) in [
        ("sort", "sort data >model"),
        ("cp", "cp data model"),
        ("find", "find data >model"),
        ("bash", "echo {1..2} >model"),
        ("cat", "./table >model"),
    ] {
        let team = Team::running(script).with(|it| it.executable("table", "#!/usr/bin/env cat\n"));
        let copy = |who: &str, change: &str| {
            let before = format!(
                "bin=../bin-{who}; mkdir $bin; cp $(type -P {tool}) $bin; {change} >>$bin/{tool}; \
                PATH=$(realpath $bin):$PATH"
            );
            team.between(who, &before, "")
        };
        team.runs(1, "ann", "");
        assert_eq!([copy("bob", "true"), copy("eve", "echo")], ["0\n", "1\n"], "{tool}");
    }
}

#[test]
fn the_locale_and_the_time_zone_count_unless_the_step_sets_them() {
    let team = Team::running("date -d @0 +%H >model");
    let set = |variables: &str| format!("unset ${{!LC_*}}; export {variables}");
    for (who, variables, expected) in [
        ("ann", "LANG=C.UTF-8 TZ=UTC", "1 00\n"),
        ("bob", "LANG=C LC_ALL=C.utf8 TZ=Etc/UTC", "0 00\n"),
        ("eve", "LANG=C.UTF-8 TZ=JST-9", "1 09\n"),
        ("joe", "LANG=C.UTF-8 LC_COLLATE=C TZ=UTC", "1 00\n"),
    ] {
        assert_eq!(team.between(who, &set(variables), "cat model"), expected, "{who}");
    }

    let team = Team::new(&format!("env: {{LC_ALL: C, TZ: UTC}}\n{COPY}"));
    team.runs(1, "ann", "");
    assert_eq!(team.between("bob", &set("LANG=C.UTF-8 TZ=JST-9"), ""), "0\n");
}

#[test]
fn the_home_folder_counts_for_code_that_reaches_it() {
    for (script, runs) in [
        ("cat ~/name >model", "1 bob\n"),
        ("(cd ~; cat name) >model", "1 bob\n"),
        ("echo y ~ x >/dev/null; cp data model", "0 rows\n"),
    ] {
        let team = Team::running(script);
        let at_home = |who: &str| {
            let before =
                format!("export HOME=$(realpath ../home-{who}); mkdir ~; echo {who} >~/name");
            team.between(who, &before, "cat model")
        };
        at_home("ann");
        assert_eq!(at_home("bob"), runs, "{script}");
    }
}

#[test]
fn a_restored_file_has_the_mode_that_the_step_would_give_it() {
    let modes = |team: &Team, who: &str, before: &str| {
        team.between(who, before, "stat -c %a model model/a")
    };
    let team = Team::running("mkdir -p model; cat data >model/a");
    assert_eq!(modes(&team, "ann", "umask 077"), "1 700 600\n");
    assert_eq!(modes(&team, "bob", "umask 002"), "0 775 664\n");
    assert_eq!(modes(&team, "eve", "umask 027"), "0 750 640\n");
    assert_eq!(modes(&team, "joe", "mkdir model; install -m 600 p.yml model/a"), "0 755 600\n");

    for (script, first, second, expected) in [
        ("cp data model/a; chmod 644 model/a", "022", "077", "1 700 644\n"),
        ("cp data model/a; chmod 600 model/a", "077", "022", "1 755 600\n"),
        ("mv $(mktemp -p .) model/a", "077", "022", "1 755 600\n"),
        ("mv $(mktemp -p .) model/a", "022", "022", "0 755 600\n"),
    ] {
        let team = Team::running(&format!("mkdir model; {script}"));
        modes(&team, "ann", &format!("umask {first}"));
        assert_eq!(modes(&team, "bob", &format!("umask {second}")), expected, "{script}");
    }
}

#[test]
fn the_modes_links_and_empty_folders_of_sources_count() {
    let team = Team::new(&COPY.replace("cp data", "cp -a in").replace("s: data", "s: in"));
    team.0.shell("mkdir in; cp data in/a; cp data in/b; ln -s a in/link");
    team.runs(1, "ann", "");
    let list = |folder: &str| format!("cd {folder}; find . -printf '%p %y %m %l\\n' | sort");
    for (who, change, runs) in [
        ("bob", "true", 0),
        ("eve", "chmod 600 in/a", 1),
        ("joe", "mkdir in/empty", 1),
        ("kim", "ln -sf b in/link", 1),
        ("lee", "rm in/link; cp data in/link", 1),
    ] {
        team.shell(who, change);
        team.runs(runs, who, "");
        assert_eq!(team.shell(who, &list("model")), team.shell(who, &list("in")), "{change}");
    }
}

/// The stored task has started nothing but a script on PATH, so its key is the same on any x86-64
/// Linux. Its maker had the umask 022.
#[test]
#[cfg(target_arch = "x86_64")]
fn a_stored_shape_keeps_its_meaning() {
    let playbook = std::fs::read_to_string(repository("tests/stored/1.shapes.yml")).unwrap();
    let cache = repository("tests/stored/1.shapes");
    let team = Team::new(&playbook).with(|project| {
        project
            .executable("../bin/fit", "#!/bin/sh\necho >>$RAN; echo fitted >model\n")
            .env("PLAYBOOK_CACHE", cache)
            .env("PLAYBOOK_CACHE_READ_ONLY", "true")
    });
    for (who, change, expected) in [
        ("ann", "umask 027", "0 640\n"),
        ("bob", "TZ=JST-9", "1 644\n"),
        ("eve", "LC_ALL=C.UTF-8", "1 644\n"),
        ("joe", "echo >>../bin/fit", "1 644\n"),
    ] {
        let before = format!("export LC_ALL=C TZ=UTC PATH=$(realpath ../bin):$PATH; {change}");
        assert_eq!(team.between(who, &before, "stat -c %a model"), expected, "{change}");
    }
}
