//! Adds details to a manifest's profile from the testbed and clean files that the profile names.

use std::path::Path;

use playbook_sdk::{Map, Result, Value, json, warn};

use super::manifest::{is_truthy, load};
use super::{Folder, in_image, workspace_path};
use crate::WORKSPACE;

/// The keys that are copied from a device. The others are left out, since they include credentials.
const DEVICE_KEYS: [&str; 7] = ["os", "platform", "model", "pid", "type", "logical", "device_id"];

pub fn describe(profile: &mut Map, folder: &Folder, manifest: &Path) {
    let arguments =
        profile.get("arguments").and_then(Value::as_object).cloned().unwrap_or_default();
    for (argument, value) in &arguments {
        let add_details = match argument.as_str() {
            "testbed-file" | "logical-testbed-file" => add_devices,
            "clean-file" => add_bringup,
            _ => continue,
        };
        match read(folder, manifest, value.as_str().unwrap_or_default()) {
            Ok(contents) => add_details(profile, &contents),
            Err(error) => warn!("{error}; it is the `{argument}` of {}", in_image(manifest)),
        }
    }
}

/// Parses the file that an argument names. Returns null if the file is not YAML, or if only a
/// running container could have it.
fn read(folder: &Folder, manifest: &Path, path: &str) -> Result<Value> {
    let file = match Path::new(path).strip_prefix(WORKSPACE) {
        _ if !path.to_lowercase().ends_with(".yaml") => return Ok(Value::Null),
        Ok(file) => file.into(),
        Err(_) if path.starts_with(['$', '/']) => return Ok(Value::Null),
        Err(_) => manifest.with_file_name(path),
    };
    Ok(load(folder, Path::new(&workspace_path(&file.to_string_lossy())?))?.value())
}

fn add_devices(profile: &mut Map, testbed: &Value) {
    let Some(devices) = testbed["devices"].as_object().filter(|all| !all.is_empty()) else {
        return;
    };
    if let Value::Object(known) = profile.entry("testbed_info").or_insert(json!({})) {
        let devices = devices.iter().filter(|(_, device)| device.is_object());
        known.extend(devices.map(|(name, device)| (name.clone(), summary(device))));
    }
}

fn summary(device: &Value) -> Value {
    let given = DEVICE_KEYS.into_iter().filter(|key| is_truthy(&device[key]));
    let mut summary: Map = given.map(|key| (key.into(), device[key].clone())).collect();
    let console = |key| {
        let value = Some(&device["connections"]["a"][key]).filter(|value| is_truthy(value))?;
        Some(value.as_str().map_or_else(|| value.to_string(), Into::into))
    };
    if let (Some(ip), Some(port)) = (console("ip"), console("port")) {
        summary.insert("console".into(), format!("{ip}:{port}").into());
    }
    summary.into()
}

fn add_bringup(profile: &mut Map, clean: &Value) {
    let module = &clean["bringup"]["BringUpWorker"]["module"];
    if is_truthy(module)
        && let Value::Object(known) = profile.entry("clean_info").or_insert(json!({}))
    {
        known.insert("bringup_module".into(), module.clone());
    }
}
