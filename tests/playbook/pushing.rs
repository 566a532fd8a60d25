//! `sys_push`, to a real registry on loopback that wants a password.

use serde_json::Value;

use crate::support::registry::{PASSWORD, Registry};
use crate::support::yard::Yard;

const BUILD: &str = "- {action: sys_build, image: NAME, inline: \"FROM BASE\\nLABEL own=NAME\"}";

fn parts() -> Result<(Registry, Yard), String> {
    let registry = Registry::start()?;
    let yard = Yard::new()?.with(|project| project.logged_in(&registry.address));
    Ok((registry, yard))
}

/// The manifest, and its digest.
fn stored(registry: &Registry, yard: &Yard, tag: &str) -> (Value, String) {
    let accept = "application/vnd.docker.distribution.manifest.v2+json, application/vnd.docker.distribution.manifest.list.v2+json, application/vnd.oci.image.manifest.v1+json, application/vnd.oci.image.index.v1+json";
    let text = yard.sh(&format!(
        "curl -sSf -u 'me:{PASSWORD}' -H 'Accept: {accept}' http://{}/v2/NAME/manifests/{tag}",
        registry.address
    ));
    (
        serde_json::from_str(&text).unwrap(),
        format!("sha256:{}", playbook_protocol::Digest::of(text.as_bytes())),
    )
}

#[test]
fn it_pushes_what_this_run_built_to_each_name_even_if_the_tag_has_moved() {
    let (registry, yard) = need!(parts());
    let to = format!("{}/NAME", registry.address);
    yard.steps(&format!(
        "{BUILD}
- run: docker inspect -f '{{{{.Id}}}}' NAME; docker tag NAME NAME:kept; docker tag BASE NAME
- {{id: p, action: sys_push, image: NAME, to: ['{to}:1', '{to}']}}
- run: echo ${{{{ steps.p.digests['{to}:1'] }}}}"
    ));
    let out =
        yard.run("p.yml -v").code(0).err_has(&["another image by now"]).err_lacks("s3cret").out;
    for tag in ["1", "latest"] {
        let (manifest, digest) = stored(&registry, &yard, tag);
        // The containerd store knows an image by its manifest, and the classic one by its configuration.
        let ids = [manifest["config"]["digest"].as_str().unwrap(), &digest];
        assert!(ids.iter().any(|id| out == format!("{id}\n{digest}\n")), "{out}");
    }
}

#[test]
fn several_platforms_become_an_index() {
    let (registry, yard) = need!(parts());
    let to = format!("{}/NAME:all", registry.address);
    yard.steps(&format!(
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
    let (index, _) = stored(&registry, &yard, "all");
    assert_eq!(index["manifests"].as_array().unwrap().len(), 2);
    for arch in ["arm64", "amd64"] {
        yard.sh(&format!("docker pull -q --platform linux/{arch} {to}"));
        let entry = index["manifests"]
            .as_array()
            .unwrap()
            .iter()
            .find(|entry| entry["platform"]["architecture"] == arch);
        let config = stored(&registry, &yard, entry.unwrap()["digest"].as_str().unwrap()).0["config"]["digest"].take();
        let address =
            format!("http://{}/v2/NAME/blobs/{}", registry.address, config.as_str().unwrap());
        let config: Value =
            serde_json::from_str(&yard.sh(&format!("curl -sSf -u 'me:{PASSWORD}' {address}")))
                .unwrap();
        assert_eq!(config["architecture"], arch);
    }
    yard.step(&format!("action: sys_push, image: ['NAME:arm64', 'NAME:arm64'], to: '{to}'"), 4)
        .err_has(&["both for linux/arm64"]);
}

#[test]
fn a_refusal_is_final_and_a_helper_is_asked() {
    let (registry, yard) = need!(parts());
    let to = format!("{}/NAME", registry.address);
    yard.step(&format!("action: sys_push, image: NAME, to: '{to}'"), 4).err_has(&["has no image"]);
    yard.write("docker/config.json", "{}");
    yard.steps(&format!("{BUILD}\n- {{action: sys_push, image: NAME, to: '{to}'}}"))
        .fails(4)
        .err_has(&["docker login"])
        .err_lacks("tried again");
    let path = format!("{}:{}", yard.path("").display(), std::env::var("PATH").unwrap());
    let helper = format!("#!/bin/sh\necho '{{\"Username\": \"me\", \"Secret\": \"{PASSWORD}\"}}'");
    let yard = yard
        .with(|project| project.executable("docker-credential-good", &helper).env("PATH", path));
    yard.write("docker/config.json", r#"{"credsStore": "good"}"#);
    let screen =
        yard.sh("TERM=xterm python3 -c 'import pty, sys; pty.spawn(sys.argv[1:])' $PLAYBOOK p.yml");
    // The containerd store reports no progress of so small a push.
    let shows_progress = !yard.sh("docker info").contains("snapshotter");
    assert!(screen.contains("Pushed") && (screen.contains("B/") || !shows_progress), "{screen}");
}

#[test]
fn a_registry_that_is_down_for_a_moment_is_tried_again() {
    let (mut registry, yard) = need!(parts());
    registry.stop();
    let running = yard
        .steps(&format!(
            "{BUILD}\n- {{action: sys_push, image: NAME, to: '{}/NAME'}}",
            registry.address
        ))
        .start("p.yml");
    crate::support::eventually("a first failure", || running.so_far().err.contains("tried again"));
    registry.serve();
    running.wait().code(0);
    assert_eq!(stored(&registry, &yard, "latest").0["schemaVersion"], 2);
}

#[test]
fn a_login_lasts_for_the_run_and_a_tag_can_pull() {
    let registry = need!(Registry::start());
    let yard = need!(Yard::new())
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
    yard.steps(&steps).fails(4).err_has(&["docker login"]);
    yard.put("p.yml", &format!("secrets: {{p: {{env: P}}}}\nsteps:\n{login}\n{steps}"))
        .ok()
        .out("ran\n")
        .err_has(&["Pulling"]);
    yard.run("p.yml --step 5").code(0).err_has(&["Pulled"]);
    yard.step("action: sys_tag, image: NAME-absent, to: NAME", 1).err_has(&["not on this machine"]);
}

#[test]
fn a_committed_or_squashed_layer_is_pushed_compressed() {
    let (registry, yard) = need!(parts());
    let to = format!("{}/NAME", registry.address);
    yard.steps(&format!(
        "- {{run: head -c 20000000 /dev/zero >/tmp/zeros, docker: {{image: BASE, commit: NAME}}}}
- {{action: sys_build, image: 'NAME:flat', inline: FROM NAME, squash: true}}
- {{action: sys_push, image: NAME, to: '{to}:committed'}}
- {{action: sys_push, image: 'NAME:flat', to: '{to}:flat'}}"
    ))
    .ok();
    for tag in ["committed", "flat"] {
        let size =
            stored(&registry, &yard, tag).0["layers"].as_array().unwrap().last().unwrap()["size"]
                .as_u64()
                .unwrap();
        assert!(size < 10_000_000, "{tag}: {size}");
    }
}
