//! The importer for the pyATS image builder.

mod discovery;
mod fetching;
mod images;
mod reading;

use serde_json::Value;

use crate::support::{Finished, Project, Running, repository};

const USER: &str = "robot-7";
/// As it stands in a URL, and as it is.
const ENCODED: &str = "hunter%402";
const PASSWORD: &str = "hunter@2";

/// What `server.py` runs.
struct Server {
    _process: Running,
    address: String,
}

impl Server {
    /// It serves the project's `../served`.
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
        process.sees("\n");
        let address = format!("127.0.0.1:{}", process.so_far().out.trim());
        Self { _process: process, address }
    }
}

/// With a home and a folder for temporary files of its own, and no proxy.
fn secluded(project: Project) -> Project {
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
    secluded(Project::new(file))
}

/// Commits what `script` makes to a repository, which is served as `name`.
fn publish(project: &Project, name: &str, script: &str) {
    project.shell(&format!(
        "served=$PWD/../served; cd $(mktemp -d -p ..); git init -qb main; {script}
         git add .; git commit -qm last; git clone -q --bare . $served/{name}
         git -C $served/{name} update-server-info"
    ));
}

/// Makes the context of `p.yml` anew, in `out`.
#[track_caller]
fn assemble(project: &Project) -> Finished {
    project.shell("rm -rf out");
    project.run("p.yml --from pyats -- --dry-run --path out")
}

#[track_caller]
fn listed(project: &Project, name: &str) -> Value {
    serde_json::from_str(&project.read(&format!("out/installation/{name}"))).unwrap()
}

/// Neither the printed playbook, nor the log, nor the context holds any of `words`.
#[track_caller]
fn keeps_secret(project: &Project, words: &[&str]) {
    let printed = project.run("import p.yml -- --dry-run --path out").code(0).out;
    project.write("../native.yml", &printed);
    project.shell("rm -rf out");
    let native = project.run("-v ../native.yml").code(0);
    let direct = assemble(project).code(0);
    let context = project.shell("find out -type f -exec cat {} +");
    for text in [printed, native.err, native.out, direct.err, context] {
        assert!(words.iter().all(|word| !text.contains(word)), "{text}");
    }
}
