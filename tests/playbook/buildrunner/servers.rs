//! Tests of the Buildrunner features that contact a server: `remote`, `pypi-push`, and a `redirect`
//! to GitHub.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::thread::{self, JoinHandle};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use indoc::{formatdoc, indoc};

use super::{Build, buildrunner, imported, with_build_file};
use crate::support::remote::RemoteMachine;

/// An HTTP server with scripted responses.
struct Server {
    address: String,
    /// The server's thread, which returns the requests once it has sent its last response.
    requests: JoinHandle<Vec<String>>,
}

/// Starts a server that sends each of `responses`, a status and a body, to one request.
fn serve(responses: Vec<(u16, String)>) -> Server {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("http://{}", listener.local_addr().unwrap());
    let respond = move |(status, body): (u16, String)| {
        let (mut stream, mut head) = (BufReader::new(listener.accept().unwrap().0), String::new());
        while stream.read_line(&mut head).unwrap() > 2 {}
        let length =
            head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut sent = vec![0; length.unwrap_or(0)];
        stream.read_exact(&mut sent).unwrap();
        write!(
            stream.get_mut(),
            "HTTP/1.1 {status} .\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        )
        .unwrap();
        head + &String::from_utf8_lossy(&sent)
    };
    Server { address, requests: thread::spawn(|| responses.into_iter().map(respond).collect()) }
}

#[test]
fn a_redirect_fetches_a_file_from_github_with_the_users_token() {
    let contents = format!(
        r#"{{"encoding": "base64", "content": "{}\n"}}"#,
        BASE64_STANDARD.encode("steps: {far{{ 2 }}: {build: .}}")
    );
    let Server { address, requests } = serve(vec![(200, contents), (404, "Not Found".into())]);
    let project = with_build_file("redirect: github://work/team/shared/ci/build.yaml");
    project.write("../home/.buildrunner.yaml", format!("github: {{work: {{endpoint: '{address}/api', version: v3, username: me, app_token: t0ken}}}}"));
    assert_eq!(imported(&project, "")["steps"][2]["name"], "far2: build");
    buildrunner(&project, "")
        .code(78)
        .err_has(&["buildrunner.yaml:1: cannot fetch", "404"])
        .err_lacks("t0ken");
    let request = &requests.join().unwrap()[0];
    assert!(
        request.starts_with("GET /api/v3/repos/team/shared/contents/ci/build.yaml "),
        "{request}"
    );
    assert!(request.contains(&BASE64_STANDARD.encode("me:t0ken")), "{request}");
}

#[test]
fn pypi_push_uploads_packages_with_their_metadata_only_under_the_push_flag() {
    let Server { address, requests } =
        serve([200, 200, 409, 409, 403].map(|status| (status, "so".into())).into());
    let build = need!(Build::new(&formatdoc! {"
        steps:
          package:
            run:
              image: @base
              cmd: 'true'
              artifacts: {{'*.tar.gz': {{type: python-sdist}}, '*.whl': {{type: python-wheel}}, p.yml: }}
            pypi-push:
            - work
            - {{repository: '{address}/inline', username: you, password: open-sesame, skip_existing: true}}
    "}));
    let metadata =
        "Metadata-Version: 2.1\nName: demo\nVersion: 1.0\nClassifier: A :: B\n\nLong text\n";
    build.add("demo-1.0/PKG-INFO", metadata).add("demo-1.0.dist-info/METADATA", metadata);
    build.shell("tar czf demo-1.0.tar.gz demo-1.0; python3 -m zipfile -c demo-1.0-py3-none-any.whl demo-1.0.dist-info");
    build.run_local("").code(0);
    build.run_local("--push").code(78).err_has(&["~/.pypirc has no `repository` under [work]"]);

    build.add(
        "../home/.pypirc",
        &format!("[work]\nrepository: {address}/work\nusername = me\npassword = p#ss=word\n"),
    );
    imported(&build, "--push");
    assert!(
        !["p#ss", "open-sesame"].iter().any(|password| build.read("native.yml").contains(password))
    );
    build
        .run_local("--push")
        .code(0)
        .err_has(&["has demo-1.0.tar.gz already"])
        .err_lacks("open-sesame");
    build.run_local("--push").code(1).err_has(&["cannot upload", "403"]);

    let requests = requests.join().unwrap();
    let field = |name: &str, value: &str| format!("name=\"{name}\"\r\n\r\n{value}\r\n");
    let digest = format!("{:.64}", build.shell("sha256sum demo-1.0.tar.gz"));
    for (index, part) in [
        (0, BASE64_STANDARD.encode("me:p#ss=word")),
        (0, field("pyversion", "py3")),
        (0, field("classifiers", "A :: B")),
        (1, field("filetype", "sdist")),
        (1, field("description", "Long text\n")),
        (1, field("sha256_digest", &digest)),
        (2, "POST /inline ".into()),
        (2, BASE64_STANDARD.encode("you:open-sesame")),
    ] {
        assert!(requests[index].contains(&part), "{part}: {}", requests[index]);
    }
}

#[test]
fn a_remote_command_gets_a_fresh_copy_and_sends_its_artifacts_back() {
    let machine = need!(RemoteMachine::start());
    let project = machine.configure(with_build_file(indoc! {r#"
        steps:
          package:
            remote:
              host: builder
              cmd: mkdir -p dist; echo "$(whoami)" *.txt >dist/$BUILDRUNNER_BUILD_NUMBER.rpm; [[ $BUILDRUNNER_BUILD_NUMBER = 1 ]]
              artifacts: {dist/*.rpm: {platform: any}}
    "#}));
    let project = project.file(".buildrunner.yaml", "build-servers: {far@far: [builder]}");
    let project = project.file("a.txt", "").file("left-out.txt", "").file(".buildignore", "left*");
    buildrunner(&project, "-n 1").code(0);
    assert_eq!(project.read("buildrunner.results/package/1.rpm"), "far a.txt\n");
    buildrunner(&project, "-n 2").code(1);
    assert_eq!(project.shell("ls buildrunner.results/package"), "2.rpm\n");
    assert!(project.read("buildrunner.results/artifacts.json").contains(r#""platform": "any""#));
}
