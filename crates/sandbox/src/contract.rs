//! Checks a component against the contract, with clearer errors than wasmtime's.

use anyhow::{Result, anyhow, bail};
use wasmtime::Engine;
use wasmtime::component::{Component, InstancePre, Linker};

use crate::causes::unmet_import;
use crate::state::State;

const PACKAGE: &str = "playbook:plugin/";
const VERSION: &str = "1.1.0";

/// Checks that `bytes` are a component. Each error completes "FILE is not a plugin: ...".
pub fn check_header(bytes: &[u8]) -> Result<()> {
    match bytes {
        [0, b'a', b's', b'm', _, _, 1, 0, ..] => Ok(()),
        [0, b'a', b's', b'm', _, _, 0, 0, ..] => {
            bail!(
                "it is a core WebAssembly module, and a plugin is a component; build it for wasm32-wasip2"
            )
        }
        _ if Engine::detect_precompiled(bytes).is_some() => {
            bail!(
                "it is precompiled native code, which no sandbox can hold; \
                 give the component it was made from"
            )
        }
        _ => bail!("it is not a WebAssembly component"),
    }
}

pub fn link(linker: &Linker<State>, component: &Component) -> Result<InstancePre<State>> {
    let ty = component.component_type();
    let engine = linker.engine();
    let names = || ty.imports(engine).chain(ty.exports(engine)).map(|(name, _)| name);
    let version = |name: &'_ str| Some(name.strip_prefix(PACKAGE)?.split_once('@')?.1.to_owned());
    if let Some(other) = names().filter_map(version).find(|version| !version.starts_with("1.")) {
        bail!(
            "it was built for version {other} of the contract, \
             and this playbook has {VERSION}; upgrade playbook"
        );
    }
    if !exports(component).any(|name| name == "info") {
        bail!(
            "the component does not export `{PACKAGE}info`; include the contract's world `base` in its own"
        );
    }
    linker.instantiate_pre(component).map_err(|error| {
        match unmet_import(&error, ty.imports(engine).map(|(name, _)| name)) {
            Some(import) if version(import).is_some_and(|version| is_newer(&version)) => anyhow!(
                "it imports `{import}`, from a newer contract than this playbook's {VERSION}; upgrade playbook"
            ),
            Some(import) => anyhow!(
                "the component imports `{import}`, which playbook does not provide in that form"
            ),
            None => anyhow!("{error:#}"),
        }
    })
}

fn is_newer(version: &str) -> bool {
    let minor = |version: &str| version.split('.').nth(1)?.parse::<u32>().ok();
    minor(version) > minor(VERSION)
}

pub fn imports(component: &Component) -> Vec<String> {
    let ty = component.component_type();
    let mut names: Vec<_> =
        ty.imports(component.engine()).map(|(name, _)| name.to_owned()).collect();
    names.sort();
    names
}

pub fn all_exports(component: &Component) -> Vec<String> {
    component.component_type().exports(component.engine()).map(|(name, _)| name.into()).collect()
}

/// The contract's interfaces that `component` exports, by their short names.
pub fn exports(component: &Component) -> impl Iterator<Item = String> {
    let ty = component.component_type();
    let short =
        |(name, _): (&str, _)| Some(name.strip_prefix(PACKAGE)?.split('@').next()?.to_owned());
    ty.exports(component.engine()).filter_map(short).collect::<Vec<_>>().into_iter()
}
