//! Tests of Freight Forwarder's `export`, `test` and injector, on a real engine.

use super::{FILE, IDLE, ProjectWithRegistry, WHERE};

impl ProjectWithRegistry {
    fn tags(&self) -> String {
        self.registry.home.shell(&format!(
            "ls storage/docker/registry/v2/repositories/team/{}-api/_manifests/tags 2>&- | xargs",
            self.name
        ))
    }

    /// Runs `script` in the image that was exported last, and returns its stdout.
    fn in_export(&self, script: &str) -> String {
        let image = format!("{}/team/NAME-api", self.registry.address);
        self.sh(&format!("docker run --rm --pull always {image} sh -c '{script}'"))
    }
}

#[test]
fn export_pushes_an_image_only_if_it_starts_and_passes_its_test() {
    let project = need!(ProjectWithRegistry::new());
    project.put("Dockerfile", &format!("FROM BASE\nCMD test $MODE != crash || exit 1; {IDLE}"));
    project.put("tests/Dockerfile", "FROM team/NAME-api\nCMD echo testing; test $MODE = good");
    let export = |mode: &str, flags: &str| {
        project.define(&format!("api: {{build: ., test: tests, env: [MODE={mode}]}}"));
        project.run_command("export", &format!("--service api --use-cache -t {mode} {flags}"))
    };
    export("crash", "").code(4);
    export("bad", "--test true").code(4).out("testing\n");
    assert_eq!((project.tags(), project.container_states()), ("\n".into(), String::new()));
    export("good", "--test true --clean true").code(0).out("testing\n");
    assert_eq!((project.container_states(), project.images()), (String::new(), String::new()));
    export("crash", "--no-validation -y --no-tagging-scheme").code(0).err_has(&["untried"]);
    assert_eq!(project.tags(), "crash latest local-dev-good\n");
}

#[test]
fn export_includes_the_changes_that_a_services_command_makes() {
    let project = need!(ProjectWithRegistry::new());
    project.publish("base:1", "");
    project.define(
        "api: {image: 'default/team/NAME-base:1', cmd: touch /made, env_vars: [STAGE=dev]}",
    );
    project.run_command("export", "--service api").code(0);
    assert_eq!(project.in_export("ls /made; echo $STAGE"), "/made\ndev\n");

    project.put("Dockerfile", "FROM BASE\nLABEL of=NAME-built");
    project.define("api: {build: ., cmd: touch /made}");
    project.run_command("export", "--service api --clean true").code(0);
    assert_eq!(project.sh("docker images -aq --filter label=of=NAME-built"), "");
}

#[test]
fn export_keeps_the_two_newest_images_of_a_service() {
    let project = need!(ProjectWithRegistry::new());
    project.define("api: {build: .}");
    for version in 1..=3 {
        project.put("Dockerfile", &format!("FROM BASE\nRUN echo {version} >/version"));
        project
            .run_command(
                "export",
                &format!("--service api --no-validation -y --no-tagging-scheme -t {version}"),
            )
            .code(0);
    }
    assert_eq!(project.images(), "/team/api:2,/team/api:3,/team/api:latest,team/api:latest");
}

#[test]
fn the_test_command_runs_beside_the_running_service() {
    let project = need!(ProjectWithRegistry::new());
    project.publish("api:7", "RUN echo seven >/version\nCMD IDLE");
    project.put(
        "tests/Dockerfile",
        "FROM team/NAME-api:latest\nCMD cat /version; grep -cw db /etc/hosts",
    );
    let port = crate::support::free_port();
    project.define(&format!(
        "db: {{image: 'default/team/NAME-api:7'}}\napi: {{image: 'default/team/NAME-api:7', test: tests, links: [db], ports: ['127.0.0.1:{port}:80']}}"
    ));
    project.run_command("quality-control", "--service api").code(0).out("");
    let started = project.inspect("api")["State"]["StartedAt"].take();
    project.run_command("test", "--service api").code(0).out("seven\n1\n");
    assert_eq!(project.container_states(), "api-01 running,db-01 running");
    assert_eq!(project.inspect("api")["State"]["StartedAt"], started);
}

#[test]
fn the_injectors_files_become_part_of_the_image() {
    let project = need!(ProjectWithRegistry::with(|project, name| {
        project
            .env("INJECTOR_IMAGE", format!("team/{name}-injector:1"))
            .env("INJECTOR_CLIENT_SECRET", "hunter2hunter2")
    }));
    project.put("../published/make", indoc::indoc! {r#"
        echo "$ENVIRONMENT $DATACENTER ${PROJECT:+project} $SERVICE ${#INJECTOR_CLIENT_SECRET}" >'/configs/a b'
        case $SERVICE in
        api) echo '[{"name": "my; conf", "path": "/opt/app", "config_path": "/configs/a b", "user": "root", "group": 7, "chmod": 640, "checksum": "",
          "notifications": {"warnings": [{"type": "configs", "details": "an old template"}], "errors": []}}]';;
        db) echo '[{"notifications": {"errors": [{"type": "configs", "details": "no template"}]}}]';;
        web) echo '[{"name": "x"}]';;
        esac
    "#});
    project.publish("injector:1", "COPY make /\nVOLUME /configs\nENTRYPOINT [\"sh\", \"/make\"]");
    project.put("Dockerfile", "FROM BASE\nUSER 5");
    project.define("api: {build: .}\ndb: {build: .}\nweb: {build: .}");
    let flags = "--configs true --no-validation -y --service";
    let printed = project.run(&format!("import {FILE} -- export {WHERE} {flags} api")).code(0).out;
    assert!(!printed.contains("hunter2"), "{printed}");

    project
        .run_command("export", &format!("{flags} api"))
        .code(0)
        .out("")
        .err_has(&["configs: an old template"])
        .err_lacks("hunter2");
    assert_eq!(project.in_export("id -u; stat -c \"%a %u:%g %n\" /opt/app/*; ls /configs 2>&- || env | grep -c INJECTOR || :"), "5\n640 0:7 /opt/app/my; conf\n0\n");
    assert_eq!(
        project.sh("docker run --rm -u 0 team/NAME-api cat '/opt/app/my; conf'"),
        "dev local project api 14\n"
    );
    project
        .run_command("export", &format!("{flags} db"))
        .code(4)
        .err_has(&["the injector reports: configs: no template"]);
    project
        .run_command("export", &format!("{flags} web"))
        .code(4)
        .err_has(&["missing field `path`"]);
    project.left_nothing();
}
