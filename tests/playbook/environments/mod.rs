//! Tests of the environments that playbook makes, with the real uv, micromamba and pixi.

mod conda;
mod faults;
mod places;
mod reuse;
mod specs;

use crate::support::Project;

const MAKING: &str = "Making the environment";

/// A function that prints the version of `alpha`.
const SHOW: &str =
    "#[playbook(show)]\ndef show(ctx):\n    import alpha\n    print(alpha.VERSION)\n";

/// A project with uv, and the wheels `alpha` 1.0 and 2.0, which need `beta`.
fn uv_project(playbook: &str) -> Result<Project, String> {
    let project = Project::new(playbook).file("f.py", SHOW).with_tools("uv")?;
    project.make_packages(
        "wheel wheels alpha 1.0 beta\nwheel wheels alpha 2.0 beta\nwheel wheels beta 1.0",
    );
    Ok(project)
}
