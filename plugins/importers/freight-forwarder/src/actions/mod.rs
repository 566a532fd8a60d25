//! What an imported playbook calls as it runs.

mod injection;
mod rubber;
mod yard;

pub use self::injection::{PROGRAMS, inject};
pub use self::rubber::{add_user, delete_user};
pub use self::yard::{search, tags};

fn with_query(url: &str, pairs: &[(&str, &str)]) -> String {
    format!(
        "{url}?{}",
        form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
    )
}
