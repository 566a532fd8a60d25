//! The port at which the relays of Slurm jobs reach this machine. It is chosen as `srun` chooses
//! its own, so that a firewall which lets `srun` work lets playbook work too.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use futures_util::future::try_join_all;
use playbook_net::pinned::PinnedStream;
use playbook_protocol::{Failure, Slurm};
use playbook_system::channel::JobLink;
use playbook_system::run_context::RunContext;
use tokio::net::UdpSocket;
use tokio::sync::{Mutex, oneshot};

use super::cluster::Cluster;
use super::queue::{ask, client};
use super::ranks::Rank;
use super::srun;
use crate::backends::relay::{Arrival, JobFolder, Listener, NotStarted, Start, Ticket};

/// The listeners, by the `address` of their jobs.
#[derive(Default)]
pub struct Callbacks(Mutex<HashMap<Option<String>, Arc<Listener>>>);

/// The relays of one Slurm job, which are yet to connect.
pub struct ExpectedRanks {
    start: Start,
    connections: Vec<oneshot::Receiver<PinnedStream>>,
}

impl Callbacks {
    pub async fn close(&self) {
        self.0.lock().await.clear();
    }

    async fn listener(&self, slurm: &Slurm, run: &RunContext) -> Result<Arc<Listener>, Failure> {
        let mut listeners = self.0.lock().await;
        if let Some(listener) = listeners.get(&slurm.address) {
            return Ok(Arc::clone(listener));
        }
        JobFolder::remove_old(run);
        let mut scontrol = client("scontrol", run);
        let config = ask(scontrol.args(["show", "config"])).await.unwrap_or_default();
        let opened = Listener::open(slurm.address.as_deref(), srun_ports(&config)).await;
        let mut listener = opened.map_err(|failure| {
            failure.hint(
                "`address` under `slurm` must be this machine's, and a port of SrunPortRange free",
            )
        })?;
        if slurm.address.is_none()
            && let Some(address) = address_towards_controller(&config).await
        {
            listener.prefer(address);
        }
        Ok(Arc::clone(listeners.entry(slurm.address.clone()).or_insert(Arc::new(listener))))
    }
}

impl ExpectedRanks {
    /// Also returns a ticket for each rank.
    pub async fn new(
        cluster: &Cluster,
        slurm: &Slurm,
        folder: &Path,
        link: &JobLink,
    ) -> Result<(Self, Vec<Ticket>), Failure> {
        let agent = cluster.binary.command("--far", link).await?;
        let model = srun::with_clean_variables("sh", link.run());
        let mut start = Start::new(slurm.setup.as_deref(), &agent, folder, &model)?;
        if slurm.has_ranks() {
            start.script.insert_str(0, &rank_variables(slurm));
        }
        let listener = link.unless_signalled(cluster.callbacks.listener(slurm, link.run())).await?;
        let expected = (0..slurm.rank_count()).map(|_| listener.expect_job());
        let (tickets, connections) = expected.collect::<Result<_, _>>()?;
        Ok((Self { start, connections }, tickets))
    }

    /// Sends the relays no variables. `srun` gives them the run's, as far as its `--export` allows.
    pub fn leave_variables_to_srun(&mut self) {
        self.start.variables.clear();
    }

    /// Resolves once each rank has run its `setup` and started its agent. `on_arrival` is called
    /// for each relay that connects.
    pub async fn started(
        self,
        on_arrival: impl Fn(),
        link: &JobLink,
    ) -> Result<Vec<Rank>, NotStarted> {
        let start = &self.start;
        let on_arrival = &on_arrival;
        let are_several = self.connections.len() > 1;
        let connections = self.connections.into_iter().enumerate();
        let ranks = connections.map(|(number, connection)| async move {
            let stream = connection.await.map_err(|_| NotStarted::Lost)?;
            let arrival = Arrival::receive(stream, start, link).await?;
            on_arrival();
            let node = arrival.node.clone();
            let agent = arrival.agent(link).await.map_err(|why| match why {
                NotStarted::Setup { printed, .. } if are_several => {
                    NotStarted::Setup { printed, rank: Some((number, node.name.clone())) }
                }
                why => why,
            })?;
            Ok(Rank { peer: agent.peer, node })
        });
        try_join_all(ranks).await
    }
}

/// The shell command that tells a rank's `setup` its place. The address of rank 0 is not known yet.
fn rank_variables(slurm: &Slurm) -> String {
    format!(
        "export RANK=$SLURM_PROCID LOCAL_RANK=$SLURM_LOCALID NODE_RANK=$SLURM_NODEID \
        WORLD_SIZE={} LOCAL_WORLD_SIZE={}\n",
        slurm.rank_count(),
        slurm.tasks_per_node.unwrap_or(1)
    )
}

/// The value of `name` in what `scontrol show config` has printed.
fn setting<'a>(config: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = config.lines().filter_map(|line| line.split_once('='));
    pairs.find(|(own, _)| own.trim() == name).map(|(_, value)| value.trim())
}

fn srun_ports(config: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = setting(config, "SrunPortRange")?.split_once('-')?;
    Some(first.parse().ok().filter(|first| *first > 0)?..=last.parse().ok()?)
}

/// This machine's address on the cluster's own network. A login node's name often stands for its
/// address on the outer one.
async fn address_towards_controller(config: &str) -> Option<IpAddr> {
    // The setting is `NAME` or `NAME(ADDRESS)`.
    let host = setting(config, "SlurmctldHost[0]")?.trim_end_matches(')').rsplit('(').next()?;
    let controller = tokio::net::lookup_host((host, 1)).await.ok()?.next()?;
    let any: IpAddr = if controller.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    // Connecting a UDP socket only chooses a route, and sends nothing.
    let socket = UdpSocket::bind((any, 0)).await.ok()?;
    socket.connect(controller).await.ok()?;
    Some(socket.local_addr().ok()?.ip())
}
