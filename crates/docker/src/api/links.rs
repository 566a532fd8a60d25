//! The variables such as `DB_PORT_5432_TCP_ADDR` that a link on the default bridge brings.

use playbook_protocol::Failure;

use super::ContainerHandle;

/// The minor API version of Docker 29, the first engine that does not set the variables.
const NO_LINK_VARIABLES_SINCE: usize = 52;

impl ContainerHandle {
    /// The variables of a link to this container, as `K=V`, where the engine does not set them.
    pub async fn link_variables(&self, alias: &str) -> Result<Vec<String>, Failure> {
        if !self.engine.is_docker_since(NO_LINK_VARIABLES_SINCE) {
            return Ok(Vec::new());
        }
        let exposed = self.inspect().await?.config.exposed_ports;
        let ports = exposed.keys().filter_map(|port| port.split_once('/'));
        let mut ports: Vec<(u16, _)> =
            ports.filter_map(|(number, protocol)| Some((number.parse().ok()?, protocol))).collect();
        ports.sort_by_key(|(number, protocol)| (*protocol != "tcp", *number));
        // A service has no address before it starts, but its alias will resolve.
        let host = self.ip_address().await?.unwrap_or(alias.into());
        let prefix = format!("{}_PORT", alias.to_uppercase().replace('-', "_"));
        let first = ports
            .first()
            .map(|(number, protocol)| format!("{prefix}={protocol}://{host}:{number}"));
        let per_port = ports.iter().flat_map(|(number, protocol)| {
            let name = format!("{prefix}_{number}_{}", protocol.to_uppercase());
            [
                format!("{name}={protocol}://{host}:{number}"),
                format!("{name}_ADDR={host}"),
                format!("{name}_PORT={number}"),
                format!("{name}_PROTO={protocol}"),
            ]
        });
        Ok(first.into_iter().chain(per_port).collect())
    }
}
