//! Runs that are killed while they record, damaged records, and state folders that fail.

use std::time::Duration;

use nix::sys::signal::Signal;

use super::{HISTORY, WAIT, assert_has, column, runs, stdout};
use crate::support::Project;

#[test]
fn a_killed_run_is_listed_as_such_with_what_it_printed() {
    let project =
        Project::new(&format!("steps: [{{run: echo one}}, {{id: wait, run: 'echo two; {WAIT}'}}]"));
    let mut running = project.start("p.yml");
    running.wait_for("two");
    let mut following = project.start("logs last -f");
    following.wait_for("two");
    running.signal(Signal::SIGKILL);
    running.wait();
    following.wait().code(0).out("one\ntwo\n");
    assert_eq!(column(&project, "status"), ["killed"]);
    project.run("logs last").code(0).out("one\ntwo\n").err_has(&["was killed"]);
    assert_has(
        &stdout(&project, "show last"),
        &[
            "killed",
            "Cut off   Step 2: wait",
            "killed         ?  Step 2",
            "1 ok, 1 killed in at least",
        ],
    );
}

#[test]
fn a_kill_at_any_moment_leaves_a_sound_record_of_all_that_was_shown() {
    // Each task's secret makes the run mask its record anew, so kills land in that too.
    let project = Project::new(&format!(
        "secrets: {{key: {{env: KEY}}}}\nsteps:\n- matrix: {{n: {:?}}}\n  env: {{OWN: '${{{{ (secrets.key ~ n) | reverse }}}}'}}\n  run: echo line ${{{{ n }}}}\n- run: {WAIT}",
        (0..300).collect::<Vec<_>>()
    ))
    .env("KEY", "hunter22");
    let mut random = fastrand::Rng::with_seed(20);
    for _ in 0..25 {
        let mut running = project.start("p.yml -j1");
        running.wait_for("line 0");
        std::thread::sleep(Duration::from_micros(random.u64(..60_000)));
        running.signal(Signal::SIGKILL);
        let shown = running.wait().out;
        let logged = project.run("logs last").code(0).err_lacks("damaged").out;
        assert!(logged.starts_with(&shown), "{logged}\n-- was shown as\n{shown}");
        project.run("show last").code(0).err_lacks("WARN");
    }
    assert_eq!(column(&project, "status"), ["killed"; 25]);
}

#[test]
fn damage_costs_only_the_damaged_part() {
    for (damage, listed, warning) in [
        ("truncate -s 30 runs/$ID", 2, "it is damaged"),
        (": >runs/$ID", 2, "it is damaged"),
        ("rm runs/$ID; mkdir runs/$ID", 2, "A run is left out"),
        ("sed -i '1s/1/2/' runs/$ID", 2, "from a newer playbook"),
        ("sed -i '/task_end/s/ok/ko/' runs/$ID", 3, ""),
        ("sed -i '/\"plan\"/s/a/b/' runs/$ID", 3, ""),
        ("truncate -s -5 runs/$ID", 3, ""),
        ("sed -i s/said/dias/ output/$ID/*", 3, ""),
        ("mkdir index; head -c 999 /dev/urandom >index/runs", 3, ""),
    ] {
        let project = Project::new("n: 0\nsteps: [{run: 'echo said ${{ n }}'}]");
        project.shell("for n in 1 2 3; do $PLAYBOOK p.yml --set n=$n; done");
        let ids = column(&project, "id");
        project.shell(&format!("cd {HISTORY}; rm -r index; ID={}; {damage}", ids[1]));
        project.run("runs").code(0).err_has(&[warning]);
        assert_eq!(runs(&project, "").len(), listed, "{damage}");
        for command in ["show", "logs"] {
            let out =
                project.run(&format!("{command} {}", ids[1])).code(i32::from(listed == 2)).out;
            assert!(!out.contains("dias"), "{out}");
        }
        project.run(&format!("logs {}", ids[2])).code(0).out("said 1\n");
        project.run("logs last").code(0).out("said 3\n");
        assert_has(&stdout(&project, "clean --runs 0s"), &["Removed 3 runs"]);
    }
}

#[test]
fn no_flipped_byte_makes_a_reader_fail_or_show_wrong_output() {
    let project = Project::new("steps: [{run: echo a}, {run: echo b}, {run: 'echo c; false'}]");
    project.fails(4);
    let files = project.shell(&format!("ls {HISTORY}/runs/* {HISTORY}/output/*/*"));
    let mut random = fastrand::Rng::with_seed(1);
    for file in files.lines() {
        let sound = std::fs::read(project.path(file)).unwrap();
        for _ in 0..30 {
            let mut bytes = sound.clone();
            bytes[random.usize(..sound.len())] ^= 1 << random.u8(..8);
            project.write(file, bytes);
            let logged = project.run("logs last").err_lacks("hit a bug");
            assert!(matches!(logged.status, Some(0 | 2)), "{}", logged.err);
            assert!(
                logged.out.lines().all(|line| line.ends_with(['a', 'b', 'c'])),
                "{}",
                logged.out
            );
            assert!(matches!(project.run("show last").status, Some(0 | 2)));
        }
        project.write(file, sound);
    }
}

