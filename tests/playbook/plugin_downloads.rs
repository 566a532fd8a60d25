//! Tests of downloading plugins from a server that demands logins, redirects and fails.

use playbook_protocol::Digest;

use crate::plugin_distribution::{GREET, declare_greet};
use crate::support::registry::{PASSWORD, stored_login};
use crate::support::{Finished, Project, Running, installed, repository};

/// The server of `tests/faulty-server.py`, and a project that downloads from it.
struct FaultyServer {
    _running: Running,
    project: Project,
    plain: String,
    secure: String,
}

impl FaultyServer {
    fn start(project: Project) -> Self {
        project.write("greet.wasm", GREET);
        let mut command = project.command("python3");
        command.arg(repository("tests/faulty-server.py")).arg(PASSWORD);
        let mut running = Running::start(command);
        running.wait_for("ready");
        let ports = running.so_far().out;
        let [plain, secure] =
            [0, 1].map(|index| format!("127.0.0.1:{}", ports.split(' ').nth(index).unwrap()));
        Self { _running: running, project: project.logged_in(&plain), plain, secure }
    }

    /// Fetches the plugin at `address`, after removing the cache, the lock file and the request
    /// log.
    fn fetch(&self, address: &str) -> Finished {
        self.project.shell("rm -rf ../cache playbook.lock requests");
        declare_greet(&self.project, &format!("'{address}'")).run("plugin fetch p.yml -v")
    }

    fn fetch_from(&self, scheme: &str, name: &str) -> Finished {
        self.fetch(&format!("{scheme}://{}/{name}", self.plain))
    }

    fn requests(&self) -> String {
        self.project.read("requests")
    }
}

#[test]
fn a_failed_download_leaves_no_cache_entry_or_lock_file() {
    let server = FaultyServer::start(Project::new("").env("PLAYBOOK_HTTP_TIMEOUT", "3s"));
    let faults = [
        ("cut", 1, "broke off"),
        ("huge", 1, "limit of 128MiB"),
        ("endless", 1, "limit of 128MiB"),
        ("stalled", 1, "silent for 3s"),
        ("absent", 3, "404"),
        ("circle", 1, "more than 10 times"),
        ("swamped", 1, "429"),
        ("closed", 1, "Retry-After: 3600"),
    ];
    let from_both = faults.iter().flat_map(|fault| [("http", *fault), ("oci", *fault)]);
    let others = [
        ("http", ("page", 3, "WebAssembly")),
        ("oci", ("page", 5, "found:")),
        ("http", ("unmeasured", 3, "unmeasured")),
        ("oci", ("unmeasured", 5, "found:")),
    ];
    for (scheme, (name, code, message)) in from_both.chain(others) {
        server.fetch_from(scheme, name).code(code).errors(1).err_has(&["p.yml:1", message]);
        let left = server.project.shell("find .. -type f -path '*/cache/*' -o -name playbook.lock");
        assert_eq!(left, "", "{scheme} {name}");
    }
}

#[test]
fn a_download_from_a_busy_server_is_retried_after_its_retry_after_delay() {
    let server = FaultyServer::start(Project::new(""));
    server.fetch_from("oci", "busy").code(0).err_has(&["429", "trying again in 2s"]);
    assert_eq!(server.requests().matches("/blobs/").count(), 2);
    server.project.ok();
}

#[test]
fn a_download_is_retried_after_a_gateway_error() {
    let server = FaultyServer::start(Project::new(""));
    server.fetch_from("http", "gateway").code(0).err_has(&["502", "trying again"]);
}

