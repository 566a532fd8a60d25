//! Recognizes Apptainer's messages. No other file matches their text.

/// Whether `line` says that `--nv` or `--rocm` has found none of the driver's libraries.
pub fn lacks_gpu_libraries(line: &str) -> bool {
    ["Could not find any nv libraries", "Could not find any rocm libraries"]
        .iter()
        .any(|text| line.contains(text))
}

/// Whether `line` is only a remark, which explains no failure.
pub fn is_remark(line: &str) -> bool {
    line.starts_with("INFO:") || line.contains("file doesn't exist in container, not updating")
}

/// What the user can do about the error in `stderr`.
pub fn hint(stderr: &str) -> Option<&'static str> {
    let hints = [
        ("unknown userid", "Apptainer needs an account for your uid on this machine"),
        ("user namespace", "this machine must allow user namespaces, or have a setuid Apptainer"),
        ("unknown flag", "playbook needs Apptainer 1.1, or SingularityCE 3.9, or a later version"),
        (
            "doesn't exist in container",
            "inside a read-only mount, the target of another must exist",
        ),
    ];
    hints.into_iter().find(|(text, _)| stderr.contains(text)).map(|(_, hint)| hint)
}
