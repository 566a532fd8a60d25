//! The forms of an image, and its conversion: once, under a lock, and before a job is queued.

use indoc::{formatdoc, indoc};
use nix::sys::signal::Signal;

use crate::support::apptainer::{Apptainer, NOBODY};
use crate::support::docker::{Image, SHELL};
use crate::support::registry::Registry;
use crate::support::remote::SlurmCluster;
use crate::support::{Project, eventually, is_alive};

const STORE: &str = "../cache/playbook/apptainer-1/images";

/// Puts a wrapper before the real program. For each build, it adds its process id and the id of its
/// Slurm job to `../builds`, and waits while `../hold` exists.
fn watching_builds(apptainer: &Apptainer, project: Project) -> Project {
    let script = formatdoc! {r#"
        #!/bin/sh
        case " $* " in *" build "*)
          echo $$ $(grep -c job_ /proc/self/cgroup) >>{0}/builds
          while [ -e {0}/hold ]; do sleep 0.05; done
        esac
        exec {1} "$@"
    "#, project.path("..").display(), apptainer.path("program/bin/apptainer")};
    project.executable("bin/apptainer", &script)
}

fn builds(project: &Project) -> usize {
    project.read("../builds").lines().count()
}

/// Pushes the shell image, with a file `/version` that holds `version`, under each of `tags`.
fn publish(registry: &Registry, version: &str, tags: &[&str]) {
    let builder = Project::new("").logged_in(&registry.address).file("root/version", version);
    let image = Image::shell_with(&builder, &[]);
    for tag in tags {
        let name = format!("{}/app:{tag}", registry.address);
        builder.shell(&format!(
            "docker tag {} {name}; docker push -q {name}; docker rmi {name}",
            image.name
        ));
    }
}

