//! Apptainer, and the Docker test images in the forms that it takes.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use super::docker::{PYTHON, SHELL, docker, engine};
use super::{Project, output, prepared};

/// An ordinary user who has an account on any machine, which Apptainer demands.
pub const NOBODY: u32 = 65534;

/// Makes the files in the current folder. `$0` is Apptainer's prefix, and the images follow.
const MAKE: &str = r#"
cp -al "$0" program 2>/dev/null || { rm -rf program; cp -a "$0" program; }
export PATH=$PWD/program/bin:$PATH APPTAINER_CONFIGDIR=$PWD/config
docker save "$1" >shell.tar
docker save "$2" >python.tar
for name in shell python; do apptainer build --disable-cache --sandbox $name docker-archive:$name.tar; done
apptainer build --disable-cache shell.sif shell
rm python.tar
"#;

/// A folder that any user can read, unlike the checkout. Like the images on the engine, it is kept
/// for later runs of the tests.
#[derive(Clone)]
pub struct Apptainer(PathBuf);

impl Apptainer {
    pub fn get() -> Result<Self, String> {
        static READY: LazyLock<Result<Apptainer, String>> = LazyLock::new(|| {
            let prefix = prepared("target/test-tools/apptainer")?.canonicalize().unwrap();
            engine()?;
            let images = docker(&["image", "inspect", "--format", "{{.Id}}", SHELL, PYTHON]);
            let version = output(Command::new(prefix.join("bin/apptainer")).arg("--version"));
            let recipe =
                playbook_protocol::Digest::of(format!("{images}{version}{MAKE}").as_bytes());
            let folder =
                std::env::temp_dir().join(format!("playbook-apptainer-{:.16}", recipe.to_string()));
            if !folder.exists() {
                let draft = tempfile::tempdir().unwrap();
                fs::set_permissions(&draft, PermissionsExt::from_mode(0o755)).unwrap();
                output(
                    Command::new("sh")
                        .args(["-ec", MAKE])
                        .arg(prefix)
                        .args([SHELL, PYTHON])
                        .current_dir(&draft),
                );
                // Another process of tests may have been quicker.
                assert!(fs::rename(&draft, &folder).is_ok() || folder.exists());
            }
            Ok(Apptainer(folder))
        });
        READY.clone()
    }

    /// The path of the sandbox `shell` or `python`, of `shell.sif` or `shell.tar`, or of `program`.
    pub fn path(&self, name: &str) -> String {
        self.0.join(name).display().to_string()
    }

    /// Makes Apptainer the engine of `project`, whose folder `bin` leads PATH, and gives the project
    /// a temporary folder of its own.
    pub fn configure(&self, project: Project) -> Project {
        let own = project.path("bin").display().to_string();
        let path = format!("{own}:{}:{}", self.path("program/bin"), std::env::var("PATH").unwrap());
        let temporary = project.path("../tmp");
        fs::create_dir(&temporary).unwrap();
        let home = project.path("..");
        project
            .env("PATH", path)
            .env("PLAYBOOK_ENGINE", "apptainer")
            .env("APPTAINER_TMPDIR", temporary)
            .env("HOME", home)
    }

    /// Runs `playbook clean` as on a machine that has no Docker engine, and returns its stdout.
    pub fn clean(project: &Project, flags: &str) -> String {
        project.shell(&format!("DOCKER_HOST=unix://$PWD/none $PLAYBOOK clean {flags}"))
    }

    /// A configured project that mounts SIF files with the machine's own helper, if its user may.
    pub fn mounting_project(&self, playbook: &str) -> Project {
        let project = self.project(playbook);
        project.shell("mkdir bin; ln -s /usr/bin/squashfuse_ll bin; test -e bin/squashfuse_ll");
        project
    }

    /// A configured project. In `playbook`, `SANDBOX` stands for the sandbox of the shell image.
    pub fn project(&self, playbook: &str) -> Project {
        self.configure(Project::new(&playbook.replace("SANDBOX", &self.path("shell"))))
    }
}