#[test]
fn a_download_requests_a_token_and_sends_no_credential_after_a_redirect() {
    let server = FaultyServer::start(Project::new(""));
    server.fetch_from("oci", "private/greet:1").code(0).err_lacks("s3cret").err_lacks("ticket");
    let requests = server.requests();
    assert!(
        requests.contains(
            "/token?service=the+service&scope=repository%3Aprivate%2Fgreet%3Apull Basic "
        ) && requests.contains("/manifests/1 Bearer ticket\n")
            && requests.ends_with("other GET /good None\n"),
        "{requests}"
    );
    // playbook sends no login to the host that a redirect leads to, even if that host asks for one.
    server.fetch_from("oci", "lured").code(1).err_has(&["401"]);
    assert!(server.requests().ends_with("other GET /private None\n"));

    let config = |text: String| server.project.write("docker/config.json", text);
    config(format!(r#"{{"auths": {{"{}": {{"identitytoken": "lasting"}}}}}}"#, server.plain));
    server.fetch_from("oci", "private").code(0);
    assert!(server.requests().contains("own POST /token"));
    config(stored_login(&server.plain, "wrong"));
    server.fetch_from("oci", "private").code(1).err_has(&["asked for a token", "docker login"]);
}

#[test]
fn https_needs_a_trusted_certificate_and_goes_through_a_proxy() {
    need!(installed("openssl"));
    let project = Project::new("");
    project.shell(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key.pem \
         -out cert.pem -addext subjectAltName=IP:127.0.0.1,DNS:plugins.invalid",
    );
    let mut server = FaultyServer::start(project);
    let addresses = ["https", "oci"].map(|scheme| format!("{scheme}://{}/good", server.secure));
    for address in &addresses {
        server.fetch(address).code(1).err_has(&["not trusted", "SSL_CERT_FILE"]);
    }
    server.project.shell(&format!(
        "mkdir -p docker/certs.d/{0}; cp cert.pem docker/certs.d/{0}/ca.crt",
        server.secure
    ));
    server.fetch(&addresses[1]).code(0);
    let proxy = format!("http://{}", server.plain);
    server.project = server
        .project
        .env("SSL_CERT_FILE", "cert.pem")
        .env("HTTPS_PROXY", proxy)
        .env("NO_PROXY", "");
    for address in &addresses {
        server.fetch(address).code(0);
        server.project.ok();
    }
    server
        .fetch(&format!("https://{}/moved", server.secure))
        .code(1)
        .err_has(&["redirects from HTTPS"]);
    server.fetch("https://plugins.invalid/good").code(0);
    assert!(server.requests().starts_with("own CONNECT plugins.invalid:443"));
    server.fetch("https://other.invalid/good").code(1).err_has(&["not trusted"]);
    let socks = format!("socks5h://{}", server.plain);
    server.project =
        server.project.env("HTTPS_PROXY", "").env("https_proxy", "").env("ALL_PROXY", socks);
    server.fetch("https://plugins.invalid/good").code(0);
    assert!(server.requests().starts_with("own SOCKS plugins.invalid"));
}

#[test]
fn a_file_that_has_changed_on_the_server_is_refused() {
    let server = FaultyServer::start(Project::new(""));
    server.fetch_from("http", "moved").code(0);
    let [found, pinned] = [GREET, b"earlier"].map(|bytes| Digest::of(bytes).to_string());
    server.project.shell(&format!("sed -i s/{found}/{pinned}/ playbook.lock; rm -r ../cache"));
    server.project.fails(5).out("").err_has(&[
        &found,
        &pinned,
        "plugin fetch p.yml --update=greet",
    ]);
    assert_eq!(server.project.shell("find .. -type f -path '*/cache/*'"), "");
}

#[test]
fn no_request_is_sent_for_an_unpinned_or_forbidden_plugin_or_when_offline() {
    let server = FaultyServer::start(Project::new(""));
    let (project, host) = (&server.project, &server.plain);
    project.write(
        "policy.yml",
        format!("plugins: {{sources: ['oci://{host}/team/*', 'http://{host}/team/*']}}"),
    );
    for address in [format!("oci://{host}/good:1"), format!("http://{host}/team/../good")] {
        declare_greet(project, &format!("'{address}'")).fails(3);
        project.run("plugin fetch p.yml --offline").code(1);
        for command in ["p.yml", "plugin fetch p.yml", &format!("plugin inspect {address}")] {
            project
                .run(&format!("{command} --policy policy.yml"))
                .code(5)
                .err_has(&["policy.yml:1"]);
        }
    }
    assert_eq!(server.requests(), "");
    declare_greet(project, &format!("'oci://{host}/team/greet:1'"))
        .run("plugin fetch p.yml --policy policy.yml")
        .code(0);
}

#[test]
fn an_invalid_plugin_address_is_refused_with_its_line() {
    for (address, message) in [
        ("http://plugins.invalid/a.wasm", "loopback only"),
        ("https://me:pw@plugins.invalid/a.wasm", "docker login"),
        ("ftp://plugins.invalid/a.wasm", "scheme"),
        ("oci://greet", "no repository"),
        ("oci://plugins.invalid/Greet", "lower-case"),
        ("oci://plugins.invalid/a/../b", "lower-case"),
        ("oci://plugins.invalid/greet:", "a tag"),
        ("oci://plugins.invalid/greet@sha256:12", "64 digits"),
    ] {
        declare_greet(&Project::new(""), &format!("'{address}'"))
            .run("p.yml --offline")
            .code(3)
            .errors(1)
            .err_has(&["p.yml:1", message]);
    }
}

#[test]
fn a_very_long_plugin_address_can_be_pinned() {
    let server = FaultyServer::start(Project::new(""));
    server.fetch_from("http", &format!("good?signature={}", "a".repeat(1100))).code(0);
    server.project.ok();
}

#[test]
fn a_push_fails_if_the_server_responds_200_to_every_request() {
    let server = FaultyServer::start(Project::new(""));
    server
        .project
        .run(&format!("plugin push greet.wasm oci://{}/page:1 --force", server.plain))
        .code(1)
        .err_has(&["would say 201"]);
}
