//! Tests of `--watch`.

use indoc::indoc;
use nix::sys::signal::Signal;

use crate::support::{Finished, Project, Running, eventually};

/// A run with `--watch`.
struct Watch {
    running: Running,
    /// How often playbook has said that it waits, and how much of stdout has been checked.
    pauses: usize,
    checked: usize,
}

impl Watch {
    fn start(project: &Project, arguments: &str) -> Self {
        Self { running: project.start(&format!("{arguments} -j1 --watch")), pauses: 0, checked: 0 }
    }

    /// Waits until playbook waits again, and returns what the steps have printed meanwhile.
    #[track_caller]
    fn next(&mut self) -> String {
        self.pauses += 1;
        eventually("the next pause", || {
            self.running.so_far().err.matches("for changes; Ctrl-C").count() >= self.pauses
        });
        let out = self.running.so_far().out;
        out[std::mem::replace(&mut self.checked, out.len())..].into()
    }

    #[track_caller]
    fn interrupt(self) -> Finished {
        self.running.signal(Signal::SIGINT);
        self.running.wait().code(130)
    }
}

/// Saves a file as an editor does, by renaming a new file over it.
fn save(project: &Project, name: &str, contents: &str) {
    project.write("../saving", contents);
    std::fs::rename(project.path("../saving"), project.path(name)).unwrap();
}

