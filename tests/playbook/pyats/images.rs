//! Images that a real engine builds, on a stand-in for `python:VERSION-slim`.

use std::ops::Deref;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use indoc::{formatdoc, indoc};

use super::{ENCODED, PASSWORD, Server, USER, publish, secluded};
use crate::support::docker::PYTHON;
use crate::support::registry::{self, Registry, stored_login};
use crate::support::yard::Yard;
use crate::support::{installed, repository};

struct Lab {
    yard: Yard,
    /// One that no other test, and no real image, has.
    python: String,
    server: Server,
}

impl Lab {
    /// `more` are further lines of the base image's Dockerfile.
    fn new(more: &str) -> Result<Self, String> {
        static LABS: AtomicU32 = AtomicU32::new(0);
        installed("tini")?;
        let yard = Yard::new()?.with(secluded);
        let python = format!("0.{}.{}", std::process::id(), LABS.fetch_add(1, Ordering::Relaxed));
        yard.write("../base/Dockerfile", format!("FROM {PYTHON}\nCOPY usr /usr\n{more}"));
        yard.shell("cp -r --parents /usr/share/python-wheels /usr/bin/tini ../base");
        yard.step(
            &format!("action: sys_build, context: ../base, image: 'python:{python}-slim'"),
            0,
        );
        Ok(Self { server: Server::start(&yard, "http"), yard, python })
    }

    /// In `keys`, `SERVER` stands for the server's address.
    fn describe(&self, keys: &str) {
        let keys = keys.replace("SERVER", &self.server.address);
        self.put("p.yml", &format!("tag: NAME\npython: {}\n{keys}", self.python));
    }

    /// What `script` prints in the image, after the entrypoint's own lines.
    fn prints(&self, script: &str) -> String {
        let script = shlex::try_quote(script).unwrap();
        self.shell(&format!(
            "set -o pipefail; docker run --rm --network none {} sh -ec {script} | tail -n +4",
            self.name
        ))
    }

    /// No layer holds the password, and neither does the history.
    #[track_caller]
    fn image_lacks_the_password(&self) {
        let count = |word| self.sh(&format!("docker save NAME | grep -acF -e {word} || true"));
        assert_eq!(count(format!("{PASSWORD} -e {ENCODED}")), "0\n");
        assert_ne!(count("pyats-image-builder".into()), "0\n");
    }
}

impl Deref for Lab {
    type Target = Yard;

    fn deref(&self) -> &Yard {
        &self.yard
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let _ =
            Command::new("docker").args(["rmi", &format!("python:{}-slim", self.python)]).output();
    }
}

