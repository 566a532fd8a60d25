//! Finds the pool that a job reserves from, and measures each machine when it is first needed.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use playbook_protocol::{Cpus, Failure, HopKind, Job, Query, Resources, Route};
use playbook_system::capacity;

use super::queue::{Amounts, PoolId};
use super::{Scheduler, TaskInfo};

/// The pools that have been measured so far.
#[derive(Default)]
pub struct Pools {
    local: OnceCell<PoolId>,
    /// The pools of other machines, by name. An engine that runs on the machine that starts its
    /// containers has no pool of its own.
    remote: RefCell<HashMap<String, Rc<tokio::sync::OnceCell<Option<PoolId>>>>>,
}

/// A pool, with the name of its machine for messages.
pub struct Machine {
    pub pool: PoolId,
    pub name: String,
}

impl From<Resources> for Amounts {
    fn from(resources: Resources) -> Self {
        Self { cpus: resources.cpus.thousandths, memory: resources.memory }
    }
}

impl Scheduler<'_> {
    /// The machine at the end of `route`. `None` if a back end's own queue places the job.
    pub(super) async fn machine_of(
        &self,
        route: &Route,
        info: &Arc<TaskInfo>,
    ) -> Result<Option<Machine>, Failure> {
        if route.any(HopKind::has_queue) {
            return Ok(None);
        }
        let host = route.host().unwrap_or("this machine");
        if let Some(container) = route.container() {
            let name = match &container.host {
                Some(address) => format!("the engine that {host} reaches at {address}"),
                None => format!("the engine of {host}"),
            };
            if let Some(engine) = self.measure_remote(name, route.clone(), info).await? {
                return Ok(Some(engine));
            }
        }
        if route.host().is_some() {
            return self.measure_remote(host.into(), route.to_remote_machine(), info).await;
        }
        let pool = *self.pools.local.get_or_init(|| self.measure_local());
        Ok(Some(Machine { pool, name: host.into() }))
    }

    fn measure_local(&self) -> PoolId {
        let measured = capacity::measure();
        let capacity = Resources {
            cpus: self.options.cpus.map_or(measured.cpus, |cores| Cpus::whole(cores.get())),
            memory: self.options.memory.map_or(measured.memory, u64::from),
        };
        self.dispatcher.queue.borrow_mut().add_pool(capacity.into(), true)
    }

    async fn measure_remote(
        &self,
        name: String,
        route: Route,
        info: &Arc<TaskInfo>,
    ) -> Result<Option<Machine>, Failure> {
        let known = Rc::clone(self.pools.remote.borrow_mut().entry(name.clone()).or_default());
        let measure = async || {
            let query = Job { route, ..Job::query(Query::Capacity) };
            let capacity = Resources::from_value(&self.run_query(query, info).await.outcome?);
            let mut queue = self.dispatcher.queue.borrow_mut();
            Ok::<_, Failure>(capacity.map(|capacity| queue.add_pool(capacity.into(), false)))
        };
        Ok(known.get_or_try_init(measure).await?.map(|pool| Machine { pool, name }))
    }
}
