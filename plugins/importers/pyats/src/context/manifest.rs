//! Converts a `.tem` manifest to an item of `manifest.json`. Unknown keys pass through unchanged.

use std::fs;
use std::path::Path;

use importer_common::yaml::{self, Dialect, Kind, Node, Place};
use playbook_sdk::{Explain, Map, Result, Value, bail, json};

use super::checkout::Checkout;
use super::{Folder, in_image, testbed};

pub fn read(folder: &Folder, file: &Path, repositories: &[Checkout]) -> Result<Map> {
    let root = load(folder, file)?;
    let path = in_image(file);
    let mut manifest = mapping(&root)?;
    let Some(job_type) = manifest.shift_remove("type").filter(is_truthy) else {
        bail!("{path} has no `type`");
    };
    let runtimes = named(&root, "runtimes")?;
    let mut profiles = named(&root, "profiles")?;
    let default = Map::from_iter([
        ("runtime".into(), "system".into()),
        ("arguments".into(), manifest.shift_remove("arguments").unwrap_or(json!({}))),
        ("environment".into(), json!({})),
    ]);
    yaml::set(&mut profiles, "DEFAULT", default);

    for (_, profile) in &mut profiles {
        let runtime = profile.get("runtime").map_or(Some("system"), Value::as_str);
        let runtime = runtimes.iter().find(|(name, _)| Some(name.as_str()) == runtime);
        let environment = runtime.and_then(|(_, runtime)| runtime.get("environment"));
        if let Some(environment) = environment.filter(|environment| is_truthy(environment)) {
            profile.insert("environment".into(), environment.clone());
        }
        let tags = [tags(&manifest), tags(profile)].concat();
        if !tags.is_empty() {
            profile.insert("tags".into(), tags.into());
        }
        testbed::describe(profile, folder, file);
    }

    let enclosing =
        repositories.iter().filter(|repository| Path::new(&path).starts_with(&repository.path));
    let innermost = enclosing.map(|repository| &repository.path).max_by_key(|path| path.len());
    manifest.insert("file".into(), json!(path));
    manifest.extend(innermost.map(|path| ("repo_path".into(), json!(path))));
    manifest.insert("run_type".into(), "manifest".into());
    manifest.insert("job_type".into(), job_type);
    manifest.insert("profiles".into(), as_list(profiles));
    manifest.insert("runtimes".into(), as_list(runtimes));
    Ok(manifest)
}

/// Parses a YAML file of the build context. Errors name the file by its path in the image.
pub fn load(folder: &Folder, file: &Path) -> Result<Node> {
    let start = Place { file: in_image(file).into(), line: 1, named_at: None };
    let text =
        fs::read_to_string(folder.0.join(file)).explain(format!("cannot read {}", start.file))?;
    yaml::parse(&text, &start, Dialect::Python, &mut Vec::new())
}

/// Whether `value` is true in Python.
pub fn is_truthy(value: &Value) -> bool {
    ![json!(null), json!(false), json!(0), json!(""), json!([]), json!({})].contains(value)
}

fn mapping(node: &Node) -> Result<Map> {
    match &node.kind {
        Kind::Map(_) | Kind::Null => {
            Ok(node.entries().iter().map(|(key, value)| (key.clone(), value.value())).collect())
        }
        _ => bail!("{}", node.place.message("this is no mapping")),
    }
}

fn named(root: &Node, key: &str) -> Result<Vec<(String, Map)>> {
    root.map(key)?.iter().map(|(name, node)| Ok((name.clone(), mapping(node)?))).collect()
}

fn as_list(named: Vec<(String, Map)>) -> Value {
    let item = |(name, mut item): (String, Map)| {
        item.insert("name".into(), name.into());
        item
    };
    named.into_iter().map(item).collect()
}

fn tags(owner: &Map) -> Vec<Value> {
    match owner.get("tags").filter(|tags| is_truthy(tags)) {
        Some(Value::Array(tags)) => tags.clone(),
        one => one.into_iter().cloned().collect(),
    }
}
