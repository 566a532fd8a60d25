//! `sys_deploy`. The engine holds all of the state, in the names of a service's containers:
//!
//! 1. The new one is created as `NAME.playbook-new`. The old one is stopped, and the new one started.
//! 2. Once it is ready, it becomes `NAME.playbook-ready`. That one request decides the deploy.
//! 3. The old one is removed, and the new one becomes `NAME`.
//!
//! So whoever finds a `new` goes back, and whoever finds a `ready` goes on.

use std::sync::Arc;

use playbook_wire::{Container, Deploy, Failure, Level, Pull, Ready, Service, Value};

use super::readiness::Readiness;
use super::turn::Turn;
use super::{Done, mapping};
use crate::channel::Link;
use crate::docker::{Created, Engine, Found};
use crate::route::{Containers, Machine, create_lasting};

const SERVICE: &str = "playbook.service";
const NAME: &str = "playbook.name";
const READINESS: &str = "playbook.readiness";
const NEW: &str = ".playbook-new";
const READY: &str = ".playbook-ready";

const HEALTH_TIMEOUT: std::time::Duration = std::time::Duration::from_mins(2);

/// One host after the other, so that the rest still serve.
pub async fn run(deploy: &Deploy, containers: &Containers, link: &Link) -> Done {
    let mut machines = Vec::new();
    for host in &deploy.hosts {
        machines.push(containers.machine(host.as_deref(), link).await?);
    }
    let (mut ids, mut done) = (Vec::new(), Vec::new());
    for machine in &machines {
        let turn = Turn::take(&machine.engine, &deploy.name, link).await?;
        let deployed = Box::pin(Site { deploy, machine, link }.deploy(containers)).await;
        turn.end(link).await;
        let address = &*machine.engine.address;
        ids.extend(deployed.map_err(|mut failure| {
            if machines.len() > 1 {
                failure.message = format!("on {address}, {}", failure.message);
            }
            failure.hints.extend(
                (!done.is_empty()).then(|| format!("it is done already on {}", done.join(", "))),
            );
            failure
        })?);
        done.push(address);
    }
    let identity = identify(deploy, containers, link).await.unwrap_or_default();
    Ok((
        identity,
        mapping([("containers", Value::List(ids.into_iter().map(Value::Text).collect()))]),
    ))
}

pub async fn identify(
    deploy: &Deploy,
    containers: &Containers,
    link: &Link,
) -> Result<String, Failure> {
    let mut identity = String::new();
    for host in &deploy.hosts {
        let engine = containers.engine(host.as_deref(), link).await?;
        for found in containers_of(&deploy.name, &engine).await? {
            identity.extend([found.container.id, found.is_running.to_string()]);
        }
        let Some(Service { container, .. }) = &deploy.service else { continue };
        identity += &match containers.made.id_of(&container.image) {
            Some(id) => id,
            None if container.pull == Pull::Always => crate::context::this_run::id().into(),
            None => {
                engine.find(&container.image, None).await?.map(|image| image.id).unwrap_or_default()
            }
        };
    }
    Ok(identity)
}

/// Labels pass from a container to an image of it and on to that one's containers, and names do not.
async fn containers_of(service: &str, engine: &Engine) -> Result<Vec<Found>, Failure> {
    let mut found = engine.containers_with("label", &format!("{SERVICE}={service}")).await?;
    found.retain(|found| {
        let rest = found.labels.get(NAME).and_then(|name| found.name.strip_prefix(name));
        rest.is_some_and(|rest| ["", NEW, READY].contains(&rest))
    });
    Ok(found)
}

/// A service on one engine, while it is our turn.
struct Site<'a> {
    deploy: &'a Deploy,
    machine: &'a Arc<Machine>,
    link: &'a Link,
}

