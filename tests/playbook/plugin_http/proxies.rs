//! Tests of the proxy variables. They run in a network namespace with a hosts file of its own, so
//! that every name and address is the test's, and nothing can leave.

use super::{Servers, write_request};
use crate::support::{Finished, Project, Running, installed};

const HTTP: &str = "HTTP_PROXY=http://user:p%40ss@127.0.0.1:3128";
const HTTPS: &str = "https_proxy=user:p%40ss@127.0.0.1:3128";

/// A machine on which `public.example` and `internal.example` resolve, and no other name does.
struct Machine {
    servers: Servers,
    project: Project,
}

impl Machine {
    fn start() -> Result<Self, String> {
        installed("ip")?;
        installed("openssl")?;
        let hosts = "127.0.0.1 localhost\n203.0.113.7 public.example\n10.0.0.7 internal.example\n";
        let project = Project::new("").file("hosts", hosts);
        let unshare = project.command("unshare").args(["-rnm", "true"]).output();
        if !unshare.is_ok_and(|done| done.status.success()) {
            return Err("user namespaces are not available".into());
        }
        project.shell(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
             -keyout key.pem -out cert.pem -addext basicConstraints=CA:FALSE \
             -addext subjectAltName=DNS:localhost,DNS:public.example,DNS:unknown.example",
        );
        let servers = Servers::start_with(
            &project,
            "exec unshare -rnm sh -ec 'ip link set lo up; mount --bind hosts /etc/hosts
            ip address add 203.0.113.7 dev lo; ip address add 10.0.0.7 dev lo
            exec python3 servers.py proxies'",
        );
        Ok(Self { servers, project })
    }

    /// Requests `url`, and checks that the proxies have been asked for `proxied` and nothing else.
    #[track_caller]
    fn get(&self, variables: &str, net: &str, url: &str, proxied: &str) -> Finished {
        write_request(&self.project, &format!("net: [{net}]"), &format!("url: '{url}'"));
        self.run(variables, proxied)
    }

    #[track_caller]
    fn run(&self, variables: &str, proxied: &str) -> Finished {
        self.project.write("proxied", "");
        let mut command = self.project.command("nsenter");
        for name in ["HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY", "NO_PROXY"] {
            command.env_remove(name).env_remove(name.to_lowercase());
        }
        command.args(["-t", &self.servers.pid, "-U", "-n", "-m", "-w", "--preserve-credentials"]);
        command.args(["env", "SSL_CERT_FILE=cert.pem"]).args(variables.split_whitespace());
        command.args([env!("CARGO_BIN_EXE_playbook"), "p.yml", "-v"]);
        let finished = Running::start(command).wait();
        assert_eq!(self.project.read("proxied").trim(), proxied, "{}", finished.err);
        finished.err_lacks("p%40ss").err_lacks("dXNlcjpwQHNz")
    }
}

#[test]
fn requests_go_through_the_proxy_that_the_variables_name() {
    let machine = need!(Machine::start());
    let net = "'*.example:*'";
    let plain = "http://unknown.example/a?b";
    let secure = "https://unknown.example/";
    machine.get(HTTP, net, plain, "GET http://unknown.example/a?b").code(0);
    for proxy in [HTTPS, "ALL_PROXY=https://user:p%40ss@localhost:3129"] {
        machine
            .get(proxy, net, secure, "CONNECT unknown.example:443")
            .code(0)
            .err_has(&["GET unknown.example 0 0 None"]);
    }
    let public = "http://public.example/";
    machine.get("ALL_PROXY=socks5h://127.0.0.1", net, public, "SOCKS public.example:80").code(0);
    machine.get("ALL_PROXY=socks5://127.0.0.1", net, public, "SOCKS 203.0.113.7:80").code(0);
    for variables in [HTTPS, &format!("{HTTP} no_proxy=a,.example"), &format!("{HTTP} NO_PROXY=*")]
    {
        machine.get(variables, net, public, "").code(0);
    }
    machine.get(HTTP, "localhost", "http://localhost/", "").code(0);
}

#[test]
fn a_proxy_reaches_nothing_that_the_grant_does_not() {
    let machine = need!(Machine::start());
    for (net, url, message) in [
        ("public.example:80", "http://unknown.example/", "denied a request to unknown.example:80"),
        ("public.example:80", "http://127.0.0.1:3128/", "denied a request to 127.0.0.1:3128"),
        ("internal.example:80", "http://internal.example/", "the internal 10.0.0.7"),
        ("'*:*'", "http://10.7/", "the internal 10.0.0.7"),
        ("'*:*'", "http://unknown.example/", "only the proxy can resolve that name"),
    ] {
        machine.get(HTTP, net, url, "").code(4).err_has(&[message]);
    }
    let internal = "http://internal.example/";
    machine
        .get(HTTP, "internal.example:80, 10.0.0.0/8", internal, &format!("GET {internal}"))
        .code(0);
    // Under `*`, the proxy gets the address that was checked, and cannot find another.
    machine.get(HTTPS, "'*:*'", "https://public.example/", "CONNECT 203.0.113.7:443").code(0);
    machine.get(HTTP, "'*:*'", "http://public.example/", "CONNECT 203.0.113.7:80").code(0);

    let keys = "url: 'http://public.example/', env: {HTTP_PROXY: 'http://127.0.0.1:3128'}";
    write_request(&machine.project, "net: [public.example:80]", keys);
    machine.run("", "").code(0);
}

#[test]
fn a_proxy_that_fails_is_named_and_never_skipped() {
    let machine = need!(Machine::start());
    for (proxy, scheme, proxied, message) in [
        ("127.0.0.1:9", "http", "", "the proxy 127.0.0.1:9 fails"),
        ("ftp://user:p%40ss@127.0.0.1", "http", "", "ALL_PROXY is not a proxy's address"),
        ("127.0.0.1:3128", "http", "GET http://public.example/", "another user or password"),
        ("127.0.0.1:3128", "https", "CONNECT public.example:443", "authorization required"),
    ] {
        let url = format!("{scheme}://public.example/");
        machine
            .get(&format!("ALL_PROXY={proxy}"), "'public.example:*'", &url, proxied)
            .code(4)
            .err_has(&[message])
            .err_lacks("allow:");
    }
}
