//! Tools for plugin authors: a scaffold to start from, the build, and the tests.

mod build;
mod capture;
mod case_runner;
mod project;
mod python;
mod refresh;
mod scaffold;
mod test;

pub use project::{Language, Project};
pub use scaffold::{KINDS, scaffold};
pub use test::test;
