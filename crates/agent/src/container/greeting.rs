//! Waits for the agent of a container, which the image's entrypoint may have to start.

use playbook_protocol::{Container, Failure, Level};
use playbook_system::channel::{Connection, JobLink};

/// Waits for the agent's greeting, and logs what the entrypoint has printed before it. If the
/// container ends first, `explain` gets the words for when that was, and what the container
/// printed.
pub async fn await_agent<F: Future<Output = Failure>>(
    connection: &mut Connection,
    container: &Container,
    explain: impl FnOnce(&'static str, String) -> F,
    link: &JobLink,
) -> Result<(), Failure> {
    if link.unless_signalled(connection.wait_for_greeting(link)).await? {
        for line in connection.take_stray_text().lines() {
            link.log(Level::Info, format!("{}: {line}", container.image));
        }
        return Ok(());
    }
    let failure = explain("before playbook could start in it", connection.stray_text()).await;
    let hint = "the image's entrypoint must run its arguments, as `exec \"$@\"` does; \
        else remove `entrypoint: image`";
    Err(if container.keep_entrypoint { failure.hint(hint) } else { failure })
}
