//! Tests of Freight Forwarder's `deploy`, `quality-control` and `offload`, on a real engine.

use indoc::indoc;
use serde_json::json;

use super::{FILE, IDLE, ProjectWithRegistry, WHERE};
use crate::support::{free_port, repository};

#[test]
fn the_freight_forwarder_example_is_tested_exported_deployed_and_offloaded() {
    let project = need!(ProjectWithRegistry::new());
    let (port, registry) = (free_port(), &project.registry.address);
    project.sh(&format!(
        "cp -r '{}'/. .; sed -i 's,busybox,BASE,; s,example/shop,team/NAME,; s,team: example,team: team,; s,project: shop,project: NAME,
         s,127.0.0.1:5000,{registry},; s,:8080:,:{port}:,' {FILE} $(find -name Dockerfile)",
        repository("examples/freight-forwarder").display()
    ));
    let run_command = |words: &str| {
        project
            .run(&format!(
                "{FILE} -- {words} --environment development --data-center local --settle 1"
            ))
            .code(0)
    };
    let page =
        || project.sh(&format!("busybox wget -Y off -qO- http://127.0.0.1:{port}/cgi-bin/stage"));
    assert!(
        run_command("quality-control --service api --test true")
            .out
            .contains("the API has its stage\n")
    );
    assert_eq!(page(), "The API is development\n");
    for service in ["api", "pages", "web"] {
        run_command(&format!("export --service {service} --tag 1 --use-cache"));
    }
    assert_eq!(project.container_states(), "");
    run_command("deploy --service api");
    assert_eq!(page(), "The API is deployed\n");
    assert_eq!(project.container_states(), "api-01 running,pages-01 exited,web-01 running");
    run_command("offload --service api");
    assert_eq!((project.container_states(), project.images()), (String::new(), String::new()));
}

