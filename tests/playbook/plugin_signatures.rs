//! Tests of the policy's `plugins.signers`, with signatures that the real tools make.

use crate::plugin_distribution::{GREET, declare_greet, modified_greet};
use crate::remote_playbooks::{Site, site};
use crate::support::registry::Registry;
use crate::support::remote::RemoteMachine;
use crate::support::{Finished, Project, installed, prepared};

const UNSIGNED: &str = "has no signature by a key that the operator's policy lists";
const GREETING: &str = "Hello from the sandbox, you!\n";

/// Runs `command` on `p.yml`, under a policy that lists `signers`.
fn trusting(project: &Project, signers: &str, command: &str) -> Finished {
    project.write("policy.yml", format!("plugins: {{signers: [{signers}]}}"));
    project.run(&format!("{command} p.yml --policy policy.yml"))
}

/// Makes the SSH key `name` unless it exists, and signs `file` with it.
fn ssh_sign(project: &Project, name: &str, key_type: &str, namespace: &str, file: &str) {
    project.shell(&format!(
        "test -e {name} || ssh-keygen -q -N '' -t {key_type} -f {name}
        rm -f {file}.sig; ssh-keygen -q -Y sign -f {name} -n {namespace} {file}"
    ));
}

/// Runs `script` with cosign, in a network namespace that has only loopback, since cosign would ask
/// Sigstore's public services. A second server there shares the storage of `registry`.
fn with_cosign(project: &Project, registry: &Registry, script: &str) -> Result<(), String> {
    let cosign = prepared("target/test-tools/cosign/bin/cosign")?;
    installed("ip")?;
    let script = format!(
        "ip link set lo up
        (cd '{}' && exec docker-registry serve registry.yml) >/dev/null 2>&1 &
        trap \"kill $!\" EXIT
        until curl -s --noproxy '*' -o /dev/null {}; do kill -0 $!; sleep 0.05; done
        export COSIGN_PASSWORD= HOME=$PWD PATH='{}':$PATH
        flags='-y --use-signing-config=false --tlog-upload=false'
        {script}",
        registry.home.path("").display(),
        registry.address,
        cosign.parent().unwrap().display()
    );
    project.write("sign.sh", script);
    project.shell("unshare --map-root-user --net bash -e sign.sh");
    Ok(())
}

#[test]
fn both_forms_of_cosign_count_for_their_own_key_and_manifest_only() {
    let registry = need!(Registry::start());
    let project = Project::new("").logged_in(&registry.address);
    let repository = format!("{}/team/greet", registry.address);
    for (tag, letter) in ["three", "two", "attested", "borrowed"].into_iter().zip(b'a'..) {
        // Each version gets another custom section, so that their digests differ.
        project.write("one.wasm", [GREET, &[0, 2, 1, letter]].concat());
        let pushed = project.run(&format!("plugin push one.wasm oci://{repository}:{tag}")).code(0);
        project.write(tag, &pushed.err.split_once("@sha256:").unwrap().1[..64]);
    }
    project.shell("rm -r ../cache");
    let script = format!(
        "cosign generate-key-pair; cosign generate-key-pair --output-key-prefix other
        flags=\"$flags --key cosign.key\"; echo '{{}}' >scan.json
        cosign sign $flags {repository}@sha256:$(cat three)
        cosign sign $flags --new-bundle-format=false {repository}@sha256:$(cat two)
        cosign attest $flags --predicate scan.json {repository}@sha256:$(cat attested)
        cosign sign-blob $flags --bundle one.json one.wasm"
    );
    need!(with_cosign(&project, &registry, &script));
    let [three, two, borrowed] = ["three", "two", "borrowed"].map(|tag| project.read(tag));
    registry.home.shell(&format!(
        "cd storage/docker/registry/v2/repositories/team/greet/_manifests/tags
        cp -r sha256-{three} sha256-{borrowed}; cp -r sha256-{two}.sig sha256-{borrowed}.sig"
    ));
    for (tag, code) in [("attested", 5), ("borrowed", 5), ("two", 0), ("three", 0)] {
        declare_greet(&project, &format!("'oci://{repository}:{tag}'"));
        let refused = trusting(&project, "other.pub", "plugin fetch").code(5);
        refused.errors(1).err_has(&[UNSIGNED, "p.yml:1", "policy.yml:1"]).err_lacks("Compiling");
        trusting(&project, "other.pub, cosign.pub", "plugin fetch").code(code);
        assert_eq!(project.read("playbook.lock").contains(&format!(":{tag}")), code == 0);
    }
    trusting(&project, "cosign.pub", "--offline").code(0).out(GREETING);
    trusting(&project, "other.pub", "--offline").code(5).out("");

    // The lock file pins the signed version, from which the tag now moves away.
    project.run(&format!("plugin push one.wasm oci://{repository}:three --force")).code(0);
    project.shell("rm -r ../cache/playbook/plugins/downloads");
    let inline = serde_json::to_string(&project.read("cosign.pub")).unwrap();
    trusting(&project, &inline, "").code(0).out(GREETING);
    trusting(&project, &inline, "plugin fetch --update").code(5);
    declare_greet(&project, &format!("'oci://{repository}@sha256:{two}'"));
    trusting(&project, &inline, "check").code(0);

    let Site { server: _server, project: web, url } = site();
    web.write("cosign.pub", project.read("cosign.pub"));
    web.write("../site/a.wasm.sigstore.json", project.read("one.json"));
    declare_greet(&web, &format!("'{url}/a.wasm'"));
    web.write("../site/a.wasm", GREET);
    trusting(&web, "cosign.pub", "plugin fetch").code(5);
    web.write("../site/a.wasm", std::fs::read(project.path("one.wasm")).unwrap());
    trusting(&web, "cosign.pub", "plugin fetch").code(0);
}

