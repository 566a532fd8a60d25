//! The REST API of an MLflow tracking server.

use std::collections::BTreeMap;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use playbook_sdk::http::{Request, Response};
use playbook_sdk::{Error, Explain, Result, Value, json};

use crate::entries::{Batch, tag};

/// One request takes 1,000 entries in all, of which 100 may be parameters and 100 tags.
const MAX_METRICS: usize = 800;
const MAX_OTHERS: usize = 100;

pub struct Client {
    url: String,
    headers: BTreeMap<String, String>,
}

impl Client {
    pub fn new(url: &str, headers: BTreeMap<String, String>) -> Self {
        Self { url: url.trim_end_matches('/').into(), headers }
    }

    /// The address of a run in MLflow's own pages.
    pub fn page(&self, experiment: &str, run: &str) -> String {
        format!("{}/#/experiments/{experiment}/runs/{run}", self.url)
    }

    /// Returns the id of the experiment `name`, which is created if it is missing.
    pub fn experiment(&self, name: &str) -> Result<String> {
        if let Some(id) = self.find_experiment(name)? {
            return Ok(id);
        }
        match self.post("experiments/create", &json!({"name": name})) {
            Ok(answer) => id_in(&answer["experiment_id"]),
            // Another run may have created it meanwhile.
            Err(error) => self.find_experiment(name)?.ok_or(error),
        }
    }

    fn find_experiment(&self, name: &str) -> Result<Option<String>> {
        let name = utf8_percent_encode(name, NON_ALPHANUMERIC);
        let path = format!("experiments/get-by-name?experiment_name={name}");
        let response = self.request("GET", &path).send_with_retries()?;
        if response.status == 404 {
            return Ok(None);
        }
        let experiment = &body_of(response)?["experiment"];
        if experiment["lifecycle_stage"] == "deleted" {
            return Err(
                Error::new("it was deleted").hint("restore it, or name another `experiment`")
            );
        }
        id_in(&experiment["experiment_id"]).map(Some)
    }

    /// Creates a run, and returns its id.
    pub fn create_run(
        &self,
        experiment: &str,
        name: &str,
        start: i64,
        tags: &[(String, String)],
    ) -> Result<String> {
        let tags: Vec<_> = tags.iter().map(|(key, value)| tag(key, value)).collect();
        let name = format!("{name:.250}");
        let run = json!({"experiment_id": experiment, "run_name": name, "start_time": start, "tags": tags});
        id_in(&self.post("runs/create", &run)?["run"]["info"]["run_id"])
    }

    pub fn log(&self, run: &str, Batch { params, metrics, tags }: Batch) -> Result<()> {
        let mut params = params.chunks(MAX_OTHERS);
        let mut metrics = metrics.chunks(MAX_METRICS);
        let mut tags = tags.chunks(MAX_OTHERS);
        loop {
            let parts = [params.next(), metrics.next(), tags.next()];
            if parts.iter().all(Option::is_none) {
                return Ok(());
            }
            let [params, metrics, tags] = parts.map(Option::unwrap_or_default);
            let body = json!({"run_id": run, "params": params, "metrics": metrics, "tags": tags});
            self.post("runs/log-batch", &body)?;
        }
    }

    /// Ends a run. `status` is the word of playbook's event.
    pub fn end(&self, run: &str, status: &str, time: i64) -> Result<()> {
        let status = match status {
            "failed" => "FAILED",
            "stopped" | "pruned" => "KILLED",
            _ => "FINISHED",
        };
        let body = json!({"run_id": run, "status": status, "end_time": time});
        self.post("runs/update", &body).map(drop)
    }

    fn request(&self, method: &str, path: &str) -> Request {
        let mut request = Request::new(method, &format!("{}/api/2.0/mlflow/{path}", self.url));
        request.headers.extend(self.headers.clone());
        request
    }

    fn post(&self, path: &str, body: &Value) -> Result<Value> {
        let response = self.request("POST", path).json(body)?.send_with_retries();
        response.and_then(body_of).explain(format!("`{path}` failed"))
    }
}

fn body_of(response: Response) -> Result<Value> {
    response.success()?.json()
}

fn id_in(value: &Value) -> Result<String> {
    value.as_str().map(Into::into).explain("the server's answer has no id")
}
