//! The back ends that take a job one hop further, to another agent.

pub mod binary;
pub mod peer;
pub mod slurm;
pub mod ssh;
pub mod transport;
