//! The probe as a sampler. Its `config` has `proposals`, the text to answer each `propose` with,
//! and `prune`, the trials to prune. The operation `do` is performed in the function `at`.

use serde_json::Value;

use crate::exports::playbook::plugin::sampler;
use crate::playbook::plugin::host;
use crate::{Failure, Probe, failure, operations};

/// Returns the probe's `config`, after logging the call if it has `trace`.
fn enter(function: &str, arguments: &str) -> Result<Value, Failure> {
    let config: Value = serde_json::from_str(&host::config()).map_err(failure)?;
    if config["trace"] == true {
        println!("{function} {arguments}");
    }
    if let Some(operation) = config["do"].as_str().filter(|_| config["at"] == function) {
        operations::perform(operation, &config, arguments)?;
    }
    Ok(config)
}

impl sampler::Guest for Probe {
    fn begin(search: String) -> Result<(), Failure> {
        enter("begin", &search).map(drop)
    }

    fn propose(trial: u32) -> Result<Option<String>, Failure> {
        let config = enter("propose", &trial.to_string())?;
        let copies = config["copies"].as_u64().and_then(|copies| copies.try_into().ok());
        let proposal = config["proposals"][trial as usize].as_str();
        Ok(proposal.map(|proposal| proposal.repeat(copies.unwrap_or(1))))
    }

    fn report(trial: u32, progress: String) -> Result<bool, Failure> {
        let config = enter("report", &format!("{trial} {progress}"))?;
        Ok(config["prune"].as_array().is_some_and(|pruned| pruned.contains(&trial.into())))
    }

    fn tell(trial: u32, outcome: String) -> Result<(), Failure> {
        enter("tell", &format!("{trial} {outcome}")).map(drop)
    }
}
