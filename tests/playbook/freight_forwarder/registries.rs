//! `marshaling-yard`, and logins from a Registry Rubber.

use std::net::TcpStream;
use std::path::Path;

use super::{FILE, Harbor, ONE_DATA_CENTER, file};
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
fn the_yard_lists_images_and_tags_with_dockers_login() {
    let harbor = need!(Harbor::new());
    harbor.publish("api:1", "");
    harbor.publish("web:1", "");
    harbor.define("api: {build: .}");
    let ask = |words: &str| harbor.run(&format!("{FILE} -- marshaling-yard {words}"));
    let api = format!("team/{}-api", harbor.name);
    ask("search x-ap").code(0).out(&format!("{api}\n"));
    ask(&format!("--alias default tags {api}")).code(0).out(&format!("{api}:1\n"));
    ask("tags team/none").code(4).err_has(&["404"]);
    harbor.write("docker/config.json", "{}");
    ask("search api").code(4).err_has(&["401", "docker login"]);
}

#[test]
fn the_yard_knows_tokens_pages_and_the_first_api() {
    let port = free_port();
    let project = file(&format!(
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
fn a_registry_rubber_lends_a_user_for_one_run() {
    need!(installed("openssl"));
    let (harbor, port) = (need!(Harbor::new()), free_port());
    harbor.sh(
        "rm docker/config.json; mkdir ../tls; cd ../tls; new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
         $new -subj /CN=authority -keyout ca-key.pem -out ca.pem
         $new -subj /CN=elsewhere -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca-key.pem -addext basicConstraints=CA:FALSE",
    );
    let _rubber = serve(&harbor, port, &harbor.registry.home.path("passwords"), Some("../tls"));
    harbor.put("Dockerfile", "FROM BASE\nCMD [\"true\"]");
    harbor.define("api: {build: .}\nweb: {image: default/team/NAME-api}");
    let tls = harbor.path("../tls").canonicalize().unwrap();
    let auth = format!(
        "auth: {{type: registry_rubber, address: 'https://127.0.0.1:{port}', ssl_cert_path: {}, verify: false}}",
        tls.display()
    );
    harbor.write(FILE, harbor.read(FILE).replace("{address:", &format!("{{{auth}, address:")));

    harbor.does("export", "--service api --no-validation -y --clean").code(0);
    harbor.does("deploy", "--service web").code(0);
    harbor.does("deploy", "--service web --tag missing").code(1);
    harbor
        .run(&format!("{FILE} -- marshaling-yard search api"))
        .code(0)
        .out(&format!("team/{}-api\n", harbor.name));
    assert_eq!(harbor.registry.home.shell("cut -d: -f1 passwords"), "me\n");
}