#[test]
fn a_change_runs_only_what_it_reaches() {
    let project = Project::new("")
        .file(
            "playbook.yml",
            indoc! {"
                steps:
                - {id: setup, run: echo setup}
                - {id: a, sources: [a], generates: [a.out], run: 'echo a; head -c1 a >a.out'}
                - {id: b, needs: [], sources: [b], run: echo b}
                - {id: show, needs: [a], run: 'cat a.out; echo'}
                - {id: other, needs: [], sources: [c], run: echo other}
            "},
        )
        .file("a", "1")
        .file("b", "1")
        .file("c", "1");
    let mut watch = Watch::start(&project, "run show b --force");
    assert_eq!(watch.next().len(), "setup\na\nb\n1\n".len());
    for (name, contents, printed) in [("a", "2", "a\n2\n"), ("b", "2", "b\n"), ("a", "22", "a\n")] {
        project.shell("echo more >>c; touch a b");
        save(&project, name, contents);
        assert_eq!(watch.next(), printed);
    }
    let ended = watch.interrupt().err_has(&["Running again, since b changed"]);
    assert_eq!(ended.err.matches("Running again").count(), 3, "{}", ended.err);
}

#[test]
fn new_deleted_and_linked_files_count_in_folders_that_come_and_go() {
    let project = Project::new(indoc! {"
        steps: [{sources: ['src/**/*.c', '!src/old'], run: 'cat $(find src -name \"*.c\") /dev/null'}]
    "})
    .file("../new/deep/a.c", "a\n")
    .file("../target.c", "linked\n");
    let mut watch = Watch::start(&project, "p.yml");
    assert_eq!(watch.next(), "");
    project.shell("mv ../new src");
    assert_eq!(watch.next(), "a\n");
    project.shell("mv src ../gone");
    assert_eq!(watch.next(), "");
    project.shell("mkdir -p src/empty; ln -s $PWD/../target.c src/empty/b.c");
    assert_eq!(watch.next(), "linked\n");
    save(&project, "../target.c", "edited\n");
    assert_eq!(watch.next(), "edited\n");
    watch.interrupt();
}

#[test]
fn scripts_and_imported_modules_are_watched_even_after_a_failure() {
    let project = Project::python(
        "import helper\n#[playbook(f)]\ndef f(ctx): print(helper.WORD)\n",
        "steps: [{action: f}, {run: sh tool.sh}]",
    )
    .file("helper.py", "WORD = broken");
    let mut watch = Watch::start(&project, "p.yml");
    assert_eq!(watch.next(), "");
    for (name, contents, printed) in [
        ("helper.py", "WORD = 'one'", "one\n"),
        ("tool.sh", "echo tool", "tool\n"),
        ("tool.sh", "echo edited", "edited\n"),
        ("helper.py", "WORD = 'other'", "other\nedited\n"),
        ("f.py", "def f(ctx): pass", ""),
        ("f.py", "#[playbook(f)]\ndef f(ctx): print('marked')", "marked\nedited\n"),
    ] {
        save(&project, name, contents);
        assert_eq!(watch.next(), printed, "{name}: {contents}");
    }
    watch.interrupt();
}

#[test]
fn the_playbook_is_read_again_and_may_be_invalid_for_a_while() {
    let project = Project::new("steps: [").file("v.yml", "word: one");
    let mut watch = Watch::start(&project, "p.yml --vars v.yml");
    assert_eq!(watch.next(), "");
    for (name, contents, printed) in [
        ("p.yml", "include: [more.yml]\nsteps: [{run: 'echo ${{ word }}'}]", ""),
        ("more.yml", "steps: [{run: echo first}]", "first\none\n"),
        ("v.yml", "word: two", "two\n"),
        ("more.yml", "steps: [{action: absent}]", ""),
        ("more.yml", "steps: [{run: echo mended}]", "mended\ntwo\n"),
    ] {
        save(&project, name, contents);
        assert_eq!(watch.next(), printed, "{name}: {contents}");
    }
    watch.interrupt().errors(3);
}

#[test]
fn sheets_globs_and_env_files_are_watched() {
    let project = Project::new(indoc! {"
        steps:
        - {matrix: {row: \"${{ table('s.csv', key='name') }}\"}, run: 'echo ${{ row.name }}'}
        - {needs: [], matrix: {file: \"${{ glob('in/*') }}\"}, run: 'echo ${{ file }}'}
        - {needs: [], env_file: [{path: .env, optional: true}], run: 'echo ${WORD:-none}'}
    "})
    .file("s.csv", "name\na\n")
    .file("in/x", "");
    let mut watch = Watch::start(&project, "p.yml");
    assert_eq!(watch.next(), "a\nin/x\nnone\n");
    for (name, contents, printed) in [
        ("s.csv", "name\na\na\n", ""),
        ("s.csv", "name\na\nb\n", "b\n"),
        ("in/y", "", "in/y\n"),
        (".env", "WORD=set", "set\n"),
    ] {
        save(&project, name, contents);
        assert_eq!(watch.next(), printed, "{name}: {contents}");
    }
    watch.interrupt();
}

#[test]
fn a_change_during_a_run_starts_another() {
    let project = Project::new(indoc! {"
        steps:
        - sources: [src]
          run: cat src/*; until rm go 2>/dev/null; do sleep 0.02; done
    "})
    .file("src/a", "1\n");
    let mut watch = Watch::start(&project, "p.yml");
    for (seen, name, contents) in [("1\n", "src/a", "2\n"), ("2\n", "src/b", "3\n")] {
        watch.running.wait_for(seen);
        save(&project, name, contents);
        project.write("go", "");
    }
    watch.running.wait_for("3\n");
    project.write("go", "");
    assert_eq!(watch.next(), "1\n2\n2\n3\n");
    watch.interrupt();
}

#[test]
fn a_runs_own_outputs_start_no_run() {
    let project = Project::new(indoc! {"
        steps:
        - {sources: [.], run: 'echo ran; date +%N >>log'}
        - {sources: [in], generates: ['out/*'], run: 'mkdir -p out; mktemp -p out >/dev/null'}
    "})
    .file("in", "1");
    let mut watch = Watch::start(&project, "p.yml --json events --report r.html");
    assert_eq!(watch.next(), "ran\n");
    save(&project, "in", "2");
    assert_eq!(watch.next(), "ran\n");
    watch.interrupt().err_lacks("which every run changes");
}

#[test]
fn a_step_that_writes_its_sources_undeclared_is_repeated_after_ever_longer_pauses() {
    for write in ["date +%N | tee src/log >/dev/null", "mktemp -p src >/dev/null"] {
        let playbook = format!("steps: [{{sources: [src], run: 'echo ran; {write}'}}]");
        let project = Project::new(&playbook).file("src/a", "1").file("src/log", "");
        let mut watch = Watch::start(&project, "p.yml");
        assert_eq!(watch.next() + &watch.next(), "ran\n".repeat(5));
        watch.interrupt().err_has(&[
            "Waiting 3s to run again for src/",
            "Waiting 12s",
            "`generates`",
        ]);
    }
}

#[test]
fn a_step_that_a_failure_kept_back_is_not_taken_from_an_earlier_run() {
    let project = Project::new("steps: [{sources: [in], run: grep ok in}, {run: echo last}]")
        .file("in", "ok");
    project.ok().out("ok\nlast\n");
    project.write("in", "bad");
    let mut watch = Watch::start(&project, "p.yml");
    assert_eq!(watch.next(), "");
    save(&project, "in", "ok");
    assert_eq!(watch.next(), "ok\nlast\n");
    watch.interrupt();
}

#[test]
fn each_run_has_its_secrets_and_masks_them() {
    let project = Project::new(indoc! {"
        secrets: {token: {env: TOKEN}}
        steps: [{sources: [in], run: 'echo ${{ secrets.token }} ${TOKEN:-hidden}'}]
    "})
    .file("in", "1")
    .env("TOKEN", "very-secret");
    let mut watch = Watch::start(&project, "p.yml");
    assert_eq!(watch.next(), "*** hidden\n");
    save(&project, "in", "2");
    assert_eq!(watch.next(), "*** hidden\n");
    watch.interrupt().err_lacks("very-secret");
}

#[test]
fn an_interrupt_during_a_run_cleans_up_and_ends_the_watch() {
    let project = Project::new("steps: [{run: echo up; sleep 600}]\nfinally: [{run: echo tidy}]");
    let mut watch = Watch::start(&project, "p.yml");
    watch.running.wait_for("up");
    watch.interrupt().out("up\ntidy\n");
}

#[test]
fn a_mistake_on_the_command_line_ends_the_watch_at_once() {
    let project = Project::new("steps: [{run: 'true'}]");
    project.run("p.yml --watch --step absent").code(2).errors(1);
    project.run("- --watch").code(2).err_has(&["a playbook that it can read again"]);
    project.run("absent.yml --watch").code(1).errors(1);
    let mut watch = Watch::start(&project, "p.yml");
    watch.next();
    watch.interrupt().err_has(&["only the playbook is watched"]);
}

#[test]
fn the_file_the_sources_and_the_modules_of_a_sub_workflow_are_watched() {
    let playbook = "whitelist: [f.py]\nsteps: [{action: f, sources: ['data/*']}]";
    let project = Project::new("steps: [{include: sub}]")
        .file("sub/playbook.yml", playbook)
        .file("sub/f.py", "#[playbook(f)]\ndef f(ctx): print(__import__('help' + 'er').N)")
        .file("sub/helper.py", "N = 1")
        .file("sub/data/a", "");
    let mut watch = Watch::start(&project, "p.yml");
    assert_eq!(watch.next(), "1\n");
    for (name, contents, printed) in [
        ("sub/data/b", "", "1\n"),
        ("sub/helper.py", "N = 22", "22\n"),
        ("sub/playbook.yml", "steps: [{run: echo new}]", "new\n"),
    ] {
        save(&project, name, contents);
        assert_eq!(watch.next(), printed);
    }
    watch.interrupt();
}

#[test]
fn a_file_that_is_saved_during_every_run_is_run_in_its_last_version() {
    let project = Project::new(indoc! {"
        steps: [{sources: [in], run: 'cat in; until rm go 2>/dev/null; do sleep 0.02; done'}]
    "})
    .file("in", "v0\n");
    let mut watch = Watch::start(&project, "p.yml");
    for version in 0..4 {
        watch.running.wait_for(&format!("v{version}\n"));
        save(&project, "in", &format!("v{}\n", version + 1));
        project.write("go", "");
    }
    watch.running.wait_for("v4\n");
    watch.interrupt().out("v0\nv1\nv2\nv3\nv4\n");
}

#[test]
fn an_included_folder_may_be_missing_for_a_while() {
    let project = Project::new("steps: [{include: sub}]")
        .file("../one/playbook.yml", "steps: [{run: echo one}]")
        .file("../two.yml", "steps: [{run: echo two}]");
    let mut watch = Watch::start(&project, "p.yml");
    assert_eq!(watch.next(), "");
    for (change, printed) in
        [("mv ../one sub", "one\n"), ("mv sub ../one", ""), ("mv ../two.yml sub", "two\n")]
    {
        project.shell(change);
        assert_eq!(watch.next(), printed, "{change}");
    }
    watch.interrupt().errors(2);
}