#[test]
fn an_index_gives_what_the_records_do_even_with_a_flipped_bit() {
    let project = Project::new(
        "n: 0\nsteps: [{id: a, matrix: {m: [1, é]}, run: 'echo ${{ n }} >$PLAYBOOK_OUTPUT'}]",
    );
    let mut random = fastrand::Rng::with_seed(2);
    for (n, asked) in ["runs --format json", "results a --all --format csv"].iter().enumerate() {
        project.shell(&format!("$PLAYBOOK p.yml --set n={n}; $PLAYBOOK {asked}; $PLAYBOOK p.yml"));
        let from_both = stdout(&project, asked);
        project.shell(&format!("rm -r {HISTORY}/index"));
        let from_records = stdout(&project, asked);
        assert_eq!(from_both, from_records);
        let file = project.shell(&format!("ls {HISTORY}/index/*"));
        let sound = std::fs::read(project.path(file.trim())).unwrap();
        project.run(asked).code(0).out(&from_records);
        for _ in 0..10 {
            let mut bytes = sound.clone();
            bytes[random.usize(..sound.len())] ^= 1 << random.u8(..8);
            project.write(file.trim(), bytes);
            project.run(asked).code(0).out(&from_records);
        }
    }
}

#[test]
fn runs_and_readers_at_once_lose_nothing() {
    let project = Project::new("n: 0\nsteps: [{run: 'echo ${{ n }}'}]");
    project.shell(
        "seq 40 | xargs -P8 -I@ sh -c '$PLAYBOOK -q p.yml --set n=@; $PLAYBOOK runs' 2>errors",
    );
    assert_eq!(project.read("errors"), "");
    let listed = runs(&project, "--status ok");
    assert_eq!(listed.len(), 40);
    for run in listed {
        let (_, n) = run["command"].as_str().unwrap().split_once('=').unwrap();
        project.run(&format!("logs {}", run["id"])).code(0).out(&format!("{n}\n"));
    }
}

#[test]
fn a_run_on_another_machine_counts_as_running_while_it_touches_its_record() {
    let project = Project::new(&format!("steps: [{{run: 'echo on; {WAIT}'}}]"));
    let mut running = project.start("p.yml");
    running.wait_for("on");
    running.signal(Signal::SIGKILL);
    running.wait();
    // A record that names another kernel is what a file system without shared locks shows.
    project.write(
        "move.py",
        "import re, sys, zlib\nlines = open(sys.argv[1]).read().split('\\n')\n\
         text = re.sub('\"process_space\":\"', r'\\g<0>other', lines[1][9:])\n\
         lines[1] = f'{zlib.crc32(text.encode()):08x} {text}'\nopen(sys.argv[1], 'w').write('\\n'.join(lines))",
    );
    project.shell(&format!("python3 move.py {HISTORY}/runs/*"));
    assert_eq!(column(&project, "status"), ["running"]);
    project.shell(&format!("touch -d '5 minutes ago' {HISTORY}/runs/*"));
    assert_eq!(column(&project, "status"), ["killed"]);
    project.shell(&format!("touch {HISTORY}/runs/*"));
    assert_eq!(column(&project, "status"), ["running"]);
}

#[test]
fn a_history_that_cannot_be_written_costs_one_warning() {
    let project = Project::new("steps: [{run: echo one}]").file("../state/playbook/history", "");
    let err = project.ok().out("one\n").err_has(&["not recorded for `playbook runs`"]).err;
    assert_eq!(err.matches("WARN").count(), 1, "{err}");
}

#[test]
fn a_disk_that_fills_up_leaves_the_run_and_its_status_intact() {
    need!(nix::unistd::geteuid().is_root().then_some(()).ok_or("only root can mount".to_owned()));
    let project = Project::new(&format!(
        "steps:\n- run: seq 100000\n- {{matrix: {{n: {:?}}}, run: 'true'}}",
        (0..40).collect::<Vec<_>>()
    ))
    .file(
        "full.sh",
        "mkdir disk; mount -t tmpfs -o size=128k tmpfs disk; export XDG_STATE_HOME=$PWD/disk
         $PLAYBOOK -q p.yml 2>err | tail -n1; $PLAYBOOK runs --status ok --format json | wc -l
         mount -o remount,ro disk; $PLAYBOOK logs last 2>&1 | grep -c 'history lacks'",
    );
    assert_eq!(project.shell("unshare --mount bash -eo pipefail full.sh"), "100000\n1\n1\n");
    assert_eq!(project.read("err").matches("No space left").count(), 1, "{}", project.read("err"));
}

#[test]
fn the_record_has_the_exit_code_of_a_run_that_could_not_write_a_file() {
    let project = Project::new("steps: [{run: echo hello}]");
    for flags in ["--junit /dev/full", "--report /dev/full", "--json /dev/full", ">/dev/full"] {
        let code = project.shell(&format!("$PLAYBOOK p.yml {flags} || echo $?"));
        assert!(code.ends_with("1\n") && !code.ends_with("141\n"), "{flags}: {code}");
        assert_eq!(super::runs(&project, "")[0]["exit_code"], 1, "{flags}");
        project.run("attach last").code(1);
        assert_has(&stdout(&project, "show last"), &["failed, with exit code 1"]);
    }
    project.run("p.yml --junit /dev/full --json events --report page.html").code(1);
    assert_has(&stdout(&project, "show last"), &["could not write its output or a report"]);
    for file in ["events", "page.html"] {
        assert_has(&project.read(file), &[r#""type":"run_end","status":"failed","exit_code":1"#]);
    }
    project.run("p.yml --detach --report /dev/full").code(0);
    project.run("attach last").code(1).err_has(&["/dev/full"]).errors(1);
}
