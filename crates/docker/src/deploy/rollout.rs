//! A deploy on one engine. That holds all of the state, in the names of the services' containers:
//!
//! 1. Each new one is created as `NAME.playbook-new`. In order, each old one is stopped, and its new
//!    one started.
//! 2. Once all are ready, the first becomes `NAME.playbook-ready`. That one request decides the deploy.
//! 3. The old ones are removed, and the new ones become `NAME`, the first of them last.
//!
//! So whoever finds a `ready` goes on, and whoever finds only `new` ones goes back.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use globset::Glob;
use playbook_protocol::{
    Container, Deploy, DeployMember, DeployState, Failure, Level, MountReview, Ready, Service,
};
use playbook_system::channel::JobLink;

use super::readiness::Readiness;
use crate::api::{Created, Engine, Found, Resources};
use crate::built_ins::settle_image;
use crate::container::{
    Containers, DockerHost, Ownership, create_alone, describe_log, misses_the_host,
};

const SERVICE: &str = "playbook.service";
const NAME: &str = "playbook.name";
const READINESS: &str = "playbook.readiness";
const NEW: &str = ".playbook-new";
const READY: &str = ".playbook-ready";

const HEALTH_TIMEOUT: Duration = Duration::from_mins(2);

/// The containers of a service, with those from elsewhere that it `replaces`.
pub async fn versions(member: &DeployMember, engine: &Engine) -> Result<Vec<Found>, Failure> {
    let mut found = engine.containers_with("label", &format!("{SERVICE}={}", member.name)).await?;
    found.retain(is_deployed);
    if let Some(names) = member.replaces.as_deref().and_then(|glob| Glob::new(glob).ok()) {
        let (names, all) = (names.compile_matcher(), engine.containers().await?);
        let is_replaced = |other: &Found| {
            !is_deployed(other)
                && !other.is_of_a_run()
                && !other.name.contains(".playbook-")
                && names.is_match(&other.name)
        };
        found.extend(all.into_iter().filter(is_replaced));
    }
    Ok(found)
}

/// Labels pass from a container to an image of it and on to that one's containers, and names do not.
fn is_deployed(found: &Found) -> bool {
    let rest = found.labels.get(NAME).and_then(|name| found.name.strip_prefix(name));
    rest.is_some_and(|rest| ["", NEW, READY].contains(&rest))
}

/// While it is our turn for all of the services.
#[derive(Clone, Copy)]
pub struct Rollout<'a> {
    pub deploy: &'a Deploy,
    pub machine: &'a Arc<DockerHost>,
    pub containers: &'a Containers,
    pub link: &'a JobLink,
}

/// One service on its way from old containers to a new one.
struct Change<'a> {
    member: &'a DeployMember,
    old: Vec<Found>,
    new: Created,
    /// What `new` is called in the end.
    name: String,
    readiness: Readiness,
}

impl<'a> Rollout<'a> {
    /// Returns the ids of the containers that now stand for the services.
    pub async fn deploy(self) -> Result<Vec<String>, Failure> {
        self.review_strangers().await?;
        self.recover().await?;
        let (mut changes, mut ids) = (Vec::new(), Vec::new());
        if let Err(failure) = self.prepare(&mut changes, &mut ids).await {
            for change in &changes {
                change.new.discard(true).await?;
            }
            return Err(failure);
        }
        for (index, change) in changes.iter().enumerate() {
            let switched =
                async { self.switch(change).await.and(still_run(&changes[..index]).await) };
            let Err(mut failure) = switched.await else { continue };
            failure.message =
                format!("the new {} is not deployed: {}", change.member.name, failure.message);
            let stopped = changes[..=index]
                .iter()
                .flat_map(Change::old_ones)
                .filter(|(_, old)| old.is_running);
            let how = match self.go_back(&changes, stopped.collect()).await {
                Ok(true) => "the previous one is running again".into(),
                Ok(false) => "there was no running one to go back to".into(),
                Err(also) => format!("the previous one is not back either: {}", also.message),
            };
            failure.hints.insert(0, how);
            return Err(failure);
        }
        if let Some(first) = changes.first() {
            first.new.rename(&format!("{}{READY}", first.name)).await?;
            complete(&changes).await?;
        }
        for Change { member, .. } in &changes {
            self.link.log(
                Level::Info,
                format!("Deployed {} on {}", member.name, self.machine.engine.address),
            );
        }
        for member in
            self.deploy.members.iter().filter(|member| member.state == DeployState::Absent)
        {
            self.remove(member).await?;
        }
        Ok(ids)
    }