#[test]
fn root_and_an_ordinary_user_run_every_form_of_image() {
    let apptainer = need!(Apptainer::get());
    let playbook = indoc! {"
        plugins: {sum: {src: 'bundled:checksum', allow: {read: [.]}}}
        steps:
        - {run: echo sandbox, docker: SANDBOX}
        - {run: echo sif, docker: shell.sif}
        - {run: echo archive, docker: 'docker-archive:a:b c.tar'}
        - {action: sum.sha256, path: p.yml, docker: scratch}
    "};
    for is_root in [true, false] {
        let project = apptainer.project(playbook);
        project.shell(&format!(
            "cp {} .; cp {} 'a:b c.tar'",
            apptainer.path("shell.sif"),
            apptainer.path("shell.tar")
        ));
        let project = if is_root { project } else { project.as_user(NOBODY) };
        assert!(project.ok().err_has(&["Converting"]).out.starts_with("sandbox\nsif\narchive\n"));
        project.ok().err_lacks("Converting");
    }
}

#[test]
fn a_sif_file_is_mounted_unless_the_helper_for_that_is_known_to_hang() {
    let apptainer = need!(Apptainer::get());
    if !nix::unistd::geteuid().is_root() {
        return crate::support::skip("only root is sure to be able to mount a SIF file");
    }
    let playbook = format!(
        "steps: [{{run: echo ran, docker: {}}}, {{run: echo ran, docker: 'docker-archive:{}'}}]",
        apptainer.path("shell.sif"),
        apptainer.path("shell.tar")
    );
    let made = format!("ls {STORE}/* | grep -x 'image.sif\\|sandbox'");
    let project = apptainer.mounting_project(&playbook);
    project.ok().out("ran\nran\n");
    assert_eq!(project.shell(&made), "image.sif\n");
    // The same cache now serves a machine that has only conda's helper.
    project.shell("rm bin/squashfuse_ll");
    project.ok().out("ran\nran\n");
    assert_eq!(project.shell(&format!("{made} | sort")), "image.sif\nsandbox\nsandbox\n");
}

#[test]
fn a_converted_image_keeps_its_variables_command_and_entrypoint_exactly() {
    let apptainer = need!(Apptainer::get());
    let playbook = indoc! {r#"
        steps:
        - {run: 'printf "%s\n" "$A" "$B" "$LD_PRELOAD" "$ENTERED"; cat ~/kept', docker: 'docker-archive:a.tar'}
        - {action: sys_command, docker: 'docker-archive:a.tar'}
        - {run: echo $ENTERED; pwd, docker: {image: 'docker-archive:a.tar', entrypoint: image, workspace: none}}
    "#};
    let project = apptainer.project(playbook).file("root/opt/home/kept", "kept\n");
    let changes = [
        r#"ENV A='$(echo run) `id` \n' B="it's \"so\"" LD_PRELOAD=/none.so HOME=/opt/home"#,
        r#"ENTRYPOINT ["/bin/env", "ENTERED=yes"]"#,
        r#"CMD ["echo", "$A", "a  b"]"#,
        "WORKDIR /opt",
    ];
    let image = Image::shell_with(&project, &changes);
    project.shell(&format!("docker save {} >a.tar", image.name));
    project.ok().out("$(echo run) `id` \\n\nit's \"so\"\n/none.so\n\nkept\n$A a  b\nyes\n/opt\n");
}

#[test]
fn a_path_that_is_no_image_is_an_error_that_says_so() {
    let apptainer = need!(Apptainer::get());
    let project =
        apptainer.project("").file("recipe.sif", "Bootstrap: scratch\n").file("folder/f", "");
    project.shell(&format!(
        "gzip -1 <{0} >a.tar.gz; head -c 20000 {1} >cut.sif",
        apptainer.path("shell.tar"),
        apptainer.path("shell.sif")
    ));
    let project = project.as_user(NOBODY);
    for (image, code, why) in [
        ("absent.sif", 3, "cannot read the image"),
        ("recipe.sif", 3, "is not a SIF file or a sandbox folder"),
        ("./folder", 3, "is not a SIF file or a sandbox folder"),
        ("docker-archive:a.tar.gz", 3, "if it is compressed"),
        ("docker-archive:", 3, "names no file"),
        ("library://a/b.sif", 3, "cannot pull"),
        ("cut.sif", 1, "FATAL"),
    ] {
        project.write("p.yml", format!("steps: [{{run: echo ran, docker: '{image}'}}]"));
        project.fails(code).out("").err_has(&[why]);
    }
}

#[test]
fn runs_at_once_convert_an_image_once_and_a_killed_one_leaves_nothing_in_use() {
    let apptainer = need!(Apptainer::get());
    let image = apptainer.path("shell.tar");
    let playbook = format!(
        "steps: [{{run: echo ran, docker: 'docker-archive:{image}', matrix: {{n: [1, 2]}}}}]"
    );
    let project = watching_builds(&apptainer, apptainer.project(&playbook)).file("../hold", "");
    let project = project.file("second.yml", &playbook).file("third.yml", &playbook);
    let killed = project.start("p.yml -j2");
    eventually("the first build", || builds(&project) == 1);
    let others = ["second.yml", "third.yml"].map(|name| project.start(&format!("{name} -j2")));
    for other in &others {
        eventually("word of the wait", || {
            other.so_far().err.contains("Waiting for another task to prepare")
        });
    }
    killed.signal(Signal::SIGKILL);
    let first = project.read("../builds");
    eventually("the end of the first build", || !is_alive(first.split(' ').next().unwrap()));
    eventually("the second build", || builds(&project) == 2);
    project.shell("rm ../hold");
    for other in others {
        assert_eq!(other.wait().code(0).out.lines().count(), 2);
    }
    assert_eq!(builds(&project), 2);
    assert_eq!(project.shell(&format!("ls -A {STORE}/* | wc -l")), "3\n");
}

#[test]
fn an_image_of_a_registry_is_converted_once_for_each_digest() {
    let apptainer = need!(Apptainer::get());
    let mut registry = need!(Registry::start());
    let step = |keys: &str| {
        format!(
            "steps: [{{run: cat /version, sources: [input], generates: [], docker: {{image: {}/app:{keys}}}}}]",
            registry.address
        )
    };
    let [plain, alias, always, never, absent] =
        ["1", "alias", "1, pull: always", "1, pull: never", "absent"].map(step);
    let project = watching_builds(&apptainer, apptainer.project(&never))
        .logged_in(&registry.address)
        .file("input", "");
    let run = |playbook: &str| {
        project.write("p.yml", playbook);
        project.run("p.yml")
    };
    publish(&registry, "first\n", &["1", "alias"]);
    run(&never).code(1).err_has(&["`pull` is `never`"]);
    run(&absent).code(1).err_has(&["cannot pull", "404"]);
    run(&plain).code(0).out("first\n").err_has(&["Pulling", "Converting"]);
    run(&alias).code(0).out("first\n").err_lacks("Pulling");
    assert_eq!(builds(&project), 1);

    publish(&registry, "second\n", &["1"]);
    project.write("input", "new");
    run(&plain).code(0).out("first\n");
    run(&always).code(0).out("second\n").err_has(&["has changed"]);
    run(&always).code(0).out("");
    registry.stop();
    project.write("input", "changed");
    run(&plain).code(0).out("second\n");
    assert_eq!(builds(&project), 2);

    project.shell(&format!("touch -d '40 days ago' {STORE}/*/lock"));
    assert_eq!(Apptainer::clean(&project, ""), "Removed 2 unused images of Apptainer\n");
    run(&never).code(1).err_has(&["`pull` is `never`"]);
}

#[test]
fn a_pin_holds_when_its_tag_moves_and_also_offline() {
    let apptainer = need!(Apptainer::get());
    let mut registry = need!(Registry::start());
    let image = format!("{}/app:1", registry.address);
    let project = apptainer.project(&format!("steps: [{{run: cat /version, docker: '{image}'}}]"));
    let project = project.logged_in(&registry.address);
    project.write("by-tag.yml", format!("docker: {{images: ['{image}']}}"));
    publish(&registry, "first\n", &["1"]);
    project.run("p.yml --locked").code(3).err_has(&["is not pinned"]);
    project.run("lock p.yml").code(0);
    project.run("p.yml --offline").code(1).err_has(&["--offline is given"]);
    project.run("p.yml --locked --policy by-tag.yml").code(0).out("first\n");

    publish(&registry, "second\n", &["1"]);
    project.shell("rm -r ../cache/playbook/apptainer-1");
    project.run("p.yml --locked").code(0).out("first\n");
    project.run("p.yml --policy by-tag.yml").code(5).out("").err_has(&["only by its tag"]);
    registry.stop();
    project.run("p.yml --locked --offline").code(0).out("first\n");
}

#[test]
fn what_cannot_be_pinned_for_apptainer_is_an_error_before_the_first_step() {
    let apptainer = need!(Apptainer::get());
    let project = apptainer.project("steps: [{run: echo first}, {run: 'true', docker: SANDBOX}]");
    project.run("lock p.yml").code(0).err_has(&["this image is a path"]);
    project.run("p.yml --locked").code(3).out("").err_has(&["is a path, which has no pin"]);
    project.run("p.yml --offline").code(0);

    let docker = format!("{{image: {SHELL}, pull: never}}");
    project
        .write("p.yml", format!("steps: [{{run: echo first}}, {{run: 'true', docker: {docker}}}]"));
    project.run("lock p.yml").code(0);
    project.fails(3).out("").err_has(&["is pinned as an image of a Docker engine"]);
}

#[test]
fn a_layer_that_does_not_have_its_digest_is_refused() {
    let apptainer = need!(Apptainer::get());
    let registry = need!(Registry::start());
    let project = apptainer
        .project(&format!("steps: [{{run: echo ran, docker: '{}/app:1'}}]", registry.address));
    let project = project.logged_in(&registry.address);
    publish(&registry, "first", &["1"]);
    registry.home.shell(
        "printf damage | dd of=$(find storage -name data -size +100k) bs=1 seek=999 conv=notrunc",
    );
    project.fails(5).out("").err_has(&["does not have its digest"]);
}

#[test]
fn a_changed_sandbox_or_sif_file_makes_its_step_run_again() {
    let apptainer = need!(Apptainer::get());
    let playbook = indoc! {"
        steps:
        - {run: echo sandbox, docker: ../sandbox, sources: [input], generates: []}
        - {run: echo sif, docker: ../a.sif, sources: [input], generates: []}
    "};
    let project = apptainer.project(playbook).file("input", "");
    project.shell(&format!(
        "cp -a {} ../sandbox; cp {} ../a.sif",
        apptainer.path("shell"),
        apptainer.path("shell.sif")
    ));
    project.ok().out("sandbox\nsif\n");
    project.shell("touch ../a.sif");
    project.ok().out("");
    project.shell("echo >>../sandbox/etc/passwd");
    project.ok().out("sandbox\n");
    project.shell("echo >>../a.sif");
    project.ok().out("sif\n");
}

#[test]
fn an_image_is_ready_before_its_slurm_job_is_queued() {
    let apptainer = need!(Apptainer::get());
    let cluster = need!(SlurmCluster::start(None));
    let mut registry = need!(Registry::start());
    let address = registry.address.clone();
    publish(&registry, "first\n", &["1"]);
    publish(&registry, "second\n", &["2"]);
    let playbook = |tag, slurm: &str| {
        format!(
            "steps: [{{run: cat /version, sources: [input], generates: [], slurm: {slurm}, docker: {{image: '{address}/app:{tag}', pull: always}}}}]"
        )
    };
    let project = watching_builds(&apptainer, apptainer.project(&playbook(1, "true")));
    let project = cluster.configure(project).logged_in(&address).file("input", "");
    project.ok().out("first\n");
    assert!(project.read("../builds").ends_with(" 0\n") && builds(&project) == 1);
    // The check for reuse needs no job.
    project.ok().out("");
    assert_eq!(cluster.jobs("all").len(), 1);

    // Here only the node has the program, and it cannot reach the registry.
    let setup =
        format!("{{setup: 'PATH={}:$PATH', options: [--hold]}}", apptainer.path("program/bin"));
    project.write("p.yml", playbook(2, &setup));
    project.shell("rm bin/apptainer");
    let project = project.env("PATH", std::env::var("PATH").unwrap());
    let running = project.start("p.yml");
    eventually("a queued job", || cluster.jobs("pending").len() == 1);
    registry.stop();
    cluster.shell(&format!("scontrol release {}", cluster.jobs("pending")[0]));
    running.wait().code(0).out("second\n");
}
