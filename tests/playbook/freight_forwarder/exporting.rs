//! `export`, `test` and the injector, on the real engine.

use super::{FILE, Harbor, IDLE, WHERE};

impl Harbor {
    fn tags(&self) -> String {
        self.registry.home.shell(&format!(
            "ls storage/docker/registry/v2/repositories/team/{}-api/_manifests/tags 2>&- | xargs",
            self.name
        ))
    }

    /// What `script` prints in the image that was exported last.
    fn in_export(&self, script: &str) -> String {
        let image = format!("{}/team/NAME-api", self.registry.address);
        self.sh(&format!("docker run --rm --pull always {image} sh -c '{script}'"))
    }
}

#[test]
fn nothing_is_pushed_unless_it_starts_and_passes_its_test() {
    let harbor = need!(Harbor::new());
    harbor.put("Dockerfile", &format!("FROM BASE\nCMD test $MODE != crash || exit 1; {IDLE}"));
    harbor.put("tests/Dockerfile", "FROM team/NAME-api\nCMD echo testing; test $MODE = good");
    let export = |mode: &str, flags: &str| {
        harbor.define(&format!("api: {{build: ., test: tests, env: [MODE={mode}]}}"));
        harbor.does("export", &format!("--service api --use-cache -t {mode} {flags}"))
    };
    export("crash", "").code(4);
    export("bad", "--test true").code(4).out("testing\n");
    assert_eq!((harbor.tags(), harbor.fleet()), ("\n".into(), String::new()));
    export("good", "--test true --clean true").code(0).out("testing\n");
    assert_eq!((harbor.fleet(), harbor.images()), (String::new(), String::new()));
    export("crash", "--no-validation -y --no-tagging-scheme").code(0).err_has(&["untried"]);
    assert_eq!(harbor.tags(), "crash latest local-dev-good\n");
}

#[test]
fn what_a_command_does_is_exported() {
    let harbor = need!(Harbor::new());
    harbor.publish("base:1", "");
    harbor.define(
        "api: {image: 'default/team/NAME-base:1', cmd: touch /made, env_vars: [STAGE=dev]}",
    );
    harbor.does("export", "--service api").code(0);
    assert_eq!(harbor.in_export("ls /made; echo $STAGE"), "/made\ndev\n");

    harbor.put("Dockerfile", "FROM BASE\nLABEL of=NAME-built");
    harbor.define("api: {build: ., cmd: touch /made}");
    harbor.does("export", "--service api --clean true").code(0);
    assert_eq!(harbor.sh("docker images -aq --filter label=of=NAME-built"), "");
}

#[test]
fn two_images_of_a_service_are_kept() {
    let harbor = need!(Harbor::new());
    harbor.define("api: {build: .}");
    for version in 1..=3 {
        harbor.put("Dockerfile", &format!("FROM BASE\nRUN echo {version} >/version"));
        harbor
            .does(
                "export",
                &format!("--service api --no-validation -y --no-tagging-scheme -t {version}"),
            )
            .code(0);
    }
    assert_eq!(harbor.images(), "/team/api:2,/team/api:3,/team/api:latest,team/api:latest");
}

#[test]
fn a_test_runs_beside_the_running_service() {
    let harbor = need!(Harbor::new());
    harbor.publish("api:7", "RUN echo seven >/version\nCMD IDLE");
    harbor.put(
        "tests/Dockerfile",
        "FROM team/NAME-api:latest\nCMD cat /version; grep -cw db /etc/hosts",
    );
    let port = crate::support::free_port();
    harbor.define(&format!(
        "db: {{image: 'default/team/NAME-api:7'}}\napi: {{image: 'default/team/NAME-api:7', test: tests, links: [db], ports: ['127.0.0.1:{port}:80']}}"
    ));
    harbor.does("quality-control", "--service api").code(0).out("");
    let started = harbor.inspect("api")["State"]["StartedAt"].take();
    harbor.does("test", "--service api").code(0).out("seven\n1\n");
    assert_eq!(harbor.fleet(), "api-01 running,db-01 running");
    assert_eq!(harbor.inspect("api")["State"]["StartedAt"], started);
}

#[test]
fn the_injector_s_files_become_part_of_the_image() {
    let harbor = need!(Harbor::with(|project, name| {
        project
            .env("INJECTOR_IMAGE", format!("team/{name}-injector:1"))
            .env("INJECTOR_CLIENT_SECRET", "hunter2hunter2")
    }));
    harbor.put("../published/make", indoc::indoc! {r#"
        echo "$ENVIRONMENT $DATACENTER ${PROJECT:+project} $SERVICE ${#INJECTOR_CLIENT_SECRET}" >'/configs/a b'
        case $SERVICE in
        api) echo '[{"name": "my; conf", "path": "/opt/app", "config_path": "/configs/a b", "user": "root", "group": 7, "chmod": 640, "checksum": "",
          "notifications": {"warnings": [{"type": "configs", "details": "an old template"}], "errors": []}}]';;
        db) echo '[{"notifications": {"errors": [{"type": "configs", "details": "no template"}]}}]';;
        web) echo '[{"name": "x"}]';;
        esac
    "#});
    harbor.publish("injector:1", "COPY make /\nVOLUME /configs\nENTRYPOINT [\"sh\", \"/make\"]");
    harbor.put("Dockerfile", "FROM BASE\nUSER 5");
    harbor.define("api: {build: .}\ndb: {build: .}\nweb: {build: .}");
    let flags = "--configs true --no-validation -y --service";
    let printed = harbor.run(&format!("import {FILE} -- export {WHERE} {flags} api")).code(0).out;
    assert!(!printed.contains("hunter2"), "{printed}");

    harbor
        .does("export", &format!("{flags} api"))
        .code(0)
        .out("")
        .err_has(&["configs: an old template"])
        .err_lacks("hunter2");
    assert_eq!(harbor.in_export("id -u; stat -c \"%a %u:%g %n\" /opt/app/*; ls /configs 2>&- || env | grep -c INJECTOR || :"), "5\n640 0:7 /opt/app/my; conf\n0\n");
    assert_eq!(
        harbor.sh("docker run --rm -u 0 team/NAME-api cat '/opt/app/my; conf'"),
        "dev local project api 14\n"
    );
    harbor
        .does("export", &format!("{flags} db"))
        .code(4)
        .err_has(&["the injector reports: configs: no template"]);
    harbor.does("export", &format!("{flags} web")).code(4).err_has(&["missing field `path`"]);
    harbor.left_nothing();
}
