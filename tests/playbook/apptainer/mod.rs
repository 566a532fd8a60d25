//! Tests of what is particular to Apptainer. `backends` has what it shares with other back ends.

mod images;
mod isolation;
mod keys;
mod policy;
