//! Tests of the playbook that a Freight Forwarder file and command line are translated to.

use indoc::indoc;
use serde_json::{Value, json};

use super::{FILE, ONE_DATA_CENTER, WHERE, imported, steps, with_file, with_shared_cache};
use crate::support::Project;

/// Returns the `container` of the step that deploys `api`.
#[track_caller]
fn deployed(project: &Project, flags: &str) -> Value {
    steps(&imported(project, &format!("deploy --service api {flags}")), "sys_deploy")[0]["container"].clone()
}

fn step_names(playbook: &Value) -> Vec<&str> {
    let steps = playbook["steps"].as_array().unwrap().iter();
    steps
        .filter(|step| step["action"] != "sys_rmi")
        .filter_map(|step| step["name"].as_str())
        .collect()
}

#[test]
fn each_level_of_the_file_overrides_whole_keys() {
    let project = with_file(indoc! {"
        api: {image: team/api, user: top, hostname: top, working_dir: /top, dns_search: top, env_vars: [A=top, B=top], ports: ['1:1']}
        environments:
          api: {hostname: all, working_dir: /all, dns_search: all}
          staging:
          production:
            api: {working_dir: /production, dns_search: production}
            west:
            east:
              api: {dns_search: east, ports: }
              deploy:
                api: {env_vars: [A=deploy]}
              quality_control:
                api: {user: never}
    "});
    let at = |data_center: &str| {
        let container =
            deployed(&project, &format!("--environment production --data-center {data_center}"));
        json!(
            ["impersonate", "hostname", "workdir", "dns_search", "environment", "ports"]
                .map(|key| &container[key])
        )
    };
    assert_eq!(at("east"), json!(["top", "all", "/production", ["east"], {"A": "deploy"}, null]));
    assert_eq!(
        at("west"),
        json!(["top", "all", "/production", ["production"], {"A": "top", "B": "top"}, ["1:1"]])
    );
}

#[test]
fn names_match_regardless_of_case_hyphens_and_underscores() {
    let project = with_file(indoc! {"
        Web-App: {IMAGE: team/web, Labels: {Owner: Ops}}
        environments:
          Dev:
            US-East-1:
              quality-control:
                web_app: {Env_Vars: [Mixed=Case]}
    "});
    let playbook =
        imported(&project, "quality-control --environment=DEV --data us_east_1 --serv webApp");
    let container = &playbook["steps"][0]["container"];
    assert_eq!(container["name"], "team-shop-web-app-01");
    assert_eq!(container["environment"], json!({"Mixed": "Case"}));
    assert_eq!(container["labels"]["owner"], "Ops");
}

#[test]
fn a_project_with_capitals_can_deploy_what_it_pulls() {
    let project = with_file(&format!("project: Shop\napi: {{image: a/b}}\n{ONE_DATA_CENTER}"));
    assert_eq!(deployed(&project, WHERE)["name"], "team-Shop-api-01");
}

#[test]
fn the_keys_of_a_json_file_are_converted_to_snake_case() {
    let text = "{\n\t\"team\": \"t\", \"project\": \"p\", \"repository\": \"r\",\n\t\"myApi\": {\"image\": \"a\\/b\", \"envVars\": [\"A=1\"]},\n\t\"environments\": {\"dev\": {\"local\": {}}}\n}";
    let project = with_shared_cache(Project::new("")).file("freight-forwarder.json", text);
    let out = project
        .run(&format!("import freight-forwarder.json -- deploy {WHERE} --service myApi"))
        .code(0)
        .out;
    for part in ["name: t-p-my_api-01", "image: a/b:latest", "A: \"1\""] {
        assert!(out.contains(part), "{out}");
    }
}

#[test]
fn an_image_names_its_registry_by_an_alias() {
    for (image, flags, expected) in [
        ("redis", "", "library/redis:latest"),
        ("team/api:2", "", "team/api:2"),
        ("team/api:2", "-t 3", "team/api:3"),
        ("docker_hub/library/centos:6.6", "", "library/centos:6.6"),
        ("in-house/team/api", "", "registry.example:5000/team/api:latest"),
        ("short/team/api:1", "", "depot:443/team/api:1"),
    ] {
        let registries = "{in_house: {address: 'https://registry.example:5000/'}, short: {address: 'https://depot'}}";
        let project = with_file(&format!(
            "api: {{image: '{image}', build: .}}\nregistries: {registries}\n{ONE_DATA_CENTER}"
        ));
        assert_eq!(deployed(&project, &format!("{WHERE} {flags}"))["image"], expected);
    }
}

#[test]
fn commands_ports_and_variables_are_imported_as_literal_text() {
    let project = with_file(&format!(
        "api:\n  image: a/b\n  cmd: sh -c 'echo ${{{{ 1 }}}}' \\#a\n  entrypoint: 'x #y'\n  ports: [22:22]\n  env: [A=b=c, B=old]\n  env_vars: [C=1]\n{ONE_DATA_CENTER}"
    ));
    let container = deployed(&project, &format!("{WHERE} -e B=x=y --env D="));
    assert_eq!(container["command"], json!(["sh", "-c", "echo $${{ 1 }}", "#a"]));
    assert_eq!(container["entrypoint"], json!(["x", "#y"]));
    assert_eq!(container["ports"], json!(["22:22"]));
    assert_eq!(container["environment"], json!({"A": "b=c", "B": "x=y", "D": ""}));
    let checked = project.run(&format!("check {FILE} -- deploy {WHERE} --service api"));
    checked.code(0).err_has(&[":10: `env_vars` has no effect beside `env` of line 9"]);
}

#[test]
fn a_service_uses_its_own_hosts_or_else_the_default_hosts() {
    let project = with_file(indoc! {"
        api: {image: a/b}
        web-app: {image: a/c}
        environments:
          box: &box {address: 'https://127.0.0.1:1', ssl_cert_path: /my certs, verify: false}
          dev:
            hosts:
              default: [*box]
              web_app: [{address: 'http://127.0.0.1:2'}]
            local:
              hosts:
                api: [{address: 'http://127.0.0.1:3', verify: false}, {address: 'https://127.0.0.1:4', sslCertPath: /c}]
            far:
              hosts: {export: [{address: 'http://127.0.0.1:5'}]}
          ci: {local: }
    "});
    let hosts =
        |project: &Project, flags: &str| imported(project, flags)["steps"][0]["hosts"].clone();
    let default = json!(["https://127.0.0.1:1?certs=/my+certs&verify=false"]);
    for (flags, expected) in [
        (
            "deploy --data-center local --service api",
            json!(["http://127.0.0.1:3", "https://127.0.0.1:4?certs=/c"]),
        ),
        ("deploy --data-center local --service web-app", json!(["http://127.0.0.1:2"])),
        ("deploy --data-center far --service api", default.clone()),
        ("export --data-center local --service api", default),
        ("export --data-center far --service api", json!(["http://127.0.0.1:5"])),
    ] {
        assert_eq!(hosts(&project, &format!("{flags} --environment dev")), expected, "{flags}");
    }
    let flags = "offload --environment ci --data-center local --service api";
    assert_eq!(hosts(&project, flags), Value::Null);
    let project = project.env("DOCKER_HOST", "tcp://127.0.0.1:6").env("DOCKER_CERT_PATH", "/c");
    assert_eq!(hosts(&project, flags), json!(["https://127.0.0.1:6?certs=/c"]));
}

#[test]
fn dependencies_are_looked_up_on_each_host_separately() {
    let project = with_file(indoc! {"
        db: {image: a/db}
        api: {image: a/api, links: [db]}
        jobs: {image: a/jobs, links: [db]}
        environments:
          dev:
            local:
              hosts: {default: [{address: 'http://127.0.0.1:1'}, {address: 'http://127.0.0.1:2'}]}
    "});
    let playbook = imported(&project, &format!("deploy {WHERE} --service api"));
    assert_eq!(
        step_names(&playbook),
        ["Look for db", "Provide db", "Start api", "Start jobs"].repeat(2)
    );
    let deploys = steps(&playbook, "sys_deploy");
    let (look, jobs) = (deploys[4], deploys[7]);
    assert_eq!([&look["hosts"], &jobs["hosts"]], [&json!(["http://127.0.0.1:2"]); 2]);
    assert_eq!(jobs["when"], format!("not steps.{}.containers", look["id"].as_str().unwrap()));
}

#[test]
fn an_exported_service_uses_its_export_keys_and_other_services_their_deploy_keys() {
    let project = with_file(indoc! {"
        api: {build: docker/api, links: [db], test: tests/Dockerfile}
        db: {build: db}
        web: {build: web, links: [api]}
        registries: {own: {address: 'https://own.example'}}
        environments:
          dev:
            local:
              deploy: {db: {image: team/db:9}, api: {image: never/this}}
              export: {tags: [weekly], api: {export_to: own}, db: {image: never/that}}
    "})
    .file("docker/api", "FROM scratch");
    let export = |flags: &str| imported(&project, &format!("export {WHERE} --service api {flags}"));
    let playbook = export("--test true");
    assert_eq!(
        step_names(&playbook),
        [
            "Remove web, api, db",
            "Provide db",
            "Build api",
            "Start api",
            "Build the test of api",
            "Test api",
            "Push api to own.example"
        ]
    );
    assert_eq!(playbook["steps"][1]["container"]["image"], "team/db:9");
    let build = |playbook: &Value, index: usize| {
        json!(
            ["context", "dockerfile", "no_cache"]
                .map(|key| &steps(playbook, "sys_build")[index][key])
        )
    };
    assert_eq!(build(&playbook, 0), json!([".", "./docker/api", true]));
    assert_eq!(build(&playbook, 1), json!([".", "./tests/Dockerfile", true]));
    assert_eq!(build(&export("--use-cache"), 0)[2], false);
    assert_eq!(
        step_names(&export("--no-validation -y --test")),
        ["Build api", "Push api to own.example"]
    );
    assert!(!step_names(&export("--test false")).contains(&"Test api"));
    for (flags, tags) in [
        ("", "local-dev-weekly latest"),
        ("-t a --tag b", "local-dev-a local-dev-b latest"),
        ("-t latest -t a --no-tagging-scheme", "latest a"),
    ] {
        let expected: Value =
            tags.split(' ').map(|tag| format!("own.example/team/shop-api:{tag}")).collect();
        assert_eq!(steps(&export(flags), "sys_push")[0]["to"], expected);
    }
}

#[test]
fn paths_start_from_the_folder_of_the_file() {
    let project = with_file(&format!("api: {{build: ./}}\n{ONE_DATA_CENTER}"));
    project.write("sub/other-name.yml", project.read(FILE).replace("team: team", "team: my-team"));
    let out = project
        .run(&format!("import sub/other-name.yml -- export {WHERE} --service api"))
        .code(0)
        .out;
    for part in ["context: ./sub\n", "image: my-team/shop-api\n", "- my/team-shop-api:latest\n"] {
        assert!(out.contains(part), "{out}");
    }
}

#[test]
fn dependents_start_once_and_after_all_their_dependencies() {
    let project = with_file(&format!(
        "proxy: {{image: a/p, links: [web, api]}}\nweb: {{image: a/w, volumes_from: api}}\napi: {{image: a/a, links: ['db:db']}}\n\
         db: {{build: .}}\nother: {{image: a/o, volumes_from: [api-data]}}\n{ONE_DATA_CENTER}"
    ));
    let flags = format!("deploy {WHERE} --service api");
    assert_eq!(step_names(&imported(&project, &flags)), ["Start api, web, proxy"]);
    project
        .run(&format!("check {FILE} -- {flags}"))
        .code(0)
        .err_has(&[":6: with an alias, `db` means a container"]);
}

#[test]
fn playbook_called_as_freight_forwarder_finds_the_file_by_itself() {
    let project = with_shared_cache(Project::new(""));
    let tool = |words: &str| {
        project.shell(&format!("ln -sf $PLAYBOOK ../freight-forwarder; ../freight-forwarder {words} 2>&1 || echo exit $?"))
    };
    assert!(tool("info").starts_with("Freight Forwarder: 1.0.3\n"));
    assert_eq!(tool("-v"), tool("info"));
    assert!(tool("").starts_with("Usage: freight-forwarder"));
    assert_eq!(tool("export -h"), tool(""));
    let offload = format!("offload {WHERE} --service api");
    assert!(tool(&offload).contains("this folder has no freight-forwarder.yml"));
    project.write("freight-forwarder.yaml", "team: t\n");
    let answer = tool(&offload);
    assert!(
        answer.contains("freight-forwarder.yaml:1: `project` is missing")
            && answer.ends_with("exit 1\n"),
        "{answer}"
    );
}
