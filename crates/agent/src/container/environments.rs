//! Environments in containers. They are kept in a mount, which only a container that makes them
//! can write to, so that no step changes what a later step gets.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use futures_util::future::BoxFuture;
use playbook_format::paths::resolve;
use playbook_protocol::{
    Action, Cause, Container, Digest, EnvironmentAccess, EnvironmentRequest, Failure, Goal, Job,
    MadeEnvironment, Mount, Network, Outcome, ProcessOptions, Query, Tool, Value, Volume,
    VolumeSource,
};
use playbook_system::channel::JobLink;
use playbook_system::folders::utf8;
use playbook_system::run_context::RunContext;
use playbook_system::sync::lock;
use tokio::sync::OnceCell;

use super::mounts::bind;
use crate::actions::environment::{decode, find_tool, settings};
use crate::backends::own_bug;

/// Where a container has its environments.
pub const TARGET: &str = "/.playbook/environments";

const TOOLS: &str = "/.playbook/tools";
/// Where a container that makes environments has the user's settings files.
pub const SETTINGS: &str = "/.playbook/settings";

/// Where Linux distributions keep their root certificates.
const ROOTS: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// What making an environment takes of a back end. The back end also mounts its storage at `TARGET`
/// in each container, as the container's `environments` say.
pub trait EnvironmentEngine: Sync {
    /// The id of the image that `container` would start from now.
    fn image_id<'a>(
        &'a self,
        container: &'a Container,
        link: &'a JobLink,
    ) -> BoxFuture<'a, Result<String, Failure>>;

    /// Runs `job` in a fresh container, which is gone when this returns.
    fn run_alone<'a>(
        &'a self,
        container: &'a Container,
        job: Job,
        link: &'a JobLink,
    ) -> BoxFuture<'a, Outcome>;
}

/// The environments that this agent has had made, by their image and request.
#[derive(Default)]
pub struct Environments(Mutex<HashMap<Digest, Arc<OnceCell<Value>>>>);

impl Environments {
    /// Makes the environment of `job` ready, if it has one, and lets the job enter it.
    pub async fn provide(
        &self,
        engine: &dyn EnvironmentEngine,
        container: &Container,
        job: &mut Job,
        link: &JobLink,
    ) -> Result<(), Failure> {
        let Some(request) = job.process.environment.take() else { return Ok(()) };
        let answer = self.answer(engine, container, &request, &job.process, link).await?;
        let made: MadeEnvironment = decode(&answer).ok_or_else(own_bug)?;
        job.process.activation = Some(made.activation.into());
        Ok(())
    }

    pub async fn answer(
        &self,
        engine: &dyn EnvironmentEngine,
        container: &Container,
        request: &EnvironmentRequest,
        options: &ProcessOptions,
        link: &JobLink,
    ) -> Outcome {
        let ask = || {
            Box::pin(
                MakingContainer::new(container, request, options, link.run()).ask(engine, link),
            )
        };
        if request.goal != Goal::Make {
            return ask().await;
        }
        let Container { user, folder, environment, .. } = container;
        let image = link.unless_signalled(engine.image_id(container, link)).await?;
        let variables = options.variables.iter().chain(environment);
        let variables: Vec<_> =
            variables.filter(|(name, _)| settings::affects_environment(name)).collect();
        let parts =
            (&container.host, image, user, folder, &container.workspace, request, variables);
        let key = Digest::of(&serde_json::to_vec(&parts).unwrap_or_default());
        let known = Arc::clone(lock(&self.0).entry(key).or_default());
        known.get_or_try_init(ask).await.cloned()
    }
}

/// A container like the step's, which may write environments.
struct MakingContainer {
    container: Container,
    request: EnvironmentRequest,
    variables: Vec<(String, Option<String>)>,
    /// The mounts of the user's settings and tools.
    mounts: Vec<Mount>,
}

impl MakingContainer {
    fn new(
        step: &Container,
        request: &EnvironmentRequest,
        options: &ProcessOptions,
        run: &RunContext,
    ) -> Self {
        let is_private = !step.ports.is_empty() || !step.services.is_empty();
        let is_service = |name: &String| step.services.iter().any(|service| service.name == *name);
        let mut container = Container {
            name: None,
            caches: Vec::new(),
            devices: Vec::new(),
            ports: Vec::new(),
            gpus: None,
            gui: false,
            engine_socket: None,
            init: Vec::new(),
            reuse: false,
            services: Vec::new(),
            ..step.clone()
        };
        container.links.retain(|(name, _)| !is_service(name));
        container.volumes_from.retain(|(name, _)| !is_service(name));
        if is_private && step.network == Network::Usual {
            container.network = Network::Private;
        }
        let request = EnvironmentRequest { root: Some(TARGET.into()), ..request.clone() };
        let mut making = Self { container, request, variables: Vec::new(), mounts: Vec::new() };
        making.add_settings(run);
        making.variables.retain(|(name, _)| step.environment.iter().all(|(own, _)| own != name));
        making.variables.extend(options.variables.iter().cloned());
        making
    }

