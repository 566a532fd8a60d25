//! The actions that an imported playbook calls while it runs.

mod injection;
mod marshaling_yard;
mod registry_rubber;

pub use self::injection::{PROGRAMS, inject};
pub use self::marshaling_yard::{search, tags};
pub use self::registry_rubber::{add_user, delete_user};

fn with_query(url: &str, pairs: &[(&str, &str)]) -> String {
    format!(
        "{url}?{}",
        form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
    )
}
