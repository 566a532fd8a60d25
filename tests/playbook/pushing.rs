//! Tests of `sys_push`, `sys_login` and `sys_tag`, against a real registry that requires a login.

use serde_json::Value;

use crate::support::docker_project::DockerProject;
use crate::support::registry::{PASSWORD, Registry};

const BUILD: &str = "- {action: sys_build, image: NAME, inline: \"FROM BASE\\nLABEL own=NAME\"}";

/// A registry, and a project that is logged in to it.
struct Fixture {
    registry: Registry,
    project: DockerProject,
}

fn with_registry() -> Result<Fixture, String> {
    let registry = Registry::start()?;
    let project = DockerProject::new()?.with(|project| project.logged_in(&registry.address));
    Ok(Fixture { registry, project })
}

struct Manifest {
    json: Value,
    digest: String,
}

/// Downloads the manifest of `NAME:TAG` from the registry.
fn fetch_manifest(registry: &Registry, project: &DockerProject, tag: &str) -> Manifest {
    let accept = "application/vnd.docker.distribution.manifest.v2+json, application/vnd.docker.distribution.manifest.list.v2+json, application/vnd.oci.image.manifest.v1+json, application/vnd.oci.image.index.v1+json";
    let text = project.sh(&format!(
        "curl -sSf -u 'me:{PASSWORD}' -H 'Accept: {accept}' http://{}/v2/NAME/manifests/{tag}",
        registry.address
    ));
    Manifest {
        json: serde_json::from_str(&text).unwrap(),
        digest: format!("sha256:{}", playbook_protocol::Digest::of(text.as_bytes())),
    }
}

#[test]
fn sys_push_pushes_the_image_that_this_run_built_to_each_name_even_if_its_tag_has_moved() {
    let Fixture { registry, project } = need!(with_registry());
    let to = format!("{}/NAME", registry.address);
    project.steps(&format!(
        "{BUILD}
- run: docker inspect -f '{{{{.Id}}}}' NAME; docker tag NAME NAME:kept; docker tag BASE NAME
- {{id: p, action: sys_push, image: NAME, to: ['{to}:1', '{to}']}}
- run: echo ${{{{ steps.p.digests['{to}:1'] }}}}"
    ));
    let out =
        project.run("p.yml -v").code(0).err_has(&["another image by now"]).err_lacks("s3cret").out;
    for tag in ["1", "latest"] {
        let Manifest { json: manifest, digest } = fetch_manifest(&registry, &project, tag);
        // An image's id is its manifest's digest in the containerd store, and its configuration's
        // digest in the classic store.
        let ids = [manifest["config"]["digest"].as_str().unwrap(), &digest];
        assert!(ids.iter().any(|id| out == format!("{id}\n{digest}\n")), "{out}");
    }
}

#[test]
fn images_for_several_platforms_are_pushed_as_an_index() {
    let Fixture { registry, project } = need!(with_registry());
    let to = format!("{}/NAME:all", registry.address);
    project
        .steps(&format!(
            "- id: b
  matrix: {{arch: [amd64, arm64]}}
  action: sys_build
  image: NAME:${{{{ arch }}}}
  platform: linux/${{{{ arch }}}}
  inline: \"FROM scratch\\nCOPY p.yml /\"
- action: sys_push
  image: ${{{{ steps.b | map(attribute='result.image') }}}}
  to: {to}"
        ))
        .ok();
    let index = fetch_manifest(&registry, &project, "all").json;
    assert_eq!(index["manifests"].as_array().unwrap().len(), 2);
    for arch in ["arm64", "amd64"] {
        project.sh(&format!("docker pull -q --platform linux/{arch} {to}"));
        let entry = index["manifests"]
            .as_array()
            .unwrap()
            .iter()
            .find(|entry| entry["platform"]["architecture"] == arch);
        let digest = entry.unwrap()["digest"].as_str().unwrap();
        let config = fetch_manifest(&registry, &project, digest).json["config"]["digest"].take();
        let address =
            format!("http://{}/v2/NAME/blobs/{}", registry.address, config.as_str().unwrap());
        let config: Value =
            serde_json::from_str(&project.sh(&format!("curl -sSf -u 'me:{PASSWORD}' {address}")))
                .unwrap();
        assert_eq!(config["architecture"], arch);
    }
    project
        .step(&format!("action: sys_push, image: ['NAME:arm64', 'NAME:arm64'], to: '{to}'"), 4)
        .err_has(&["both for linux/arm64"]);
}

