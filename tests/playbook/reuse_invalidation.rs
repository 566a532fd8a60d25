//! Tests of which earlier successes stay reusable, and which are invalidated.

use indoc::indoc;

use crate::support::Project;

#[track_caller]
fn resume(project: &Project, flags: &str) -> String {
    project.run(&format!("p.yml --resume -j1 {flags}")).code(0).out
}

#[test]
fn an_older_success_is_reused_only_while_its_declared_outputs_are_intact() {
    for (keys, expected) in [
        ("run: 'echo ${{ n }} | tee out${{ n }}', generates: 'out${{ n }}'", ""),
        ("run: 'echo ${{ n }}', generates: []", ""),
        ("run: 'echo ${{ n }} | tee out', generates: out", "1\n"),
        ("run: 'echo ${{ n }} | tee out', artifacts: out", "1\n"),
        ("run: 'echo ${{ n }} | tee out${{ n }}'", "1\n"),
    ] {
        let project = Project::new(&format!("n: 1\nsteps: [{{{keys}}}]"));
        project.ok();
        project.run("p.yml -s n=2").code(0).out("2\n");
        assert_eq!(resume(&project, ""), expected, "{keys}");
    }
}

#[test]
fn older_successes_stay_reusable_after_journals_are_compacted() {
    let project = Project::new("n: 0\nsteps: [{run: 'echo ${{ n }}', generates: []}]");
    project.shell("for n in $(seq 20); do $PLAYBOOK p.yml -s n=$n; done");
    assert_eq!(
        project.shell("for n in $(seq 21); do $PLAYBOOK p.yml --resume -s n=$n; done"),
        "21\n"
    );
    let journals = project.shell("ls ../state/playbook/runs/*/*.journal");
    assert!(journals.lines().count() <= 4, "{journals}");
}

#[test]
fn a_forced_run_that_is_killed_invalidates_the_steps_that_it_did_not_reach() {
    let project = Project::new(indoc! {"
        steps:
        - {run: 'echo a; test ! -e die || kill -9 $PPID', sources: in}
        - {run: echo b, sources: in}
    "})
    .file("in", "");
    project.ok();
    project.shell("touch die; ! $PLAYBOOK p.yml --force; rm die");
    project.ok().out("a\nb\n");
}

#[test]
fn a_step_that_is_run_alone_invalidates_its_dependents_unless_it_declares_outputs() {
    for flags in ["--step a", "--tags a"] {
        for (outputs, expected) in [("", "b\n"), (", generates: out, sources: in", "")] {
            let project = Project::new(&format!(
                "steps: [{{id: a, tags: a, run: echo 1 >out{outputs}}}, {{run: echo b}}]"
            ))
            .file("in", "");
            project.ok();
            project.run(&format!("p.yml --force {flags}")).code(0);
            assert_eq!(resume(&project, ""), expected, "{flags}{outputs}");
        }
    }
}

#[test]
fn a_step_that_is_run_alone_on_an_edited_file_is_not_reused_once_the_file_is_regenerated() {
    for flags in ["--step b", "--tags b"] {
        let project = Project::new(
            "steps: [{run: echo made >out, generates: out}, {id: b, tags: b, run: cp out copy}]",
        );
        project.ok();
        project.write("out", "edited");
        project.run(&format!("p.yml {flags}")).code(0);
        resume(&project, "");
        assert_eq!(project.read("copy"), "made\n", "{flags}");
    }
}

#[test]
fn the_step_flag_reports_an_earlier_result_that_is_out_of_date() {
    let project = Project::new(indoc! {"
        n: 1
        steps:
        - {id: a, run: 'echo ${{ n }} >$PLAYBOOK_OUTPUT'}
        - {id: b, run: 'echo ${{ steps.a }}'}
    "});
    project.ok();
    project.run("p.yml --step b").code(0).out("1\n").err_lacks("out of date");
    project
        .run("p.yml --step b -s n=2")
        .code(0)
        .out("1\n")
        .err_has(&["out of date", "`n` has changed from 1 to 2"]);
}

#[test]
fn an_attempt_that_cannot_be_journaled_still_invalidates_an_older_success() {
    let project = Project::new("steps: [{run: 'echo ran; test ! -e fail'}]");
    project.ok();
    project.shell(
        "touch fail; (trap '' XFSZ; ulimit -f 0; ! $PLAYBOOK p.yml) 2>&1 | cat >err; rm fail",
    );
    assert!(project.read("err").contains("not recorded"), "{}", project.read("err"));
    assert_eq!(resume(&project, ""), "ran\n");
    assert_eq!(resume(&project, ""), "");
}

#[test]
fn cached_file_digests_are_discarded_after_a_reboot() {
    let project = Project::new("steps: [{run: echo ran | tee out, generates: out}]");
    project.shell("$PLAYBOOK p.yml; sleep 0.2; $PLAYBOOK p.yml");
    // A power cut can leave a file whose times match the digest cache while its contents do not.
    project.write("cut.py", indoc! {"
        import glob, hashlib, struct, sys, zlib
        [path] = glob.glob('../state/playbook/runs/*/digests')
        header, rest = open(path, 'rb').read().split(b'\\n', 1)
        now, boot = hashlib.sha256(open('out', 'rb').read()), open('/proc/sys/kernel/random/boot_id', 'rb').read()
        assert now.digest() in rest and boot in rest
        body = rest[4:].replace(now.digest(), bytes(32))
        if sys.argv[1:]:
            body = body.replace(boot, boot[::-1])
        open(path, 'wb').write(header + b'\\n' + struct.pack('<I', zlib.crc32(body)) + body)
    "});
    project.shell("python3 cut.py");
    assert!(project.run("plan p.yml").code(0).out.contains("its output out has changed"));
    project.shell("rm ../state/playbook/runs/*/digests; $PLAYBOOK p.yml; python3 cut.py reboot");
    project.ok().out("");
}

#[test]
fn a_task_that_ran_beside_a_failed_attempt_is_not_taken_for_an_editor_of_its_file() {
    let project = Project::new(indoc! {"
        steps:
        - needs: []
          run: |
            until test -e began; do sleep 0.01; done
            cat in >out; touch written
            test $(cat in) != half
          sources: in
          generates: out
        - needs: []
          run: touch began; until test -e written; do sleep 0.01; done; echo beside; cp other copy
          sources: other
          generates: copy
    "});
    let runs_second_step = |input: &str, other: &str, code| {
        project.shell(&format!("echo {input} >in; echo {other} >other"));
        project.run("p.yml -q -j2").code(code).out.ends_with("beside\n")
    };
    assert!(runs_second_step("first", "1", 0));
    project.shell("rm began written");
    assert!(runs_second_step("half", "2", 4));
    assert!(!runs_second_step("whole", "2", 0));
    assert_eq!(project.read("out"), "whole\n");
}

#[test]
fn an_edit_in_place_is_repeated_when_its_file_is_regenerated() {
    let project = Project::new("steps: [{run: echo a >f, generates: f}, {run: echo b >>f}]");
    project.ok();
    resume(&project, "");
    assert_eq!(project.read("f"), "a\nb\n");
}
