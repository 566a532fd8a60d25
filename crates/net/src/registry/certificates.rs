//! The certificates that Docker and Podman keep for a registry, in `certs.d`.

use std::io;
use std::path::PathBuf;

use playbook_protocol::Tls;
use playbook_system::bounded;
use playbook_system::folders;
use playbook_system::run_context::RunContext;

/// Reads the TLS settings for `registry`. Each `*.crt` is an authority, and a `*.cert` with its
/// `*.key` is the client certificate.
pub fn read(registry: &str, run: &RunContext) -> io::Result<Tls> {
    let user_folders = folders::configuration(run)
        .into_iter()
        .flat_map(|own| ["docker", "containers"].map(|name| own.with_file_name(name)));
    let system_folders = ["/etc/docker", "/etc/containers"].map(PathBuf::from);
    let folders =
        crate::docker_config::folder(run).into_iter().chain(user_folders).chain(system_folders);
    let entries =
        folders.filter_map(|folder| folder.join("certs.d").join(registry).read_dir().ok());
    let mut tls = Tls { adds_to_roots: true, ..Tls::default() };
    for entry in entries.flatten() {
        let path = entry?.path();
        match path.extension().and_then(|extension| extension.to_str()) {
            Some("crt") => {
                tls.authority
                    .get_or_insert_default()
                    .extend([&bounded::read_settings(path)?, "\n"]);
            }
            Some("cert") if tls.certificate.is_none() => {
                // The key may be readable only by the engine's user.
                tls.key = bounded::read_settings(path.with_extension("key")).ok();
                tls.certificate = Some(bounded::read_settings(path)?);
            }
            _ => {}
        }
    }
    Ok(tls)
}
