//! Tests of the built-ins that take parameters from the whole context, such as `sys_vars` and
//! `sys_exit`, and of `sys_serve` and `sys_log`.

use indoc::indoc;

use crate::support::Project;
use crate::support::docker::{SHELL, engine};

#[test]
fn sys_exit_ends_the_run_with_its_code() {
    let project =
        Project::new("steps: [{action: sys_exit}, {run: echo never}]\nfinally: [{run: echo end}]");
    project.ok().out("end\n");
    project.run("p.yml -s exit_code=7").code(7).out("end\n");
    project.run("p.yml -s exit_code=256").code(3).out("").err_has(&["0 to 255"]);
}

#[test]
fn sys_vars_overrides_later_steps_and_is_overridden_by_the_command_line() {
    let project = Project::new("include: [sub/a.yml]").file(
        "sub/a.yml",
        indoc! {r"
        a: top
        steps:
        - run: 'echo ${{ a }}; printf ''a: state\nb: $${{ a }}'' >sub/state.yml'
        - {action: sys_vars, states: {from: state.yml}}
        - {run: 'echo ${{ a }} ${{ b }}', a: step}
    "},
    );
    project.ok().out("top\nstate ${{ a }}\n");
    project.run("p.yml -s a=set").code(0).out("set\nset ${{ a }}\n");
    let project = Project::new("steps: [{action: sys_vars, states: {from: s.yml}}]");
    project.fails(4).err_has(&["s.yml"]);
    project.file("s.yml", "a: 1\na: 2").fails(4).err_has(&["s.yml:2"]);
    Project::new("steps: [{action: sys_vars}]").fails(3).err_has(&["states: {from: FILE}"]);
}

#[test]
fn sys_ctxdump_names_its_file_by_its_content() {
    let project = Project::new("lr: 1e-5\nwhere: NO\nsteps: [{action: sys_ctxdump, ctxdump: a/b}]");
    project.shell("$PLAYBOOK p.yml; $PLAYBOOK p.yml");
    let read = "import glob, uuid, yaml
for name in glob.glob('a/b/*'):
    uuid.UUID(name.removeprefix('a/b/ctxdump-').removesuffix('.yml'))
    ctx = yaml.safe_load(open(name)); print(ctx['lr'] * 2, ctx['where'])";
    project.write("read.py", read);
    assert_eq!(project.shell("/usr/bin/python3 read.py"), "2e-05 NO\n");
    assert_eq!(project.shell("$PLAYBOOK p.yml -s lr=1; ls a/b | wc -l"), "2\n");
}

#[test]
fn sys_shell_runs_its_arguments_or_a_shell_and_the_run_continues() {
    need!(engine());
    let project = Project::new(&format!(
        "v: '$(a) b'\ndocker: {SHELL}\nsteps: [{{action: sys_shell, bash: [echo, '${{{{ v }}}}', 'c  d', '|', tr, a-d, A-D]}}, {{action: sys_shell}}, {{run: echo later}}]"
    ));
    assert_eq!(
        project.shell("echo 'basename $PWD' | $PLAYBOOK p.yml"),
        "$(A) B C  D\ncurrent-ro\nlater\n"
    );
}

#[test]
fn sys_exit_in_finally_lets_the_remaining_finally_steps_run() {
    Project::new(
        "steps: [{run: 'true'}]\nfinally: [{action: sys_exit, exit_code: 7}, {run: echo last}]",
    )
    .fails(7)
    .out("last\n");
}

#[test]
fn a_sys_shell_argument_with_an_expression_keeps_its_quotes() {
    Project::new(r#"steps: [{action: sys_shell, bash: [echo, 'say "${{ "a" }}"']}]"#)
        .ok()
        .out("say \"a\"\n");
}

#[test]
fn sys_serve_serves_its_routes_only_with_the_login() {
    let port = crate::support::free_port();
    let get = format!("curl -s --noproxy '*' -w ' %{{http_code}}\\n' 127.0.0.1:{port}");
    let project = Project::new(&format!(
        "secrets: {{s: {{env: S}}}}\nsteps:\n\
         - {{action: sys_serve, background: true, port: {port}, login: 'u:p', routes: {{/a: 'é', /s: '${{{{ secrets.s }}}}'}}}}\n\
         - run: |\n    {get}/a -u u:p; {get}/s -u u:p; {get}/a; {get}/b -u u:p; {get}/a -u u:p -d x"
    ));
    let out = project.env("S", "hush-hush").ok().out;
    let answers: Vec<_> = out.lines().filter_map(|line| Some(line.split_once("] ")?.1)).collect();
    assert_eq!(answers, ["é 200", "*** 200", " 401", " 404", " 405"]);
    for (keys, words) in
        [("port: 0, routes: {}", "no port"), ("port: 1, routes: {a: b}", "starts with `/`")]
    {
        Project::new(&format!("steps: [{{action: sys_serve, {keys}}}]")).fails(3).err_has(&[words]);
    }
}

#[test]
fn sys_log_copies_the_log_to_a_file_and_can_omit_timestamps() {
    let project = Project::new(
        "secrets: {s: {env: S}}\nsteps:\n- run: echo before\n- {action: sys_log, path: logs/all, timestamps: false}\n\
         - {name: say, run: 'echo ${{ secrets.s }} é; printf \"\\033]open\\n\" >&2; sleep 0.1; echo aside >&2; exit 3'}",
    );
    let project = project.env("S", "hush-hush");
    project.run("p.yml --color always").code(4).out("before\n*** é\n");
    let copy = project.read("logs/all");
    assert!(
        copy.starts_with("INFO Step 3: say\n")
            && ["*** é\n", "\naside\n", "\nerror: step 3"].iter().all(|line| copy.contains(line))
            && !copy.contains('\x1b'),
        "{copy}"
    );
    project.under(&crate::support::plugins::policy_denying("logs")).code(5);
    let project = Project::new("steps: [{action: sys_log, path: copy}]");
    project.under("host_steps: false").code(0).err_has(&["The log is not copied"]);
    assert!(!project.path("copy").exists());
}

#[test]
fn built_ins_that_read_the_context_accept_top_level_parameters() {
    let project = Project::new(indoc! {"
        states: {from: state.yml}
        grid: [{rate: [1]}]
        bash: [echo, shell]
        ctxdump: dumps
        exit_code: 9
        steps:
        - action: sys_vars
        - action: sys_fork
        - action: sys_shell
        - action: sys_ctxdump
        - action: sys_exit
    "})
    .file("state.yml", "loaded: 5");
    project.run("p.yml -j1").code(9).out("shell\n");
    assert_eq!(project.shell("grep -he ^loaded: -e ^rate: dumps/*"), "loaded: 5\nrate: 1\n");
}
