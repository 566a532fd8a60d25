//! Tasks in containers and on other machines.

use super::Team;
use crate::support::Project;
use crate::support::docker::{Image, SHELL, engine};
use crate::support::remote::RemoteMachine;

#[test]
fn a_task_in_a_container_counts_by_the_id_of_its_image() {
    need!(engine());
    let team = Team::new("");
    let images =
        ["ENV V=1", "ENV V=2"].map(|change| Image::shell_with(&Project::new(""), &[change]));
    let alias = Image { name: format!("{}-alias", images[0].name) };
    let name = &alias.name;
    let point_at =
        |index: usize| team.0.shell(&format!("docker tag {} {name}", images[index].name));
    let step = "{id: fit, run: 'echo ran; echo $V >/tmp/v', sources: data, artifacts: /tmp/v}";
    team.0.write("p.yml", format!("docker: {{image: {name}, pull: never}}\nsteps: [{step}]"));
    for (who, image, printed) in
        [("ann", 0, "ran\n"), ("bob", 0, ""), ("bob", 1, "ran\n"), ("ann", 1, "")]
    {
        point_at(image);
        team.run(who, "p.yml").out(printed);
        let value = team.shell(who, "find artifacts -name v -exec cat {} +");
        assert_eq!(value, format!("{}\n", image + 1));
    }
    team.run("ann", "p.yml").err_has(&["up to date"]);
}

#[test]
fn a_remote_task_is_restored_and_later_remote_steps_find_its_files() {
    let machine = need!(RemoteMachine::start());
    let playbook = "remote: far\nsteps:\n\
        - {run: 'echo ran $LEVEL; mkdir -p out; cp data out/a', sources: data, generates: out}\n\
        - {run: cat out/a, sources: out}";
    let team = Team::of(machine.configure(Project::new(playbook).file(".gitignore", "out")));
    team.run("ann", "p.yml").out("ran\nrows\n");
    team.run("bob", "p.yml").out("rows\n");
    machine.add_to_profile("export LEVEL=2");
    team.run("eve", "p.yml").out("ran 2\nrows\n");
}

#[test]
fn a_restore_writes_nothing_where_a_volume_policy_lets_no_container_write() {
    need!(engine());
    let team = Team::new(&format!(
        "docker: {{image: {SHELL}, pull: never, volumes: ['./out:/out:rw']}}
steps: [{{run: cp data /out/a, sources: data, generates: out/a}}]"
    ));
    team.0.shell("mkdir out");
    team.run("ann", "p.yml");
    let guard = "volume_policies: [{src: 'bundled:mount-guard', config: {deny: [bob/out]}}]";
    team.0.write("../policy.yml", guard);
    team.start("bob", "p.yml --policy ../policy.yml").wait().code(5);
    assert!(!team.0.has("../bob/out/a"));
    team.run("eve", "p.yml --policy ../policy.yml").err_has(&["restored from the cache"]);
}
