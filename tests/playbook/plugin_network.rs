//! Tests of the `net` grant and the bundled plugin `http`, against servers on loopback.

use crate::support::docker::engine;
use crate::support::echo_server::EchoServer;
use crate::support::{Finished, Project, installed};

fn request(project: &Project, net: &str, keys: &str) -> Finished {
    let plugins = format!("plugins: {{http: {{src: 'bundled:http', allow: {{net: [{net}]}}}}}}");
    project.write("p.yml", format!("{plugins}\nsteps: [{{action: http.request, {keys}}}]"));
    project.run("p.yml -v")
}

#[test]
fn the_http_plugin_sends_the_given_method_headers_and_body() {
    let project = Project::new("");
    let server = EchoServer::start(&project, "a");
    let port = &server.port;
    let send = |query: &str, keys: &str| {
        request(
            &project,
            &format!("127.0.0.1:{port}"),
            &format!("url: 'http://127.0.0.1:{port}{query}', {keys}"),
        )
    };
    send("", "")
        .code(0)
        .err_has(&[r#"{"status":200,"headers":{"server":"#, r#""body":"GET None None ""#]);
    send("/", "method: put, headers: {X-Token: 7}, body: é").code(0).err_has(&["PUT 7 None é"]);
    send("/", "body: {a: [1]}").code(0).err_has(&[r#"POST None application/json {\"a\":[1]}"#]);
    send("/", &format!("body: {}", "x".repeat(300_000))).code(0);
    send("?status=404", "").code(4).err_has(&["status 404", "`accept: [404]`"]);
    send("?status=404", "accept: [410, 5xx]").code(4);
    send("?status=404", "accept: [410, 404]")
        .code(0)
        .err_has(&[r#""status":404"#])
        .err_lacks("WARN");
    send("?status=503", "accept: 5xx").code(0);
    send("/", "accept: text/html").code(4).err_has(&["not an HTTP status"]);
    send("/", "method: lora").code(4).err_has(&["not a standard HTTP method", "`LORA`"]);
    send("/", "method: LORA, accept: 501").code(0);
    send("?times=1000000", "").code(4).err_has(&["longer than"]);
    send("/", r#"headers: {a: "b\r\nc: d"}"#).code(4).err_has(&["the header `a`"]);
    send("/", "headers: {Host: other}").code(4).err_has(&["the header `host`"]);
    request(&project, "", "url: 'ftp://a/'").code(4).err_has(&["not an HTTP URL"]);
    request(&project, "", "method: GET").code(3).err_has(&["needs `url`"]);
}

#[test]
fn an_address_that_was_not_granted_is_never_reached() {
    let project = Project::new("");
    let server = EchoServer::start(&project, "a");
    let port = &server.port;
    for net in
        [String::new(), "127.0.0.1:1".into(), format!("'*:{port}'"), format!("localhost:{port}")]
    {
        request(&project, &net, &format!("url: 'http://127.0.0.1:{port}/', body: x"))
            .code(4)
            .err_has(&[
                "the plugin `http`",
                "denied a request to",
                &format!("127.0.0.1:{port}\"]}}`"),
            ]);
    }
    // The C library reads this name as 127.0.0.1, with no lookup.
    let disguised = format!("url: 'http://127.1:{port}/'");
    request(&project, "'*:*'", &disguised).code(4).err_has(&["the internal 127.0.0.1"]);
    request(&project, "localhost", &format!("url: 'http://localhost@127.0.0.1:{port}/'")).code(4);
    assert_eq!(project.read("hits"), "");

    request(&project, "'*:*', 127.0.0.0/8", &disguised).code(0);
    request(&project, &format!("localhost:{port}"), &format!("url: 'http://localhost:{port}/'"))
        .code(0);
}

#[test]
fn each_redirect_is_checked_against_the_grant_and_headers_are_not_sent_to_another_origin() {
    let project = Project::new("");
    let first = EchoServer::start(&project, "a");
    let second = EchoServer::start(&project, "b");
    let a = &first.port;
    let b = &second.port;
    let go = |net: &str, query: &str| {
        request(
            &project,
            net,
            &format!(
                "url: 'http://127.0.0.1:{a}/x/y?{query}', headers: {{x-token: t}}, body: sent"
            ),
        )
    };
    let away = format!("status=307&to=http://127.0.0.1:{b}/");
    go(&format!("127.0.0.1:{a}"), &away)
        .code(4)
        .err_has(&[&format!("denied a request to 127.0.0.1:{b}")]);
    assert_eq!(project.read("hits"), "a\n");
    go("127.0.0.1", &away).code(0).err_has(&["POST None None sent"]);
    go("127.0.0.1", "status=303&to=../z%20z&a[]=1").code(0).err_has(&[r#""GET t None ""#]);
    go("127.0.0.1", "status=302&loop=1").code(4).err_has(&["more than 10 times"]);
}

#[test]
fn a_plugin_trusts_the_hosts_certificates_even_in_an_empty_image() {
    need!(installed("openssl"));
    let project = Project::new("");
    project.shell(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key.pem \
         -out cert.pem -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE",
    );
    let server = EchoServer::start(&project, "tls");
    let port = &server.port;
    let url = format!("url: 'https://localhost:{port}/'");
    request(&project, "localhost", &url).code(4).err_has(&["not trusted", "SSL_CERT_FILE"]);

    project.shell("mkdir own; cp cert.pem own/ca.pem");
    for tls in ["{certs: own}", "{verify: false}"] {
        let plugin = format!("{{src: 'bundled:http', allow: {{net: [localhost]}}, tls: {tls}}}");
        project.write(
            "p.yml",
            format!("plugins: {{h: {plugin}}}\nsteps: [{{action: h.request, {url}}}]"),
        );
        project.ok();
        let code = if tls.contains("certs") { 5 } else { 0 };
        project.under("plugins: {max: {net: [localhost]}}").code(code);
    }

    let certificate = project.path("cert.pem");
    let project = project.env("SSL_CERT_FILE", certificate);
    request(&project, "localhost", &url).code(0);
    request(&project, "127.0.0.1", &url.replace("localhost", "127.0.0.1"))
        .code(4)
        .err_has(&["not valid for"]);
    need!(engine());
    request(&project, "localhost", &format!("{url}, docker: {{image: scratch, workspace: none}}"))
        .code(0);
}

#[test]
fn a_net_grant_does_not_allow_raw_sockets() {
    let project = need!(Project::with_probe(""));
    project
        .allowing("net: [localhost]", "socket")
        .ok()
        .out("[Some(\"access-denied\"), Some(\"access-denied\")]\n");
}
