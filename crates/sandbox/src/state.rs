//! All that a guest can reach during one call.

use std::sync::Arc;

use playbook_protocol::{Failure, Grant, Level, Plugin, Stream};
use playbook_system::channel::JobLink;
use wasmtime::component::ResourceTable;
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

use crate::capability::files::GrantedFile;
use crate::capability::folders::Opened;
use crate::capability::{Denials, Exec, Net, PluginHost, env, folders};
use crate::limits::{Limiter, MAX_HANDLES, MAX_HEADER_BYTES, MAX_RANDOM_BYTES};
use crate::output::Output;

/// The data of a call's store.
pub struct State {
    wasi: WasiCtx,
    http: WasiHttpCtx,
    pub table: ResourceTable,
    pub files: Vec<GrantedFile>,
    /// Whether only their owner may read the files that the guest creates.
    pub creates_private_files: bool,
    pub net: Net,
    outputs: [Output; 2],
    pub name: String,
    pub config: String,
    pub link: JobLink,
    pub exec: Exec,
    pub limiter: Limiter,
    pub denials: Denials,
}

impl State {
    pub fn new(
        plugin: &Plugin,
        plugin_host: Option<Arc<dyn PluginHost>>,
        link: &JobLink,
    ) -> Result<Self, Failure> {
        let Plugin { name, grant, .. } = plugin;
        let outputs = [Stream::Stdout, Stream::Stderr].map(|stream| Output::new(link, stream));
        let mut wasi = WasiCtx::builder();
        wasi.stdout(outputs[0].clone())
            .stderr(outputs[1].clone())
            .allow_tcp(false)
            .allow_udp(false)
            .allow_ip_name_lookup(false)
            .max_random_size(MAX_RANDOM_BYTES);
        if let Some(plugin_host) = plugin_host.as_ref().filter(|_| !grant.env.is_empty()) {
            wasi.envs(&env::visible(&grant.env, plugin_host.variables()));
        }
        let Opened { files, missing } = folders::open(grant, &mut wasi)?;
        for missing in missing {
            link.log(
                Level::Warn,
                format!("{name} may read {missing}, but there is no such file or folder"),
            );
        }
        let mut http = WasiHttpCtx::new();
        http.set_field_size_limit(MAX_HEADER_BYTES);
        let mut table = ResourceTable::new();
        table.set_max_capacity(MAX_HANDLES);
        let denials = Denials::default();
        Ok(Self {
            wasi: wasi.build(),
            http,
            table,
            files,
            creates_private_files: false,
            net: Net::new(plugin, link.run(), &denials),
            outputs,
            name: name.clone(),
            config: plugin.config.clone(),
            link: link.clone(),
            exec: Exec::new(grant, plugin_host, &denials),
            limiter: Limiter::new(grant.memory.unwrap_or(Grant::DEFAULT_MEMORY)),
            denials,
        })
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.outputs.iter().for_each(Output::finish);
    }
}

impl WasiView for State {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi, table: &mut self.table }
    }
}

impl WasiHttpView for State {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        WasiHttpCtxView { ctx: &mut self.http, table: &mut self.table, hooks: &mut self.net }
    }
}
