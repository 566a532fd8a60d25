//! Tests of Freight Forwarder's `marshaling-yard`, and of logins from a Registry Rubber.

use std::net::TcpStream;
use std::path::Path;

use super::{FILE, ONE_DATA_CENTER, ProjectWithRegistry, with_file};
use crate::support::{Project, Running, eventually, free_port, installed, repository};

/// Starts `servers.py`.
fn serve(project: &Project, port: u16, passwords: &Path, certificates: Option<&str>) -> Running {
    let mut command = project.command("python3");
    command.arg(repository("tests/playbook/freight_forwarder/servers.py"));
    command.arg(port.to_string()).arg(passwords).args(certificates);
    let server = Running::start(command);
    eventually("the server", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    server
}

#[test]
fn marshaling_yard_lists_images_and_tags_with_dockers_login() {
    let project = need!(ProjectWithRegistry::new());
    project.publish("api:1", "");
    project.publish("web:1", "");
    project.define("api: {build: .}");
    let ask = |words: &str| project.run(&format!("{FILE} -- marshaling-yard {words}"));
    let api = format!("team/{}-api", project.name);
    ask("search x-ap").code(0).out(&format!("{api}\n"));
    ask(&format!("--alias default tags {api}")).code(0).out(&format!("{api}:1\n"));
    ask("tags team/none").code(4).err_has(&["404"]);
    project.write("docker/config.json", "{}");
    ask("search api").code(4).err_has(&["401", "docker login"]);
}

#[test]
fn marshaling_yard_supports_tokens_pagination_and_the_v1_api() {
    let port = free_port();
    let project = with_file(&format!(
        "registries: {{own: {{address: 'http://127.0.0.1:{port}'}}}}\n{ONE_DATA_CENTER}"
    ));
    let _server = serve(&project, port, Path::new("none"), None);
    let ask =
        |words: &str| project.run(&format!("{FILE} -- marshaling-yard -a own {words}")).code(0);
    ask("tags paged/app").out("paged/app:1\npaged/app:2\n");
    ask("tags old/app").out("old/app:stable\n");
    ask("search 'a&b'").out("old/a&b\n");
}

#[test]
fn a_registry_rubber_creates_a_temporary_user_for_one_run() {
    need!(installed("openssl"));
    let (project, port) = (need!(ProjectWithRegistry::new()), free_port());
    project.sh(
        "rm docker/config.json; mkdir ../tls; cd ../tls; new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
         $new -subj /CN=authority -keyout ca-key.pem -out ca.pem
         $new -subj /CN=elsewhere -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca-key.pem -addext basicConstraints=CA:FALSE",
    );
    let _rubber = serve(&project, port, &project.registry.home.path("passwords"), Some("../tls"));
    project.put("Dockerfile", "FROM BASE\nCMD [\"true\"]");
    project.define("api: {build: .}\nweb: {image: default/team/NAME-api}");
    let tls = project.path("../tls").canonicalize().unwrap();
    let auth = format!(
        "auth: {{type: registry_rubber, address: 'https://127.0.0.1:{port}', ssl_cert_path: {}, verify: false}}",
        tls.display()
    );
    project.write(FILE, project.read(FILE).replace("{address:", &format!("{{{auth}, address:")));

    project.run_command("export", "--service api --no-validation -y --clean").code(0);
    project.run_command("deploy", "--service web").code(0);
    project.run_command("deploy", "--service web --tag missing").code(1);
    project
        .run(&format!("{FILE} -- marshaling-yard search api"))
        .code(0)
        .out(&format!("team/{}-api\n", project.name));
    assert_eq!(project.registry.home.shell("cut -d: -f1 passwords"), "me\n");
}
