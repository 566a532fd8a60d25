//! Tests of the importer for the pyATS image builder.

mod build_file;
mod discovery;
mod fetching;
mod images;

use serde_json::Value;

use crate::support::{Finished, Project, Running, repository};

const USER: &str = "robot-7";
/// `PASSWORD`, percent-encoded for a URL.
const ENCODED: &str = "hunter%402";
const PASSWORD: &str = "hunter@2";

/// The server of `server.py`.
struct Server {
    _process: Running,
    address: String,
}

impl Server {
    /// Starts a server for the project's folder `../served`.
    fn start(project: &Project, scheme: &str) -> Self {
        project.write("../served/data.txt", "data");
        if scheme.ends_with('s') && !project.has("../certificate.pem") {
            project.shell(
                "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
                 -addext subjectAltName=IP:127.0.0.1 -keyout - -out - >../certificate.pem",
            );
        }
        let mut command = project.command("/usr/bin/python3");
        command.arg(repository("tests/playbook/pyats/server.py")).arg(scheme);
        command.current_dir(project.path("../served")).env("LOGIN", format!("{USER}:{PASSWORD}"));
        let mut process = Running::start(command);
        process.wait_for("\n");
        let address = format!("127.0.0.1:{}", process.so_far().out.trim());
        Self { _process: process, address }
    }
}

/// Gives the project its own home and temporary folders, and turns all proxies off.
fn isolated(project: Project) -> Project {
    let [home, temporary] = ["../home", "../tmp"].map(|name| {
        project.shell(&format!("mkdir {name}"));
        project.path(name).canonicalize().unwrap()
    });
    project.write("../home/.gitconfig", "[user]\nname = test\nemail = test@example.com\n");
    let project = project.env("HOME", home).env("TMPDIR", temporary).env("NO_PROXY", "");
    ["http_proxy", "https_proxy", "all_proxy", "no_proxy"]
        .into_iter()
        .fold(project, |project, name| project.env(name, ""))
}

fn project(file: &str) -> Project {
    isolated(Project::new(file))
}

/// Commits the files that `script` creates to a git repository, which is served as `name`.
fn publish(project: &Project, name: &str, script: &str) {
    project.shell(&format!(
        "served=$PWD/../served; cd $(mktemp -d -p ..); git init -qb main; {script}
         git add .; git commit -qm last; git clone -q --bare . $served/{name}
         git -C $served/{name} update-server-info"
    ));
}

/// Assembles the build context of `p.yml` in `out`, after removing that folder.
#[track_caller]
fn assemble_context(project: &Project) -> Finished {
    project.shell("rm -rf out");
    project.run("p.yml --from pyats -- --dry-run --path out")
}

/// Parses a file that the importer has generated in `out/installation`.
#[track_caller]
fn installation_json(project: &Project, name: &str) -> Value {
    serde_json::from_str(&project.read(&format!("out/installation/{name}"))).unwrap()
}

/// Asserts that none of `secrets` is in the printed playbook, the log or the build context.
#[track_caller]
fn assert_not_leaked(project: &Project, secrets: &[&str]) {
    let printed = project.run("import p.yml -- --dry-run --path out").code(0).out;
    project.write("../native.yml", &printed);
    project.shell("rm -rf out");
    let native = project.run("-v ../native.yml").code(0);
    let direct = assemble_context(project).code(0);
    let context = project.shell("find out -type f -exec cat {} +");
    for text in [printed, native.err, native.out, direct.err, context] {
        assert!(secrets.iter().all(|secret| !text.contains(secret)), "{text}");
    }
}
