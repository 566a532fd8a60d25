//! Finds each `${{ expression }}` in a text, evaluates it, and passes its value to a script as
//! data.

mod arithmetic;
mod best;
mod bridge;
mod compare;
mod evaluation_state;
mod expander;
mod files;
mod filters;
mod interpreter;
mod missing;
mod number;
mod path_filters;
mod quoting;
mod references;
mod secrecy;
mod shell;
mod sorting;
mod spelling;
mod template;
mod world;

pub use bridge::holds;
pub use expander::{Bindings, Expander, LargeValues, Missing};
pub use files::FileQuery;
pub use number::Number;
pub use references::{mentions, paths_in, plain_references, refuse_secrets};
pub use shell::{Script, ScriptPart, unquoted_lookalike};
pub use template::{
    in_double_quotes, is_whole, literal, literal_parts, map_expressions, map_literal_text, mark,
    span_of_value,
};
pub use world::{Need, Root, Unresolved, World};