    /// Passes on the user's indexes and channels.
    fn add_settings(&mut self, run: &RunContext) {
        let inherited = run.variables();
        let names = inherited.names().filter(|name| settings::is_portable(name));
        self.variables.extend(names.map(|name| (name.into(), run.var(name))));
        let mut texts: Vec<_> =
            self.variables.iter().filter_map(|(_, value)| value.clone()).collect();
        let variable = |name: &str| run.var_os(name).map(PathBuf::from);
        let user = settings::UserFiles::find(&variable);
        let netrc = variable("NETRC").or_else(|| Some(variable("HOME")?.join(".netrc")));
        // Each file comes with its name in `SETTINGS`, and the variable that leads a tool there.
        let files = [
            (user.uv, "uv/uv.toml", "XDG_CONFIG_DIRS", ""),
            (user.conda.into_iter().next(), ".condarc", "CONDARC", "/.condarc"),
            (user.pixi.into_iter().next(), "pixi/config.toml", "PIXI_HOME", "/pixi"),
            (netrc, "netrc", "NETRC", "/netrc"),
            (variable("SSL_CERT_FILE"), "roots.pem", "SSL_CERT_FILE", "/roots.pem"),
        ];
        for (index, (file, name, variable, value)) in files.into_iter().enumerate() {
            let Some(file) = file.filter(|file| file.is_file() && !self.request.is_confined) else {
                continue;
            };
            self.mounts.extend(bind(&resolve(&file), &format!("{SETTINGS}/{name}"), false));
            self.variables.push((variable.into(), Some(format!("{SETTINGS}{value}"))));
            texts.extend(std::fs::read_to_string(file).ok().filter(|_| index < 3));
        }
        texts.extend([&self.request.recipe.options[..], &self.request.recipe.channels].concat());
        self.add_local_indexes(&texts.join("\n"));
    }

    /// Mounts each folder of packages that `settings` name by an absolute path. These are volumes
    /// like any other, which the volume policies review.
    fn add_local_indexes(&mut self, settings: &str) {
        let holds_packages = |folder: &Path| {
            let is_package = |name: &str| [".whl", ".tar.gz"].iter().any(|it| name.ends_with(it));
            let mut entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
            folder.join("noarch/repodata.json").exists()
                || entries.any(|entry| {
                    is_package(&entry.file_name().to_string_lossy())
                        || entry.path().join("index.html").exists()
                })
        };
        for word in settings.split(|c: char| c.is_whitespace() || "\"'[],=".contains(c)) {
            let path = word.trim_start_matches("file://").trim_end_matches('/');
            let volumes = &mut self.container.volumes;
            if path.starts_with('/')
                && volumes.iter().all(|it| it.target != path)
                && holds_packages(path.as_ref())
            {
                volumes.push(Volume {
                    source: VolumeSource::Path(path.into()),
                    target: path.into(),
                    writable: false,
                    is_optional: true,
                    options: Vec::new(),
                });
            }
        }
    }

    /// Asks with the image's own tools, and if one is missing, again with this machine's.
    async fn ask(mut self, engine: &dyn EnvironmentEngine, link: &JobLink) -> Outcome {
        let outcome = self.run(engine, link).await;
        if !outcome.as_ref().is_err_and(|it| matches!(it.cause, Some(Cause::MissingTool))) {
            return outcome;
        }
        for choices in self.request.recipe.tools() {
            let found =
                choices.iter().find_map(|tool| Some((*tool, find_tool(*tool, link.run())?)));
            if let Some((tool, program)) = found {
                self.bring(tool, &resolve(&program), link.run()).await?;
            }
        }
        if self.request.brought.is_empty() {
            return outcome;
        }
        // An image without the tools may well have no root certificates, which micromamba needs.
        let roots = ROOTS.iter().map(Path::new).find(|file| file.is_file());
        self.mounts.extend(roots.map(|file| bind(&resolve(file), ROOTS[0], false)).transpose()?);
        self.run(engine, link).await
    }

    /// Mounts `program` with its loader and libraries, so that it runs in any image of this
    /// machine's architecture. A script that starts the real tool cannot be brought.
    async fn bring(&mut self, tool: Tool, program: &Path, run: &RunContext) -> Result<(), Failure> {
        let mut magic = [0; 4];
        std::io::Read::read_exact(&mut fs_err::File::open(program)?, &mut magic)?;
        if magic != *b"\x7fELF" {
            return Ok(());
        }
        let folder = format!("{TOOLS}/{}", tool.name());
        let mut words = vec![format!("{folder}/{}", tool.name())];
        self.mounts.push(bind(program, &words[0], false)?);
        // micromamba starts itself again, which fails under an explicit loader. It needs only glibc,
        // as the packages that it installs do.
        if tool == Tool::Micromamba {
            self.request.brought.push((tool, words));
            return Ok(());
        }
        // `ldd` lists no path for a static program.
        let listed = run.command("ldd").arg(program).output().await?.stdout;
        for line in String::from_utf8_lossy(&listed).lines() {
            let Some(start) = line.find('/') else { continue };
            let library = Path::new(line[start..].rsplit_once(" (").map_or("", |(path, _)| path));
            let Some(name) = library.file_name() else { continue };
            let target = format!("{folder}/{}", utf8(name.as_ref())?);
            self.mounts.push(bind(&resolve(library), &target, false)?);
            if name.as_encoded_bytes().starts_with(b"ld-") {
                words.splice(..0, [target, "--library-path".into(), folder.clone()]);
            }
        }
        self.request.brought.push((tool, words));
        Ok(())
    }

    async fn run(&self, engine: &dyn EnvironmentEngine, link: &JobLink) -> Outcome {
        let environments = EnvironmentAccess::Write(self.mounts.clone());
        let container = Container { environments, ..self.container.clone() };
        let mut job = Job::of(Action::Query(Query::Environment(self.request.clone().into())));
        job.process.variables.clone_from(&self.variables);
        engine.run_alone(&container, job, link).await
    }
}