#[test]
fn an_ssh_signature_counts_for_its_own_key_namespace_and_file_only() {
    need!(installed("ssh-keygen"));
    let Site { server, project, url } = site();
    let file = "../site/greet.wasm";
    project.write(file, GREET);
    declare_greet(&project, &format!("'{url}/greet.wasm'")).run("plugin fetch p.yml").code(0);

    // The plugin is pinned, cached and compiled by now, which must not count for anything.
    ssh_sign(&project, "ed", "ed25519", "git", file);
    trusting(&project, "ed.pub", "").code(5).out("").errors(1).err_has(&[UNSIGNED]);
    project.write("other.wasm", modified_greet());
    ssh_sign(&project, "ed", "ed25519", "playbook-plugin", "other.wasm");
    let of_other = project.read("other.wasm.sig");
    for text in [&of_other[..], &of_other[..120], "", "<html>"] {
        project.write(&format!("{file}.sig"), text);
        trusting(&project, "ed.pub", "").code(5).err_has(&[UNSIGNED]);
    }
    project.run(&format!("plugin inspect {url}/greet.wasm --policy policy.yml")).code(5);
    let types =
        [("p256", "ecdsa"), ("p384", "ecdsa -b 384"), ("rsa", "rsa -b 2048"), ("ed", "ed25519")];
    for (name, key_type) in types {
        ssh_sign(&project, name, key_type, "playbook-plugin", file);
        trusting(&project, &format!("{name}.pub"), "--offline").code(5).err_has(&["--offline"]);
        trusting(&project, &format!("{name}.pub"), "").code(0).out(GREETING);
    }
    project.shell("ssh-keygen -q -N '' -t ed25519 -f stranger; (echo '# Ours'; cat *.pub) >all");
    trusting(&project, "stranger.pub", "").code(5);
    trusting(&project, "", "").code(5);
    drop(server);
    trusting(&project, "stranger.pub", "").code(1).err_has(&["cannot download the signatures"]);
    trusting(&project, "all", "").code(0);
    trusting(&project, &format!("'{}'", project.read("ed.pub").trim()), "--offline").code(0);
    project.write("second.yml", "plugins: {signers: [stranger.pub]}");
    project.run("p.yml --offline --policy policy.yml --policy second.yml").code(5);
    declare_greet(&project, "other.wasm").run("p.yml --policy second.yml").code(0);
}

#[test]
fn a_push_publishes_the_ssh_signatures_and_a_remote_machine_insists_on_its_own_signers() {
    need!(installed("ssh-keygen"));
    let registry = need!(Registry::start());
    let machine = need!(RemoteMachine::start());
    let project = machine.configure(Project::new("").logged_in(&registry.address));
    let address = format!("oci://{}/team/greet:1", registry.address);
    let push = || project.run(&format!("plugin push greet.wasm {address}"));
    project.write("greet.wasm", modified_greet());
    ssh_sign(&project, "first", "ed25519", "playbook-plugin", "greet.wasm");
    project.write("greet.wasm", GREET);
    push().code(3).err_has(&["greet.wasm.sig is no signature of this build"]);
    for key in ["first", "second"] {
        ssh_sign(&project, key, "ed25519", "playbook-plugin", "greet.wasm");
        push().code(0);
    }
    let step = "{action: greet.hello, who: you, remote: far}";
    project.write("p.yml", format!("plugins: {{greet: '{address}'}}\nsteps: [{step}]"));
    trusting(&project, "second.pub", "plugin fetch").code(0);
    let policy = format!("plugins: {{signers: [{}]}}", project.read("first.pub").trim());
    machine
        .shell(&format!("mkdir -p .config/playbook; echo '{policy}' >.config/playbook/policy.yml"));
    project.fails(5).out("").err_has(&[UNSIGNED, "list the same key"]);
    trusting(&project, "first.pub", "").code(0).out(GREETING);
}

#[test]
fn a_signer_that_is_no_usable_public_key_refuses_the_run_and_a_key_file_is_protected() {
    need!(installed("ssh-keygen"));
    let project = Project::new("steps: [{run: echo ran}]").file("empty", "");
    project.shell(
        "mkdir keys; ssh-keygen -q -N '' -t ed25519 -f keys/ed; ssh-keygen -q -N '' -t rsa -b 1024 -f short
        ssh-keygen -e -m PKCS8 -f short.pub >rsa.pem",
    );
    for (signer, why) in [
        ("absent.pub", "No such file"),
        ("empty", "no public key"),
        ("keys/ed", "it is a private key"),
        ("short.pub", "RSA of 2048"),
        ("rsa.pem", "must be ECDSA"),
        ("ssh-ed25519 AAAAC3Nza", "damaged"),
    ] {
        trusting(&project, signer, "").code(5).out("").errors(1).err_has(&["policy.yml:1", why]);
    }
    project.write("p.yml", "plugins: {sum: {src: 'bundled:checksum', allow: {write: [keys]}}}\nsteps: [{action: sum.sha256, path: keys/ed}]");
    trusting(&project, "keys/ed.pub", "").code(5).err_has(&["cannot be granted `write: [keys]`"]);
}