    /// The policy allows us to stop only what it would allow us to start.
    async fn review_strangers(self) -> Result<(), Failure> {
        for member in self.deploy.members.iter().filter(|member| member.replaces.is_some()) {
            let found = versions(member, &self.machine.engine).await?;
            let images: Vec<_> = found
                .into_iter()
                .filter(|found| !is_deployed(found))
                .map(|found| found.image)
                .collect();
            if !images.is_empty() {
                self.link
                    .unless_signalled(
                        self.link.review(MountReview { images, ..MountReview::default() }),
                    )
                    .await?;
            }
        }
        Ok(())
    }

    /// The check of a port would pass in a network that no one else can reach.
    async fn expect_reachable(self, name: &str, service: &Service) -> Result<(), Failure> {
        if !misses_the_host(&service.container, &self.machine.engine).await {
            return Ok(());
        }
        let why = format!(
            "the host could not reach {name}, since this engine is rootless or in a virtual machine"
        );
        if let Some(port) = service.ready.as_ref().and_then(|ready| ready.ports.first()) {
            return Err(Failure::step(why).hint(format!(
                "add `ports: ['{port}:{port}']`, or `network: host` if only containers need it"
            )));
        }
        self.link.log(Level::Warn, format!("Without `ports`, {why}"));
        Ok(())
    }

    /// All that can fail without a cost, such as a pull, happens here.
    async fn prepare(
        self,
        changes: &mut Vec<Change<'a>>,
        ids: &mut Vec<String>,
    ) -> Result<(), Failure> {
        // The ids of those so far, by the names that later ones know them by.
        let mut peers = HashMap::new();
        for member in
            self.deploy.members.iter().filter(|member| member.state != DeployState::Absent)
        {
            let old = versions(member, &self.machine.engine).await?;
            let named = member
                .service
                .as_ref()
                .map(|service| service.container.name.as_ref().unwrap_or(&member.name));
            let best = old
                .iter()
                .max_by_key(|old| (is_deployed(old), Some(&old.name) == named, old.is_running));
            let id = match (
                best.filter(|_| member.state == DeployState::Present),
                member.service.as_ref().zip(named),
            ) {
                (Some(kept), _) => {
                    if let Some(name) =
                        named.filter(|name| !is_deployed(kept) && **name != kept.name)
                    {
                        kept.container.rename(name).await?;
                    }
                    kept.container.id.clone()
                }
                (None, Some((service, name))) => {
                    self.expect_free(name, &old).await?;
                    self.expect_reachable(name, service).await?;
                    let (new, readiness) =
                        self.create(member, service.clone(), name, &peers).await?;
                    let id = new.id.clone();
                    changes.push(Change { member, old, new, name: name.clone(), readiness });
                    id
                }
                (None, None) => continue,
            };
            peers.insert(named.unwrap_or(&member.name).as_str(), id.clone());
            ids.push(id);
        }
        Ok(())
    }

    async fn expect_free(self, name: &str, old: &[Found]) -> Result<(), Failure> {
        if old.iter().all(|old| old.name != name)
            && self.machine.engine.container_named(name).await?.is_some()
        {
            let message = format!("a container called {name} is there, and is not this service's");
            return Err(Failure::step(message)
                .hint("remove it, name it under `replaces`, or choose another name"));
        }
        Ok(())
    }

    async fn create(
        self,
        member: &DeployMember,
        mut service: Service,
        name: &str,
        peers: &HashMap<&str, String>,
    ) -> Result<(Created, Readiness), Failure> {
        let Self { machine, containers, link, .. } = self;
        let container = &mut service.container;
        let image = settle_image(container, &machine.engine, containers, link).await?;
        let by_health =
            || Ready { ports: Vec::new(), run: None, healthcheck: true, timeout: HEALTH_TIMEOUT };
        let ready = service.ready.clone().or(image.has_health_check().then(by_health));
        let readiness = Readiness { ready, settle: member.settle, may_exit: member.may_exit };
        let linked = container.links.iter_mut().map(|(other, _)| other);
        for other in linked.chain(container.volumes_from.iter_mut().map(|(other, _)| other)) {
            if let Some(id) = peers.get(other.as_str()) {
                other.clone_from(id);
            }
        }
        container.name = Some(format!("{name}{NEW}"));
        container.options.labels.extend([
            (SERVICE.into(), member.name.clone()),
            (NAME.into(), name.into()),
            (READINESS.into(), readiness.to_label()),
        ]);
        let mut resources = Resources::new(&machine.engine)?;
        let created = Box::pin(create_alone(
            machine,
            &service,
            Some(&member.lasting),
            &mut resources,
            &mut Ownership::default(),
            link,
        ))
        .await;
        resources.remove(link).await;
        Ok((created?.0, readiness))
    }

