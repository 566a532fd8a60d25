//! For those who write plugins: a folder to start from, its build, and its tests.

mod build;
mod capture;
mod perform;
mod project;
mod scaffold;
mod test;

pub use project::{Language, Project};
pub use scaffold::{KINDS, scaffold};
pub use test::test;
