//! What every back end must do. No case knows which back end it runs on.

use indoc::{formatdoc, indoc};
use nix::sys::signal::Signal;

use super::sites::Site;
use crate::support::{count_processes, eventually, long_sleep};

const RUN: &str = "p.yml --profile site";
const SHA256_OF_ABC: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

pub fn every_kind_of_step_runs_and_hands_back_its_work(site: &Site) {
    let code = indoc! {"
        import playbook
        #[playbook(fit)]
        def fit(ctx):
            playbook.log(loss=0.25)
            print('token', ctx.token, len(ctx.token))
            return {'score': ctx.rate * 2}
    "};
    let playbook = indoc! {"
        plugins: {sum: {src: 'bundled:checksum', allow: {read: [.]}}}
        secrets: {token: {env: TOKEN}}
        steps:
        - {id: fit, action: fit, rate: 21, token: '${{ secrets.token }}'}
        - {id: sum, action: sum.sha256, path: input}
        - run: echo ${{ steps.fit.score }} ${{ steps.sum.sha256 }} >out/model; echo log >out/log; echo made
          sources: [input]
          generates: [out/model]
          artifacts: {paths: out/log, to: kept}
    "};
    let project = site.project(code, playbook).env("TOKEN", "hunter2-hunter2");
    let first = project.run(&format!("{RUN} --json ../events")).code(0).err_lacks("hunter2");
    assert!(
        first.out.starts_with("token *** 15\n") && first.out.ends_with("made\n"),
        "{}",
        first.out
    );
    assert_eq!(project.read("out/model"), format!("42 {SHA256_OF_ABC}\n"));
    assert_eq!(project.read("kept/out/log"), "log\n");
    assert!(project.read("../events").contains(r#""values":{"loss":0.25}"#));
    let second = project.run(RUN).code(0);
    assert!(!second.out.contains("made"), "the last step was not reused:\n{}", second.err);
}

pub fn output_arrives_while_the_step_runs(site: &Site) {
    let code = "import time\n#[playbook(wait)]\ndef wait(ctx):\n    print('from Python')\n    time.sleep(600)";
    let playbook =
        "steps:\n- {run: 'echo from a script; sleep 600', needs: []}\n- {action: wait, needs: []}";
    let project = site.project(code, playbook);
    let mut running = project.start(&format!("{RUN} -j2"));
    running.wait_for("from a script");
    running.wait_for("from Python");
    running.signal(Signal::SIGTERM);
    running.wait().code(143);
}

pub fn a_timeout_stops_all_processes_and_a_retry_starts_afresh(site: &Site) {
    let sleep = long_sleep();
    let playbook = formatdoc! {"
        steps:
        - run: |
            if [ -e out/tried ]; then echo second; exit; fi
            touch out/tried; echo first; setsid {sleep} & {sleep}
          timeout: 5s
          retry: 1
    "};
    site.project("", &playbook)
        .run(RUN)
        .code(0)
        .out("first\nsecond\n")
        .err_has(&["timed out after 5s"]);
    eventually("the end of the first attempt's processes", || count_processes(&sleep) == 0);
}

pub fn a_failure_keeps_its_exit_code_and_stops_the_run(site: &Site) {
    let code = "#[playbook(fail)]\ndef fail(ctx):\n    raise ValueError('no data')";
    let playbook = "steps:\n- {action: fail, on_failure: continue}\n- run: echo why >&2; exit 7\n- run: echo later";
    site.project(code, playbook).run(RUN).code(4).out("").err_has(&[
        "ValueError: no data",
        "why",
        "code 7",
    ]);
}

pub fn an_interrupt_or_a_kill_leaves_no_process(site: &Site) {
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let sleep = long_sleep();
        let project = site.project("", &format!("steps: [{{run: 'setsid {sleep} & {sleep}'}}]"));
        let running = project.start(RUN);
        eventually("both processes", || count_processes(&sleep) == 2);
        running.signal(signal);
        running.wait();
        eventually("the end of both processes", || count_processes(&sleep) == 0);
        // The next run removes what the killed one has left.
        project.write("p.yml", project.read("p.yml").replace(&sleep, "true"));
        project.run(RUN).code(0);
    }
}

pub fn a_task_runs_again_only_if_what_it_uses_has_changed(site: &Site) {
    let code = indoc! {"
        #[playbook(copy)]
        def copy(ctx):
            print('ran')
            open('out/copy', 'w').write(open('input').read() + ctx.end)
    "};
    let playbook =
        "end: '!'\nunread: 1\nsteps: [{action: copy, sources: [input], generates: [out/copy]}]";
    let project = site.project(code, playbook);
    project.run(RUN).code(0).out("ran\n");
    project.run(&format!("{RUN} --set unread=2")).code(0).out("");
    project.run(&format!("{RUN} --set end=x")).code(0).out("ran\n");
    project.write("input", "other");
    project.run(&format!("{RUN} --set end=x")).code(0).out("ran\n");
    assert_eq!(project.read("out/copy"), "otherx");
}

pub fn values_stay_text_and_large_ones_arrive_whole(site: &Site) {
    let code = "#[playbook(make)]\ndef make(ctx): return 'x' * 3000000\n#[playbook(size)]\ndef size(ctx): print(len(ctx.text))";
    let playbook = indoc! {r#"
        steps:
        - run: printf '%s\n' "$ODD"
          env: {ODD: "$(echo run) `id` $HOME 'a' \"b\" \\ , = \nnext"}
        - {id: make, action: make}
        - {action: size, text: '${{ steps.make }}'}
    "#};
    site.project(code, playbook)
        .run(RUN)
        .code(0)
        .out("$(echo run) `id` $HOME 'a' \"b\" \\ , = \nnext\n3000000\n");
}

pub fn the_policy_refuses_before_the_first_step_and_sets_a_timeout(site: &Site) {
    let project = site
        .project("", "steps: [{run: echo first; sleep 600}, {run: 'true', resources: {cpus: 1}}]");
    project.write("small.yml", "steps: {max: {cpus: 0.5}}");
    project.run(&format!("{RUN} --policy small.yml")).code(5).out("");
    project.write("short.yml", "steps: {max: {timeout: 1s}}");
    project.run(&format!("{RUN} --policy short.yml")).code(4).err_has(&["timed out after 1s"]);
}