#[test]
fn the_example_is_built_from_private_servers_and_runs() {
    let lab = need!(Lab::new(""));
    let script = "echo helper==1 >requirements.txt; echo 'import helper, pyats' >reachability.py";
    publish(&lab, "private/scripts.git", script);
    lab.shell(&format!("cp -r '{}'/* .", repository("examples/pyats").display()));
    let example =
        lab.read("build.yaml").replace("python: 3.12", &format!("python: {}", lab.python));
    lab.write("build.yaml", example);
    let address = &lab.server.address;
    let log = lab.sh(&format!(
        "export SCRIPTS_URL=http://{address}/private/scripts.git GIT_USER={USER} GIT_TOKEN={PASSWORD}
         export INDEX_URL=http://{USER}:{ENCODED}@{address}/private/simple
         $PLAYBOOK build.yaml -- --tag NAME 2>&1 | tee /dev/stderr; exit $PIPESTATUS"
    ));
    assert!(!log.contains("hunter"), "{log}");
    lab.image_lacks_the_password();

    let seen = lab.prints(
        "python -c 'import reachability, sys; print(sys.prefix)'; echo $PWD $LAB; cat /proc/1/comm
         cd /workspace; cat pip.conf installation/requirements.txt installation/jobfiles.txt
         grep -o '\"console[^,}]*' installation/manifest.json",
    );
    let expected = formatdoc! {r#"
        /pyats
        /pyats first floor
        tini
        [global]
        index-url = http://{address}/private/simple

        helper==1
        pyats==2
        {{"jobs":["/pyats/smoke/smoke_job.py"]}}
        "console":"127.0.0.1:2001"
    "#};
    assert_eq!(seen, expected);
    assert_eq!(
        lab.sh("echo 'echo $VIRTUAL_ENV' | docker run --rm -i --network none NAME | tail -1"),
        "/pyats\n"
    );
    assert_eq!(lab.shell("ls -A ../tmp"), "");
}

#[test]
fn variables_commands_and_a_proxy_work_in_the_build() {
    let lab = need!(Lab::new(""));
    publish(&lab, "r.git", "touch cloned");
    lab.describe(&formatdoc! {r#"
        env:
          A: it's "a" \ {{{{ b }}}} \$C
          B: '"quoted here"'
          C: ${{WORKSPACE}}/lib
          D: yes
          E: 1.10
          F: ""
        proxy:
          HTTP_PROXY: http://{USER}:{ENCODED}@SERVER
          http_proxy: http://{USER}:{ENCODED}@SERVER
        repositories: {{r: {{url: "http://SERVER/r.git"}}}}
        files: ["http://SERVER/local-1-py3-none-any.whl"]
        pip-config: |
          [global]
          index-url = http://{USER}:{ENCODED}@SERVER/private/simple
        packages:
        - $WORKSPACE/local-1-py3-none-any.whl
        - direct @ http://{USER}:{ENCODED}@SERVER/private/direct-1-py3-none-any.whl
        cmds:
          pre: |
            run bin/pip install --disable-pip-version-check early && echo \
            RUN >order && bin/python -c 'import local' || echo before >>order
          post: RUN bin/python -c 'import local' && echo after >>order
    "#});
    lab.ok().err_lacks("hunter");
    lab.image_lacks_the_password();
    assert_eq!(
        lab.prints(r#"printf '%s|' "$A" "$B" $C $D $E "${F-unset}" "$HTTP_PROXY"; ls r; cat order installation/requirements.txt | cut -d' ' -f1"#),
        "it's \"a\" \\ {{ b }} $C|quoted here|/pyats/lib|True|1.10|||cloned\nRUN\nbefore\nafter\ndirect\nearly==2\nlocal\n"
    );
    let requests = lab.read("../requests");
    assert!(requests.lines().all(|request| request.starts_with("http://")), "{requests}");
}

#[test]
fn any_failure_of_pip_fails_the_build() {
    let lab = need!(Lab::new(""));
    lab.write("snapshot.yaml", "packages: [absent]");
    lab.describe(indoc! {"
        snapshot: snapshot.yaml
        packages: [present]
        pip-config: {global: {index-url: 'http://SERVER/simple'}}
    "});
    lab.fails(1).err_has(&["No matching distribution found for absent"]);
    assert_eq!(lab.sh("docker images -q NAME; ls -A ../tmp"), "");
}

#[test]
fn the_cache_is_used_unless_it_is_turned_off_and_the_image_is_pushed() {
    let registry = need!(Registry::start());
    let lab = need!(Lab::new(indoc! {r"
        RUN mkdir /etc/apt && echo 'deb http://deb.debian.org/debian buster main' >/etc/apt/sources.list \
         && printf '#!/bin/sh\necho $* >>/asked; [ $1 != install ]' >/bin/apt-get && chmod +x /bin/apt-get
    "}));
    lab.write("../home/.docker/config.json", stored_login(&registry.address, registry::PASSWORD));
    lab.describe("cmds: {post: RUN cat /proc/sys/kernel/random/uuid >stamp}");
    lab.ok().err_has(&["warning: the image has no ssh"]);
    let tools = lab.prints("cat /asked /etc/apt/sources.list");
    assert!(
        tools.contains("openssh-client telnet") && tools.contains("//archive.debian.org/"),
        "{tools}"
    );
    let first = lab.prints("cat stamp");
    lab.ok();
    assert_eq!(lab.prints("cat stamp"), first);

    let remote = format!("{}/NAME", registry.address);
    lab.sh(&format!("$PLAYBOOK p.yml -- --no-cache --push -t {remote}; docker tag {remote} NAME"));
    assert_ne!(lab.prints("cat stamp"), first);
    assert!(registry.home.has(&format!(
        "storage/docker/registry/v2/repositories/{}/_manifests/tags/latest",
        lab.name
    )));
}