#[test]
fn a_refused_push_is_not_retried_and_a_credential_helper_is_used() {
    let Fixture { registry, project } = need!(with_registry());
    let to = format!("{}/NAME", registry.address);
    project
        .step(&format!("action: sys_push, image: NAME, to: '{to}'"), 4)
        .err_has(&["has no image"]);
    project.write("docker/config.json", "{}");
    project
        .steps(&format!("{BUILD}\n- {{action: sys_push, image: NAME, to: '{to}'}}"))
        .fails(4)
        .err_has(&["docker login"])
        .err_lacks("tried again");
    let path = format!("{}:{}", project.path("").display(), std::env::var("PATH").unwrap());
    let helper = format!("#!/bin/sh\necho '{{\"Username\": \"me\", \"Secret\": \"{PASSWORD}\"}}'");
    let project = project
        .with(|project| project.executable("docker-credential-good", &helper).env("PATH", path));
    project.write("docker/config.json", r#"{"credsStore": "good"}"#);
    let screen = project
        .sh("TERM=xterm python3 -c 'import pty, sys; pty.spawn(sys.argv[1:])' $PLAYBOOK p.yml");
    // The containerd store reports no progress of so small a push.
    let shows_progress = !project.sh("docker info").contains("snapshotter");
    assert!(screen.contains("Pushed") && (screen.contains("B/") || !shows_progress), "{screen}");
}

#[test]
fn a_push_is_retried_while_the_registry_is_down() {
    let Fixture { mut registry, project } = need!(with_registry());
    registry.stop();
    let running = project
        .steps(&format!(
            "{BUILD}\n- {{action: sys_push, image: NAME, to: '{}/NAME'}}",
            registry.address
        ))
        .start("p.yml");
    crate::support::eventually("a first failure", || running.so_far().err.contains("tried again"));
    registry.serve();
    running.wait().code(0);
    assert_eq!(fetch_manifest(&registry, &project, "latest").json["schemaVersion"], 2);
}

#[test]
fn sys_login_lasts_for_the_run_and_sys_tag_can_pull() {
    let registry = need!(Registry::start());
    let project = need!(DockerProject::new())
        .with(|project| project.env("P", PASSWORD).env("DOCKER_CONFIG", "/nowhere"));
    let there = format!("{}/NAME", registry.address);
    let login = format!(
        "- {{action: sys_login, registry: '{}', user: me, password: '${{{{ secrets.p }}}}'}}",
        registry.address
    );
    let steps = format!(
        "- {{action: sys_tag, image: BASE, to: ['{there}']}}\n- {{action: sys_push, image: '{there}'}}\n- {{action: sys_rmi, image: '{there}'}}\n\
         - {{action: sys_tag, image: '{there}', pull: always, to: NAME}}\n- {{run: echo ran, docker: NAME}}"
    );
    project.steps(&steps).fails(4).err_has(&["docker login"]);
    project
        .put("p.yml", &format!("secrets: {{p: {{env: P}}}}\nsteps:\n{login}\n{steps}"))
        .ok()
        .out("ran\n")
        .err_has(&["Pulling"]);
    project.run("p.yml --step 5").code(0).err_has(&["Pulled"]);
    project
        .step("action: sys_tag, image: NAME-absent, to: NAME", 1)
        .err_has(&["not on this machine"]);
}

#[test]
fn a_committed_or_squashed_layer_is_pushed_compressed() {
    let Fixture { registry, project } = need!(with_registry());
    let to = format!("{}/NAME", registry.address);
    project
        .steps(&format!(
        "- {{run: head -c 20000000 /dev/zero >/tmp/zeros, docker: {{image: BASE, commit: NAME}}}}
- {{action: sys_build, image: 'NAME:flat', inline: FROM NAME, squash: true}}
- {{action: sys_push, image: NAME, to: '{to}:committed'}}
- {{action: sys_push, image: 'NAME:flat', to: '{to}:flat'}}"
    ))
        .ok();
    for tag in ["committed", "flat"] {
        let size = fetch_manifest(&registry, &project, tag).json["layers"]
            .as_array()
            .unwrap()
            .last()
            .unwrap()["size"]
            .as_u64()
            .unwrap();
        assert!(size < 10_000_000, "{tag}: {size}");
    }
}
