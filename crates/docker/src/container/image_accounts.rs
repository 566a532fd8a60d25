//! Reads the users and groups of an image.

use std::io::Write as _;
use std::path::Path;

use playbook_agent::container::accounts::{Accounts, FILES};
use playbook_protocol::{Digest, Failure};
use playbook_system::channel::JobLink;
use playbook_system::folders;

use crate::api::{ContainerSpec, Image, Resources};

/// Returns the accounts of `image`. Reading the files takes a container, so they are cached by
/// the image's id.
pub async fn accounts_of(
    image: &Image,
    resources: &mut Resources,
    link: &JobLink,
) -> Result<Accounts, Failure> {
    let entry = folders::cache(link.run())
        .map(|cache| cache.join("accounts-1").join(Digest::of(image.id.as_bytes()).to_string()));
    if let Some(known) = entry.as_deref().and_then(read) {
        return Ok(known);
    }
    let container = resources.container(ContainerSpec::idle(image), link).await?;
    let mut accounts = Accounts::default();
    for (text, file) in accounts.0.iter_mut().zip(FILES) {
        *text =
            String::from_utf8_lossy(&container.read_file(file).await?.unwrap_or_default()).into();
    }
    // If the cache cannot be written, the next step reads the files again.
    let _ = entry.map(|entry| write(&accounts, &entry));
    Ok(accounts)
}

/// Reads a cache entry. The first line is the digest of the second, which has both texts as
/// JSON.
fn read(entry: &Path) -> Option<Accounts> {
    let text = std::fs::read_to_string(entry).ok()?;
    let (digest, json) = text.split_once('\n')?;
    serde_json::from_str(json)
        .ok()
        .filter(|_| Digest::parse(digest) == Some(Digest::of(json.as_bytes())))
}

fn write(accounts: &Accounts, entry: &Path) -> std::io::Result<()> {
    let folder = entry.parent().unwrap_or(entry);
    std::fs::create_dir_all(folder)?;
    let json = serde_json::to_string(accounts)?;
    let mut file = playbook_system::draft::new_in(folder)?;
    write!(file, "{}\n{json}", Digest::of(json.as_bytes()))?;
    file.persist(entry).map(drop).map_err(Into::into)
}
