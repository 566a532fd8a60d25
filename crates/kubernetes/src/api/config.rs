//! Finds the cluster and the credentials, as `kubectl` does, from the variables of the run.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use kube::Config;
use kube::config::{ExecConfig, ExecInteractiveMode, KubeConfigOptions, Kubeconfig, NamedContext};
use playbook_format::diagnostic::one_of;
use playbook_net::http::Proxy;
use playbook_protocol::Failure;
use playbook_system::run_context::RunContext;
use playbook_system::{bounded, folders};
use serde_json::json;

/// Where a pod finds its service account.
const ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

/// How to reach a cluster, and as whom.
#[derive(Clone)]
pub struct Access {
    pub config: Config,
    pub proxy: Option<Arc<Proxy>>,
}

/// The settings for `context`, or else for the current one.
pub async fn load(context: Option<&str>, run: &RunContext) -> Result<Access, Failure> {
    let mut files = read_files(run)?;
    if files.contexts.is_empty() && context.is_none() {
        files = own_account(run)?;
    }
    let current = files.current_context.as_deref().filter(|name| !name.is_empty());
    let Some(name) = context.or(current).map(String::from) else {
        return Err(Failure::system("your kubeconfig has no current context").hint(format!(
            "set `context` under `remote.kubernetes` to {}",
            context_names(&files)
        )));
    };
    let chosen = find_context(&files, &name)?;
    let cluster_name = chosen.context.as_ref().map(|context| &context.cluster);
    let cluster = files.clusters.iter().find(|named| Some(&named.name) == cluster_name);
    let own_proxy = cluster.and_then(|named| named.cluster.as_ref()?.proxy_url.clone());
    let options = KubeConfigOptions { context: Some(name.clone()), ..Default::default() };
    let mut config = Config::from_custom_kubeconfig(files, &options).await.map_err(|error| {
        Failure::system(format!("the context `{name}` of your kubeconfig cannot be used: {error}"))
    })?;
    let proxy = match own_proxy.filter(|address| !address.is_empty()) {
        Some(address) => Some(Proxy::at(&address, &config.cluster_url).ok_or_else(|| {
            Failure::system(format!("the `proxy-url` for the context `{name}` is not valid"))
        })?),
        None => Proxy::for_uri(&config.cluster_url, run)?,
    };
    if let Some(plugin) = &mut config.auth_info.exec {
        give_variables(plugin, run);
    }
    Ok(Access { config, proxy: proxy.map(Arc::new) })
}

/// Fails if the kubeconfig lacks the context `name`. The call starts no program, and sends nothing.
pub fn check_context(name: &str, run: &RunContext) -> Result<(), Failure> {
    find_context(&read_files(run)?, name).map(drop)
}

fn find_context<'a>(files: &'a Kubeconfig, name: &str) -> Result<&'a NamedContext, Failure> {
    files.contexts.iter().find(|named| named.name == name).ok_or_else(|| {
        let hint = match files.contexts[..] {
            [] => "set KUBECONFIG, or put the file at ~/.kube/config".into(),
            _ => format!("choose {}", context_names(files)),
        };
        Failure::system(format!("your kubeconfig has no context `{name}`")).hint(hint)
    })
}

fn context_names(files: &Kubeconfig) -> String {
    one_of(files.contexts.iter().map(|named| named.name.as_str()))
}

/// Merges the files of `KUBECONFIG`. As with `kubectl`, the first wins, and any may be missing.
fn read_files(run: &RunContext) -> Result<Kubeconfig, Failure> {
    let paths: Vec<PathBuf> = match run.var_os("KUBECONFIG").filter(|list| !list.is_empty()) {
        Some(list) => std::env::split_paths(&list).collect(),
        None => folders::home(run).map(|home| home.join(".kube/config")).into_iter().collect(),
    };
    let mut merged = Kubeconfig::default();
    for path in paths.iter().filter(|path| path.exists()) {
        let unreadable = |why: &str| {
            Failure::system(format!("the kubeconfig {} cannot be read: {why}", path.display()))
        };
        // The library would read a file of any size, and the file is read again for each context.
        bounded::refuse_pipe(path)?;
        bounded::read(path, bounded::MAX_SETTINGS_BYTES)
            .map_err(|error| unreadable(&error.to_string()))?;
        let read = Kubeconfig::read_from(std::path::absolute(path)?);
        merged = read.and_then(|next| merged.merge(next)).map_err(|error| {
            // The later lines quote the file, which holds credentials.
            unreadable(error.to_string().lines().next().unwrap_or_default())
        })?;
    }
    Ok(merged)
}

/// A kubeconfig for the service account of the pod that the driver itself runs in.
fn own_account(run: &RunContext) -> Result<Kubeconfig, Failure> {
    let address = run.var("KUBERNETES_SERVICE_HOST").zip(run.var("KUBERNETES_SERVICE_PORT"));
    let token = format!("{ACCOUNT}/token");
    let Some((host, port)) = address.filter(|_| Path::new(&token).exists()) else {
        return Err(Failure::system("there is no kubeconfig that names a Kubernetes cluster")
            .hint("set KUBECONFIG, or put the file at ~/.kube/config"));
    };
    let host = if host.contains(':') { format!("[{host}]") } else { host };
    let namespace = fs_err::read_to_string(format!("{ACCOUNT}/namespace"))?;
    let config = json!({
        "current-context": "pod",
        "contexts": [{
            "name": "pod",
            "context": {"cluster": "pod", "user": "pod", "namespace": namespace.trim()},
        }],
        "clusters": [{
            "name": "pod",
            "cluster": {
                "server": format!("https://{host}:{port}"),
                "certificate-authority": format!("{ACCOUNT}/ca.crt"),
            },
        }],
        "users": [{"name": "pod", "user": {"tokenFile": token}}],
    });
    Ok(serde_json::from_value(config).map_err(std::io::Error::other)?)
}

/// Gives a credential plugin the variables that any program of the run gets. The library would
/// pass on those of the process, with the run's secrets among them.
#[expect(clippy::disallowed_methods, reason = "the variables of the process are taken away")]
fn give_variables(plugin: &mut ExecConfig, run: &RunContext) {
    let command = run.command("");
    let of_run = command.as_std().get_envs().filter_map(|(name, value)| {
        let pair = [("name", name.to_str()?), ("value", value?.to_str()?)];
        Some(HashMap::from(pair.map(|(key, text)| (key.to_owned(), text.to_owned()))))
    });
    let given: Vec<_> = of_run.chain(plugin.env.take().into_iter().flatten()).collect();
    let inherited = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let is_given = |name: &String| given.iter().any(|pair| pair.get("name") == Some(name));
    plugin.drop_env = Some(inherited.filter(|name| !is_given(name)).collect());
    plugin.env = Some(given);
    // A plugin must not read a step's input, or the terminal of a program that embeds playbook.
    if run.is_embedded() || !std::io::IsTerminal::is_terminal(&std::io::stdin()) {
        plugin.interactive_mode = Some(ExecInteractiveMode::Never);
    }
}