    async fn switch(
        self,
        Change { member, old, new, readiness, .. }: &Change<'_>,
    ) -> Result<(), Failure> {
        let goes_on = || self.link.unless_signalled(async { Ok(()) });
        goes_on().await?;
        for old in old.iter().filter(|old| old.is_running) {
            self.link.log(Level::Info, format!("Stopping the previous {}", member.name));
            old.container.halt().await?;
        }
        goes_on().await?;
        self.link.log(Level::Info, format!("Starting the new {}", member.name));
        readiness.expect_free_ports(new, self.machine).await?;
        new.launch().await?;
        readiness.wait(new, self.machine, &self.probe(), self.link).await
    }

    /// The new ones go last, since they are the sign that the old ones must be started. Returns
    /// whether there are any of those.
    async fn go_back(
        self,
        changes: &[Change<'_>],
        old: Vec<(&DeployMember, &Found)>,
    ) -> Result<bool, Failure> {
        for change in changes.iter().rev() {
            change.new.halt().await?;
        }
        for (member, old) in &old {
            self.link.log(Level::Warn, format!("Bringing the previous {} back", member.name));
            old.container.launch().await?;
        }
        for change in changes.iter().rev() {
            change.new.discard(true).await?;
        }
        for (member, old) in &old {
            let mut readiness = readiness_of(old);
            readiness.may_exit |= member.may_exit;
            readiness
                .wait(&old.container, self.machine, &self.probe(), &self.link.until_killed())
                .await?;
        }
        Ok(!old.is_empty())
    }

    async fn remove(self, member: &DeployMember) -> Result<(), Failure> {
        let old = versions(member, &self.machine.engine).await?;
        for old in &old {
            old.container.halt().await?;
            old.container.discard(false).await?;
        }
        let how = if old.is_empty() { "is not there" } else { "is removed" };
        self.link.log(Level::Info, format!("{} {how}", member.name));
        Ok(())
    }

    /// Ends what is half done, in one way or the other.
    async fn recover(self) -> Result<(), Failure> {
        let (mut changes, mut is_decided) = (Vec::new(), false);
        for member in &self.deploy.members {
            let found = versions(member, &self.machine.engine).await?;
            let (begun, old): (Vec<_>, _) =
                found.into_iter().partition(|found| found.name.contains(".playbook-"));
            let Some(new) = begun.into_iter().next() else { continue };
            let (name, readiness) =
                (new.labels.get(NAME).cloned().unwrap_or_default(), readiness_of(&new));
            let place = if new.name.ends_with(READY) { 0 } else { changes.len() };
            is_decided |= new.name.ends_with(READY);
            changes.insert(place, Change { member, old, new: new.container, name, readiness });
        }
        let Some(first) = changes.first() else { return Ok(()) };
        if is_decided {
            return complete(&changes).await;
        }
        self.link.log(
            Level::Warn,
            format!("An earlier deploy of {} was cut off, and is undone first", first.member.name),
        );
        // Which of several ran is not known any more, so the likeliest of each is started.
        let old: Vec<_> = changes
            .iter()
            .filter_map(|change| {
                change
                    .old_ones()
                    .max_by_key(|(_, old)| (is_deployed(old), old.is_running, &old.name))
            })
            .collect();
        for (_, old) in &old {
            // The engine may still be stopping it, and would not start it again.
            old.container.halt().await?;
        }
        if let Err(failure) = self.go_back(&changes, old).await {
            // The deploy that follows may well be the cure.
            self.link
                .log(Level::Warn, format!("The previous one is not back: {}", failure.message));
            for change in &changes {
                change.new.discard(true).await?;
            }
        }
        Ok(())
    }

    fn probe(self) -> Container {
        let agent_binary =
            self.deploy.containers().find_map(|container| container.agent_binary.clone());
        Container { agent_binary, ..Container::default() }
    }
}

impl Change<'_> {
    fn old_ones(&self) -> impl Iterator<Item = (&DeployMember, &Found)> {
        self.old.iter().map(|old| (self.member, old))
    }
}

/// One may break only once a later one uses it.
async fn still_run(earlier: &[Change<'_>]) -> Result<(), Failure> {
    for Change { member, new, .. } in earlier {
        if let Some(how) = new.breakdown(member.may_exit).await? {
            return Err(Failure::step(format!("meanwhile, {} {how}", member.name))
                .hint(describe_log(&new.log_tail().await)));
        }
    }
    Ok(())
}

fn readiness_of(found: &Found) -> Readiness {
    Readiness::from_label(found.labels.get(READINESS).map_or("", String::as_str))
}

async fn complete(changes: &[Change<'_>]) -> Result<(), Failure> {
    for change in changes.iter().rev() {
        for old in &change.old {
            old.container.discard(false).await?;
        }
        change.new.rename(&change.name).await?;
    }
    Ok(())
}
