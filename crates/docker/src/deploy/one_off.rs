//! `sys_run`.

use futures_util::StreamExt;
use playbook_protocol::{Cause, Failure, JobEvent, OneOff, Value};
use playbook_system::channel::JobLink;

use crate::api::{Created, Resources};
use crate::built_ins::{Done, settle_image, watched};
use crate::container::{Containers, Ownership, create_alone};

pub async fn run(one_off: &OneOff, containers: &Containers, link: &JobLink) -> Done {
    let machine = containers.machine(one_off.host.as_deref(), link).await?;
    let mut service = one_off.service.clone();
    settle_image(&mut service.container, &machine.engine, containers, link).await?;
    let mut resources = Resources::new(&machine.engine)?;
    let mut ownership = Ownership::default();
    let ended = async {
        let (container, mut belongings) =
            Box::pin(create_alone(&machine, &service, None, &mut resources, &mut ownership, link))
                .await?;
        let ended = watched(&machine.engine, link, follow(&container, link)).await;
        if link.signal().is_some() {
            let _ = link.until_killed().unless_signalled(container.halt()).await;
        }
        belongings.uploads.fetch(link).await.and(ended)
    };
    let ended = ended.await;
    resources.remove(link).await;
    ownership.restore(&machine, link).await;
    match ended? {
        0 => Ok((String::new(), Value::Null)),
        code => {
            let failure = Failure::step(format!("the container ended with exit code {code}"));
            Err(failure.cause(Cause::Exit(code.try_into().unwrap_or(u8::MAX))))
        }
    }
}

/// Returns its exit code.
async fn follow(container: &Created, link: &JobLink) -> Result<i64, Failure> {
    let mut pipes = container.start(false).await?;
    while let Some((stream, bytes)) = pipes.output.next().await.transpose()? {
        link.emit(JobEvent::Output(stream, bytes));
        link.room().await;
    }
    container.exit_code().await
}