impl Site<'_> {
    /// Returns the id of the container that now runs, if one does.
    async fn deploy(&self, containers: &Containers) -> Result<Option<String>, Failure> {
        let Self { deploy, machine, link } = *self;
        let old = self.recover().await?;
        let Some(service) = &deploy.service else {
            if let Some(old) = &old {
                old.container.halt().await?;
                old.container.discard(false).await?;
            }
            link.log(
                Level::Info,
                format!(
                    "{} {}",
                    deploy.name,
                    if old.is_some() { "is removed" } else { "is not there" }
                ),
            );
            return Ok(None);
        };
        let name = service.container.name.as_ref().unwrap_or(&deploy.name);
        if machine
            .engine
            .container_named(name)
            .await?
            .is_some_and(|found| found.labels.get(SERVICE) != Some(&deploy.name))
        {
            return Err(Failure::step(format!(
                "a container called {name} is there, and is not this service's"
            ))
            .hint("remove it, or choose another name"));
        }
        let (new, readiness) = self.create(service, name, containers).await?;
        if let Err(mut failure) = self.switch(old.as_ref(), &new, &readiness).await {
            failure.message =
                format!("the new {} is not deployed: {}", deploy.name, failure.message);
            let how = match self.go_back(&new, old.as_ref().filter(|old| old.is_running)).await {
                Ok(true) => "the previous one is running again".into(),
                Ok(false) => "there was no running one to go back to".into(),
                Err(also) => format!("the previous one is not back either: {}", also.message),
            };
            failure.hints.insert(0, how);
            return Err(failure);
        }
        new.rename(&format!("{name}{READY}")).await?;
        self.recover().await?;
        link.log(Level::Info, format!("Deployed {} on {}", deploy.name, machine.engine.address));
        Ok(Some(new.id))
    }

    /// All that can fail without a cost, such as a pull, happens here.
    async fn create(
        &self,
        service: &Service,
        name: &str,
        containers: &Containers,
    ) -> Result<(Created, Readiness), Failure> {
        let Self { deploy, machine, link } = *self;
        let mut service = service.clone();
        let container = &mut service.container;
        let image = match link
            .unless_signalled(containers.made.fetch(&container.image, &machine.engine, link))
            .await?
        {
            Some(made) => made,
            None => {
                link.unless_signalled(machine.engine.image(
                    &container.image,
                    container.pull,
                    container.platform.as_deref(),
                    link,
                ))
                .await?
            }
        };
        let by_health =
            || Ready { port: None, run: None, healthcheck: true, timeout: HEALTH_TIMEOUT };
        let readiness = Readiness {
            ready: service.ready.clone().or(image.has_health_check().then(by_health)),
            settle: deploy.settle,
        };
        // By its name where that is the same, which people can read in `docker ps`.
        if machine
            .engine
            .find(&container.image, None)
            .await?
            .is_none_or(|named| named.id != image.id)
        {
            container.image = image.id;
        }
        (container.name, container.pull) = (Some(format!("{name}{NEW}")), Pull::Never);
        container.options.labels.extend([
            (SERVICE.into(), deploy.name.clone()),
            (NAME.into(), name.into()),
            (READINESS.into(), readiness.to_label()),
        ]);
        Ok((Box::pin(create_lasting(machine, &service, &deploy.lasting, link)).await?, readiness))
    }

    async fn switch(
        &self,
        old: Option<&Found>,
        new: &Created,
        readiness: &Readiness,
    ) -> Result<(), Failure> {
        let goes_on = || self.link.unless_signalled(async { Ok(()) });
        goes_on().await?;
        if let Some(old) = old.filter(|old| old.is_running) {
            self.link.log(Level::Info, format!("Stopping the previous {}", self.deploy.name));
            old.container.halt().await?;
        }
        goes_on().await?;
        self.link.log(Level::Info, format!("Starting the new {}", self.deploy.name));
        readiness.expect_free_port(new, self.machine).await?;
        new.launch().await?;
        readiness.wait(new, self.machine, &self.probe(), self.link).await
    }

    /// The new one goes last, since it is the sign that the old one must be started. Returns whether
    /// there is an old one.
    async fn go_back(&self, new: &Created, old: Option<&Found>) -> Result<bool, Failure> {
        new.halt().await?;
        if let Some(old) = old {
            self.link.log(Level::Warn, format!("Bringing the previous {} back", self.deploy.name));
            old.container.launch().await?;
        }
        new.discard(true).await?;
        let Some(old) = old else { return Ok(false) };
        let readiness = Readiness::from_label(old.labels.get(READINESS).map_or("", String::as_str));
        readiness
            .wait(&old.container, self.machine, &self.probe(), &self.link.until_killed())
            .await
            .map(|()| true)
    }

    /// Ends what is half done, in one way or the other. Returns the container that stands for the service.
    async fn recover(&self) -> Result<Option<Found>, Failure> {
        let list = async || containers_of(&self.deploy.name, &self.machine.engine).await;
        let is_settled =
            |found: &&Found| !found.name.ends_with(NEW) && !found.name.ends_with(READY);
        let found = list().await?;
        let old = found.iter().find(is_settled);
        if let Some((ready, name)) =
            found.iter().find_map(|found| Some((found, found.name.strip_suffix(READY)?)))
        {
            if let Some(old) = old {
                old.container.discard(false).await?;
            }
            ready.container.rename(name).await?;
        } else if let Some(new) = found.iter().find(|found| found.name.ends_with(NEW)) {
            self.link.log(
                Level::Warn,
                format!(
                    "An earlier deploy of {} was cut off, and is undone first",
                    self.deploy.name
                ),
            );
            if let Some(old) = old {
                // The engine may still be stopping it, and would not start it again.
                old.container.halt().await?;
            }
            if let Err(failure) = self.go_back(&new.container, old).await {
                // The deploy that follows may well be the cure.
                self.link
                    .log(Level::Warn, format!("The previous one is not back: {}", failure.message));
                new.container.discard(true).await?;
            }
        }
        Ok(list().await?.into_iter().find(|found| is_settled(&found)))
    }

    fn probe(&self) -> Container {
        let agent_binary =
            self.deploy.service.as_ref().and_then(|service| service.container.agent_binary.clone());
        Container { agent_binary, ..Container::default() }
    }
}
