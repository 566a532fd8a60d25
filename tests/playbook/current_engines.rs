//! Tests of the differences between kinds and versions of engines. A proxy imitates the versions
//! that are not installed.

use crate::support::docker::{SHELL, engine};
use crate::support::docker_project::DockerProject;
use crate::support::engines::OtherEngine;
use crate::support::registry::Registry;
use crate::support::{Project, free_port};

fn claim_version(project: &Project, version: &str) {
    project.write("../proxy/version.json", format!(r#"{{"ApiVersion": "{version}"}}"#));
}

#[test]
fn unknown_states_and_missing_fields_in_engine_responses_are_tolerated() {
    let steps =
        format!("steps: [{{action: sys_run, container: {{image: {SHELL}, command: echo ran}}}}]");
    let project = need!(Project::new(&steps).recorded());
    project.write(
        "../proxy/get.sed",
        r#"s/"(exited|created|running)"/"stopped"/g; s/"RootFS":\{[^}]*\}/"RootFS":{}/"#,
    );
    project.ok().out("ran\n");
    project.write("p.yml", format!("steps: [{{action: sys_deploy, service: s{}, container: {{image: {SHELL}, command: 'false'}}}}]", free_port()));
    project.fails(4).err_has(&["stopped"]).err_lacks("JSON");
    project.left_nothing();
}

#[test]
fn a_build_uses_grpc_if_the_engine_has_it_and_the_session_endpoint_otherwise() {
    let build = r#"steps: [{action: sys_build, inline: "FROM scratch\nCOPY large /", extract: {/large: got}}]"#;
    let project = need!(Project::new(build).recorded());
    claim_version(&project, "1.53");
    for has_grpc in [false, true] {
        project.shell("head -c 3000000 /dev/urandom >large; : >../proxy/requests");
        project.shell(if has_grpc { "touch ../proxy/grpc" } else { ":" });
        project.ok();
        project.shell("cmp large got");
        assert_eq!(project.read("../proxy/requests").contains(r#""/session""#), !has_grpc);
    }
}

#[test]
fn playbook_sets_the_variables_of_a_link_on_an_engine_that_does_not() {
    let name = format!("linked-{}", free_port());
    let steps =
        format!("steps: [{{run: 'true', docker: {{image: {SHELL}, links: ['{name}:my-db']}}}}]");
    let project = need!(Project::new(&steps).recorded());
    claim_version(&project, "1.52");
    let address = project.shell(&format!(
        "docker run --pull never -d --rm --name {name} --expose 5432 {SHELL} sleep 600 >/dev/null
        docker inspect -f '{{{{.NetworkSettings.IPAddress}}}}' {name}"
    ));
    let ran = project.run("p.yml");
    project.shell(&format!("docker rm -f {name}"));
    ran.code(0);
    let variables = project.last_creation()["Env"].to_string();
    assert!(
        variables.contains(&format!("MY_DB_PORT_5432_TCP_ADDR={}", address.trim())),
        "{variables}"
    );
}

#[test]
fn a_deploy_that_the_host_could_not_reach_is_refused() {
    let deploy = |keys: &str| {
        format!(
            "steps: [{{action: sys_deploy, service: web, container: {{image: {SHELL}, stop_timeout: 0s, command: httpd -fp 8080, {keys}}}, ready: {{port: 8080}}, settle: 0s}}]"
        )
    };
    let other = need!(OtherEngine::start("rootless", &[]));
    let project = Project::new(&deploy("")).as_stranger().env("DOCKER_HOST", other.address());
    project
        .fails(4)
        .err_has(&["could not reach web", "ports: ['8080:8080']"])
        .err_lacks("Deployed");
    assert_eq!(other.leftovers(), "");
    project.write("p.yml", deploy("network: host"));
    project.ok();
    project.write("p.yml", format!("steps: [{{run: wget -q localhost:1, docker: {SHELL}}}]"));
    project.fails(4).err_has(&["`localhost` is not this machine"]);
}

#[test]
fn a_saved_image_is_imported_in_any_compression() {
    let project = need!(DockerProject::new());
    project.sh("docker save BASE | xz -0 >saved.xz; id=$(docker create BASE x); docker export $id | xz -0 >files.xz; docker rm $id");
    for file in ["saved.xz", "files.xz"] {
        project.steps(&format!("- {{action: sys_build, image: NAME, import: {file}}}\n- {{run: echo ran, docker: NAME}}")).ok().out("ran\n");
    }
}

#[test]
fn steps_and_services_get_the_proxies_of_dockers_configuration() {
    need!(engine());
    let service = format!(
        "{{image: {SHELL}, command: 'echo $no_proxy >/tmp/index.html; httpd -fh /tmp', ready: {{port: 80}}}}"
    );
    let project = Project::new(&format!(
        "steps:
- {{run: 'echo $HTTPS_PROXY $https_proxy; wget -qO- web', docker: {{image: {SHELL}, services: {{web: {service}}}}}}}
- {{run: echo $HTTPS_PROXY $https_proxy, docker: {{image: {SHELL}, environment: {{HTTPS_PROXY: own}}}}}}"
    ))
    .file("docker/config.json", r#"{"proxies": {"default": {"httpsProxy": "http://p:1", "noProxy": "web"}}}"#);
    project.env("DOCKER_CONFIG", "docker").ok().out("http://p:1 http://p:1\nweb\nown\n");
}

#[test]
fn a_login_in_docker_auth_config_overrides_the_configuration_file() {
    let registry = need!(Registry::start());
    let login = |password| crate::support::registry::stored_login(&registry.address, password);
    let project = need!(DockerProject::new()).with(|project| {
        project.file("docker/config.json", login("wrong")).env("DOCKER_CONFIG", "docker")
    });
    let push = format!("action: sys_push, image: BASE, to: '{}/NAME'", registry.address);
    project.step(&push, 4).err_has(&["docker login"]).err_lacks("tried again");
    let project = project.with(|project| {
        project.env("DOCKER_AUTH_CONFIG", login(crate::support::registry::PASSWORD))
    });
    project.step(&push, 0);
}

#[test]
fn a_pull_rate_limit_is_named_in_the_error() {
    let project =
        need!(Project::new("steps: [{run: 'true', docker: 127.0.0.1:1/absent}]").recorded());
    let said = "toomanyrequests: You have reached your pull rate limit";
    project.write(
        "../proxy/pull.txt",
        format!(r#"{{"error": "{said}", "errorDetail": {{"message": "{said}"}}}}"#) + "\n",
    );
    project.fails(1).err_has(&["limits pulls"]).err_lacks("can be reached");
}

#[test]
fn an_engine_address_without_a_port_uses_dockers_default_port() {
    need!(engine());
    need!(
        nix::unistd::geteuid()
            .is_root()
            .then_some(())
            .ok_or("only root can make a network".to_owned())
    );
    let project = Project::new(&format!(
        "steps: [{{run: 'true', docker: {{image: {SHELL}, host: 'tcp://127.0.0.1'}}}}]"
    ));
    project.write(
        "try.py",
        "import socket, subprocess, os
server = socket.create_server(('127.0.0.1', 2375))
server.settimeout(60)
run = subprocess.Popen([os.environ['PLAYBOOK'], 'p.yml'])
print(server.accept()[0].recv(4).decode())
run.kill()",
    );
    assert_eq!(project.shell("unshare --net sh -c 'ip link set lo up; python3 try.py'"), "GET \n");
}

#[test]
fn another_platform_of_a_pulled_image_can_be_used() {
    let registry = need!(Registry::start());
    let project = need!(DockerProject::new()).with(|project| project.logged_in(&registry.address));
    let to = format!("{}/NAME:both", registry.address);
    project.steps(&format!(
        r#"- id: each
  matrix: {{arch: [amd64, "386"]}}
  action: sys_build
  image: NAME:${{{{ arch }}}}
  platform: linux/${{{{ arch }}}}
  inline: "FROM --platform=linux/amd64 BASE AS files\nFROM scratch\nCOPY --from=files / /\nENV ARCH=${{{{ arch }}}}"
- {{action: sys_push, image: "${{{{ steps.each | map(attribute='result.image') }}}}", to: '{to}'}}"#
    ))
    .ok();
    for arch in ["amd64", "386"] {
        let run = format!(
            "action: sys_run, container: {{image: '{to}', platform: linux/{arch}, command: echo $ARCH}}"
        );
        project.step(&run, 0).out(&format!("{arch}\n"));
    }
}