#[test]
fn a_failed_dependent_rolls_back_the_whole_deploy() {
    let project = need!(ProjectWithRegistry::new());
    for version in 1..=3 {
        project.publish(
            &format!("api:{version}"),
            &format!("CMD echo {version} >/tmp/v; httpd -h /tmp; IDLE"),
        );
    }
    project
        .publish("web", "CMD ! wget -qO- http://api/v | grep 2 || { echo no good; exit 9; }; IDLE");
    project.publish("db", "CMD IDLE");
    project.define(indoc! {"
        db: {image: default/team/NAME-db}
        api: {image: 'default/team/NAME-api:1', links: [db], detach: true}
        web: {image: default/team/NAME-web, links: [api]}
    "});
    let ids = || ["db", "api", "web"].map(|service| project.inspect(service)["Id"].take());
    let seen = || project.exec("web", "wget -qO- http://api/v");
    project.run_command("deploy", "--service api").code(0);
    let first = ids();
    assert_eq!(project.inspect("api")["HostConfig"]["RestartPolicy"]["Name"], "always");
    assert_eq!(project.inspect("web")["HostConfig"]["RestartPolicy"]["Name"], "no");

    project.run_command("deploy", "--service api --tag 2").code(4).err_has(&["no good"]);
    assert_eq!((ids(), seen()), (first.clone(), "1\n".into()));
    assert_eq!(project.container_states(), "api-01 running,db-01 running,web-01 running");
    assert_eq!(project.images(), "/team/api:1,/team/db:latest,/team/web:latest");

    project.write(
        "native.yml",
        project
            .run(&format!("import {FILE} -- deploy {WHERE} --service api -t 3 --settle 1"))
            .code(0)
            .out,
    );
    project.run("native.yml").code(0);
    assert_eq!(seen(), "3\n");
    assert_eq!(
        std::iter::zip(ids(), first).map(|(new, old)| new == old).collect::<Vec<_>>(),
        [true, false, false]
    );
}

#[test]
fn a_deploy_takes_over_containers_that_freight_forwarder_created() {
    let project = need!(ProjectWithRegistry::new());
    project.publish("api", "CMD test -z \"$BROKEN\" || exit 1; IDLE");
    project.define(
        "db: {image: default/team/NAME-never}\napi: {image: default/team/NAME-api, links: [db]}",
    );
    let old = |name: &str, flags: &str| {
        project.sh(&format!("docker run -d --name team-NAME-{name} {flags} BASE sh -c '{IDLE}'"))
    };
    let db = old("db-02", "");
    old("api-01", "--link team-NAME-db-02:db");
    old("api-docs-01", "");
    project.run_command("deploy", "--service api -e BROKEN=1").code(4);
    assert_eq!(project.inspect("api")["State"]["Running"], true);
    project.run_command("deploy", "--service api").code(0);
    assert_eq!(project.container_states(), "api-01 running,api-docs-01 running,db-01 running");
    assert_eq!(project.inspect("db")["Id"], db.trim());
    assert_eq!(project.inspect("api")["Config"]["Labels"]["com.freight-forwarder.type"], "api");
    project.exec("api", "grep -w db /etc/hosts");
}

#[test]
fn a_dependency_is_built_and_its_other_dependents_started_only_if_it_is_missing() {
    let project = need!(ProjectWithRegistry::new());
    project.put("Dockerfile", &format!("FROM BASE\nCMD {IDLE}"));
    project.define("db: {build: .}\napi: {build: ., links: [db]}\nweb: {build: ., links: [db]}");
    project.run_command("quality-control", "--service api").code(0);
    assert_eq!(project.container_states(), "api-01 running,db-01 running,web-01 running");
    project.sh("docker rm -f team-NAME-web-01; docker rmi -f team/NAME-db");
    project.run_command("quality-control", "--service api").code(0);
    assert_eq!(project.container_states(), "api-01 running,db-01 running");
    assert!(!project.images().contains("team/db"));

    project.sh("docker create --name team-NAME-web-01 BASE true");
    project.run_command("quality-control", "--service api --clean true").code(0);
    assert_eq!(project.container_states(), "web-01 created");
    project.run_command("quality-control", "--service api --clean true --use-cache").code(0);
    assert_eq!(project.container_states(), "");
}

#[test]
fn attach_shows_the_output_and_clean_leaves_nothing() {
    let project = need!(ProjectWithRegistry::new());
    project.put("Dockerfile", &format!("FROM BASE\nCMD {IDLE}"));
    project.define(indoc! {"
        db: {build: .}
        api: {build: ., links: [db], cmd: sh -c 'grep -cw db /etc/hosts; exit $CODE'}
        web: {build: nowhere, links: [api]}
    "});
    project
        .run_command("quality-control", "--service api --attach true -e CODE=0")
        .code(0)
        .out("1\n");
    assert_eq!(project.container_states(), "db-01 running");
    project
        .run_command("quality-control", "--service api --attach --clean -e CODE=3")
        .code(4)
        .out("1\n");
    assert_eq!((project.container_states(), project.images()), (String::new(), String::new()));
}

#[test]
fn every_key_of_a_service_reaches_the_engine() {
    let project = need!(ProjectWithRegistry::new());
    project.put("Dockerfile", "FROM BASE").put("shared/note", "bound\n");
    let (port, shared) = (free_port(), project.path("shared"));
    project.define(
        &indoc! {"
        api:
          build: .
          entrypoint: [sh, -c]
          command: ['IDLE']
          user: '12:34'
          working_dir: /tmp
          hostname: box
          domain_name: example.test
          ports: {81/udp: [{host_ip: 127.0.0.1, host_port: PORT}]}
          exposed_ports: [82]
          binds: ['SHARED:/shared']
          volumes: [/shared/, /data]
          dns: 127.0.0.1
          dns_search: [example.test]
          extra_hosts: {friend: 127.0.0.2}
          devices: ['/dev/null:/dev/void']
          cap_add: [NET_ADMIN]
          cap_drop: [MKNOD]
          security_opt: [no-new-privileges]
          readonly_rootfs: true
          memory: 67108864
          cpu_shares: 512
          ulimits: [{name: nofile, soft: 100, hard: 200}]
          restart_policy: {name: on-failure, maximum_retry_count: 3}
          log_config: {type: json-file, config: {max-files: 3, max_size: 1m}}
          labels: {tier: 1.10}
          tty: true
          open_stdin: true
    "}
        .replace("PORT", &port.to_string())
        .replace("SHARED", shared.to_str().unwrap()),
    );
    project.run_command("quality-control", "--service api").code(0);
    assert_eq!(
        project.exec("api", "echo $(id -u) $PWD $(hostname) $(ulimit -n) $(cat /shared/note) $(grep friend /etc/hosts)"),
        "12 /tmp box 100 bound 127.0.0.2 friend\n"
    );
    let container = project.inspect("api");
    for (path, expected) in [
        ("/Config/Domainname", json!("example.test")),
        ("/Config/ExposedPorts", json!({"81/udp": {}, "82/tcp": {}})),
        ("/Config/Labels/tier", json!("1.10")),
        ("/Config/Tty", json!(true)),
        ("/Config/OpenStdin", json!(true)),
        ("/HostConfig/NetworkMode", json!("bridge")),
        ("/HostConfig/PortBindings/81~1udp/0/HostPort", json!(port.to_string())),
        ("/HostConfig/Dns", json!(["127.0.0.1"])),
        ("/HostConfig/DnsSearch", json!(["example.test"])),
        ("/HostConfig/Devices/0/PathInContainer", json!("/dev/void")),
        ("/HostConfig/CapAdd", json!(["NET_ADMIN"])),
        ("/HostConfig/CapDrop", json!(["MKNOD"])),
        ("/HostConfig/SecurityOpt", json!(["no-new-privileges"])),
        ("/HostConfig/ReadonlyRootfs", json!(true)),
        ("/HostConfig/Memory", json!(64 << 20)),
        ("/HostConfig/CpuShares", json!(512)),
        ("/HostConfig/RestartPolicy", json!({"Name": "on-failure", "MaximumRetryCount": 3})),
        ("/HostConfig/LogConfig/Config", json!({"max-file": "3", "max-size": "1m"})),
    ] {
        assert_eq!(container.pointer(path), Some(&expected), "{path}");
    }
    let mounts = "docker inspect -f '{{range .Mounts}}{{println .Destination .Type .RW}}{{end}}' team-NAME-api-01 | sort";
    assert_eq!(project.sh(mounts), "\n/data volume true\n/shared bind true\n");
}
