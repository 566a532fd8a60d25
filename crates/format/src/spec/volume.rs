//! Parses a container's mounts: the items of `volumes`, `volumes_from` and `devices`.

use std::path::{Component, Path, PathBuf};

use playbook_protocol::{Device, Volume, VolumeSource};

use crate::diagnostic::{Diagnostic, Diagnostics, Span, did_you_mean, one_of};
use crate::yaml::Node;

const OPTIONS: [&str; 15] = [
    "ro",
    "rw",
    "optional",
    "z",
    "Z",
    "nocopy",
    "cached",
    "delegated",
    "consistent",
    "shared",
    "slave",
    "private",
    "rshared",
    "rslave",
    "rprivate",
];

/// Reads the items of `volumes`, each `SOURCE:TARGET[:OPTIONS]`. With `allows_anonymous`, as for a
/// service, a path alone is an anonymous volume.
pub fn read_all(items: &[Node], allows_anonymous: bool, problems: &mut Diagnostics) -> Vec<Volume> {
    let mut volumes: Vec<(Volume, &Span)> = Vec::new();
    for item in items {
        let read = |text: &str| {
            if allows_anonymous && text.starts_with('/') && !text.contains(':') {
                anonymous(text, &item.span)
            } else {
                parse(text, &item.span)
            }
        };
        let Some(volume) = item.text().and_then(|text| problems.ok(read(text))) else {
            continue;
        };
        if let Some((_, first)) = volumes.iter().find(|(other, _)| other.target == volume.target) {
            problems.push(
                Diagnostic::error(
                    &item.span,
                    format!("two volumes are mounted at {}", volume.target),
                )
                .label("give this one another target")
                .related(first, "the first"),
            );
        }
        volumes.push((volume, &item.span));
    }
    volumes.into_iter().map(|(volume, _)| volume).collect()
}

fn anonymous(path: &str, span: &Span) -> Result<Volume, Diagnostic> {
    let source = VolumeSource::Named(String::new());
    Ok(Volume {
        source,
        target: target(path, span)?,
        writable: true,
        is_optional: false,
        options: Vec::new(),
    })
}

fn parse(text: &str, span: &Span) -> Result<Volume, Diagnostic> {
    // A target is absolute, so the last `:/` starts it, and a source may hold colons.
    let Some(split) = text.rfind(":/") else {
        return Err(Diagnostic::error(span, format!("the volume `{text}` has no absolute target"))
            .label("write `SOURCE:/TARGET`, or `SOURCE:/TARGET:rw` to write to it"));
    };
    let source = &text[..split];
    let rest = &text[split + 1..];
    let (path, options) = rest.split_once(':').unwrap_or((rest, "ro"));
    let options: Vec<_> = options.split(',').collect();
    if let Some(unknown) = options.iter().find(|option| !OPTIONS.contains(option)) {
        let fix =
            did_you_mean(unknown, OPTIONS).unwrap_or_else(|| format!("use {}", one_of(OPTIONS)));
        return Err(
            Diagnostic::error(span, format!("unknown volume option `{unknown}`")).label(fix)
        );
    }
    if options.contains(&"ro") && options.contains(&"rw") {
        return Err(
            Diagnostic::error(span, "a volume cannot be both `ro` and `rw`").label("keep one")
        );
    }
    let others = options.iter().filter(|option| !matches!(**option, "ro" | "rw" | "optional"));
    Ok(Volume {
        source: parse_source(source, span)?,
        target: target(path, span)?,
        writable: options.contains(&"rw"),
        is_optional: options.contains(&"optional"),
        options: others.map(ToString::to_string).collect(),
    })
}

fn parse_source(source: &str, span: &Span) -> Result<VolumeSource, Diagnostic> {
    if source.starts_with(['/', '.', '~']) {
        return Ok(VolumeSource::Path(source.into()));
    }
    let legal = |c: char| c.is_ascii_alphanumeric() || "_.-".contains(c);
    if source.len() > 1 && source.starts_with(char::is_alphanumeric) && source.chars().all(legal) {
        return Ok(VolumeSource::Named(source.into()));
    }
    let fix = if source.starts_with('$') {
        "variables are not expanded here: use `.` or `~`".into()
    } else {
        format!("for a path, write `./{source}`")
    };
    Err(Diagnostic::error(span, format!("`{source}` is neither a path nor a volume's name"))
        .label(fix))
}

/// Parses an item of `volumes_from`, `NAME[:ro|rw]`, into the container's name and whether the
/// mounts are writable. Like any volume, they are read-only by default.
pub fn volumes_from(text: &str, span: &Span) -> Result<(String, bool), Diagnostic> {
    match text.split_once(':').unwrap_or((text, "ro")) {
        (name, access @ ("ro" | "rw")) if !name.contains(['/', '?', '#']) => {
            Ok((name.into(), access == "rw"))
        }
        _ => Err(Diagnostic::error(span, format!("`{text}` names no container"))
            .label("write `NAME` or `NAME:rw`")),
    }
}

/// Parses an item of `devices`: `SOURCE[:TARGET][:rwm]`, or a CDI name.
pub fn device(text: &str, span: &Span) -> Result<Device, Diagnostic> {
    if !text.starts_with('/') && text.contains('/') && text.contains('=') {
        return Ok(Device::Cdi(text.into()));
    }
    let is_access = |(_, letters): &(&str, &str)| {
        !letters.is_empty() && letters.chars().all(|c| "rwm".contains(c))
    };
    let (paths, access) = text.rsplit_once(':').filter(is_access).unwrap_or((text, "rwm"));
    let (source, inside) =
        paths.rfind(":/").map_or((paths, paths), |at| (&paths[..at], &paths[at + 1..]));
    if !source.starts_with('/') {
        return Err(Diagnostic::error(span, format!("`{text}` is not a device")).label(
            "write `/dev/NAME[:TARGET][:rwm]`, or a CDI name such as `vendor.com/class=name`",
        ));
    }
    Ok(Device::Path { source: source.into(), target: target(inside, span)?, access: access.into() })
}

/// Validates a mount point in the container, and returns it without `.` or extra slashes.
pub fn target(path: &str, span: &Span) -> Result<String, Diagnostic> {
    let clean: PathBuf = Path::new(path).components().collect();
    let fix = if !clean.is_absolute() || clean.components().any(|part| part == Component::ParentDir)
    {
        "give an absolute path with no `..`"
    } else if clean.parent().is_none() {
        "choose a folder below the root"
    } else if clean.starts_with("/.playbook") {
        "playbook keeps its own files there: choose another place"
    } else {
        return Ok(clean.display().to_string());
    };
    Err(Diagnostic::error(span, format!("nothing can be mounted at `{path}`")).label(fix))
}
