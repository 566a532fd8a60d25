//! Builds an image with BuildKit, or with the classic builder.

mod context;
mod file_sync;
mod log;
mod session;
mod tunnel;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use bollard::query_parameters::BuildImageOptions;
pub use context::BuildContext;
use futures_util::StreamExt;
use playbook_net::credentials;
pub use playbook_net::dockerfile::Dockerfile;
use playbook_net::image_name::{DOCKER_HUB, ImageName};
use playbook_protocol::{Build, Failure, Level, Pull};
use playbook_system::channel::JobLink;
use serde_json::json;

use self::log::BuildLog;
use self::session::BuildSession;
use super::engine::reason;
use super::files::PackingThread;
use super::{Engine, causes};

/// How often a classic build starts again after it lost a cached image. The instructions that it has
/// finished are cached by then, so they do not run twice.
const CACHE_RETRIES: u32 = 10;

/// What the builder receives, as the policies have allowed it.
pub struct BuildPayload {
    pub dockerfile: Dockerfile,
    pub context: BuildContext,
    pub ssh_agent: Option<PathBuf>,
}

impl Engine {
    /// Returns the id of the built image, which has no name yet. Dropping the future cancels the
    /// build.
    pub async fn build(
        &self,
        build: &Build,
        payload: BuildPayload,
        link: &JobLink,
    ) -> Result<String, Failure> {
        let Some(why) = self.classic_builder_reason(build) else {
            let session = BuildSession::open(self, build, payload).await?;
            let builder_params = [
                ("version", "2"),
                ("remote", "client-session"),
                ("session", &session.id),
                ("dockerfile", file_sync::DOCKERFILE),
            ];
            return self
                .request_build(build, &builder_params, futures_util::stream::empty(), None, link)
                .await;
        };
        if !build.secrets.is_empty() || build.ssh_agent {
            return Err(Failure::system(format!(
                "`build_secrets` and `ssh_agent` need BuildKit, but {why}"
            ))
            .hint(
                "the classic builder could only take a secret in a way that leaves it in the image",
            ));
        }
        link.log(Level::Info, format!("Using the classic builder, since {why}"));
        let BuildPayload { dockerfile, mut context, .. } = payload;
        let mut logins = HashMap::new();
        for image in dockerfile.images(build) {
            let registry = ImageName::parse(&image).registry;
            let server =
                if registry == DOCKER_HUB { credentials::DOCKER_HUB_SERVER } else { registry };
            logins.extend(
                crate::api::login::find(registry, link)
                    .await
                    .map(|found| (server.to_owned(), found)),
            );
        }
        let name = context.with_dockerfile(&dockerfile.text);
        let context = Arc::new(context);
        let mut retries = 0;
        loop {
            let context = Arc::clone(&context);
            let (packing, archive) = PackingThread::start(move |archive| context.pack(archive));
            let logins = Some(logins.clone());
            let reply =
                self.request_build(build, &[("dockerfile", name)], archive, logins, link).await;
            let mut id = String::new();
            match packing.finish(reply.map(|built| id = built)).await {
                Err(failure)
                    if retries < CACHE_RETRIES
                        && causes::is_cached_image_removed(&failure.message) =>
                {
                    link.log(Level::Info, "Building again, since a cached image was removed");
                    retries += 1;
                }
                outcome => return outcome.map(|()| id),
            }
        }
    }

    /// Returns why the build needs the classic builder, or `None` if BuildKit can run it.
    fn classic_builder_reason(&self, build: &Build) -> Option<&'static str> {
        let is_built_in = |network: &str| ["default", "bridge", "host", "none"].contains(&network);
        let reasons = [
            (self.podman.is_some(), "Podman has no BuildKit"),
            (
                self.run
                    .var("DOCKER_BUILDKIT")
                    .is_some_and(|value| ["0", "false"].contains(&&*value)),
                "DOCKER_BUILDKIT turns BuildKit off",
            ),
            (
                !build.network.as_deref().is_none_or(is_built_in),
                "BuildKit cannot join this `network`",
            ),
            (!build.limits.is_empty(), "BuildKit ignores limits on memory and CPUs"),
        ];
        reasons.into_iter().find_map(|(holds, why)| holds.then_some(why))
    }

    async fn request_build(
        &self,
        build: &Build,
        builder_params: &[(&str, &str)],
        archive: impl futures_util::Stream<Item = std::io::Result<bytes::Bytes>> + Send + 'static,
        logins: Option<HashMap<String, bollard::auth::DockerCredentials>>,
        link: &JobLink,
    ) -> Result<String, Failure> {
        let mut args = self.proxy_variables();
        args.retain(|(name, _)| {
            !build.args.iter().any(|(given, _)| given.eq_ignore_ascii_case(name))
        });
        args.extend_from_slice(&build.args);
        // bollard's options can hold neither a limit of 2 GiB nor a session that bollard did not
        // open.
        let docker = self.with_query(query(build, &args, builder_params));
        let mut replies = docker.build_image(
            BuildImageOptions::default(),
            logins,
            Some(bollard::body_try_stream(archive)),
        );
        let mut log = BuildLog::new(link);
        while let Some(reply) = replies.next().await {
            match reply {
                Ok(reply) => log.record(reply),
                Err(error) => return Err(log.failure(&reason(error))),
            }
            link.room().await;
        }
        log.image()
    }
}

fn query(build: &Build, args: &[(String, String)], builder_params: &[(&str, &str)]) -> String {
    let object = |pairs: &[(String, String)]| {
        json!(pairs.iter().cloned().collect::<HashMap<_, _>>()).to_string()
    };
    let flags = [
        ("rm", true),
        ("forcerm", true),
        ("nocache", build.no_cache),
        ("pull", build.pull == Pull::Always),
    ];
    let network = build.network.clone().filter(|network| network != "bridge");
    let texts = [
        ("target", build.target.clone()),
        ("platform", build.platform.clone()),
        ("networkmode", network),
    ];
    let cache_from =
        (!build.cache_from.is_empty()).then(|| ("cachefrom", json!(build.cache_from).to_string()));
    url::form_urlencoded::Serializer::new(String::new())
        .extend_pairs(builder_params)
        .extend_pairs(flags.into_iter().filter_map(|(name, is_set)| is_set.then_some((name, "1"))))
        .extend_pairs(texts.into_iter().filter_map(|(name, text)| Some((name, text?))))
        .extend_pairs([("buildargs", object(args)), ("labels", object(&build.labels))])
        .extend_pairs(cache_from)
        .extend_pairs(build.extra_hosts.iter().map(|host| ("extrahosts", host)))
        .extend_pairs(&build.limits)
        .finish()
}
