//! Tests of the pyATS keys `files`, `repositories`, `snapshot` and `proxy`, against real servers.

use indoc::{formatdoc, indoc};
use serde_json::json;

use super::{
    ENCODED, PASSWORD, Server, USER, assemble_context, assert_not_leaked, installation_json,
    project, publish,
};
use crate::support::remote::RemoteMachine;

#[test]
fn local_files_keep_their_modes_and_links() {
    let project = project(indoc! {r#"
        files:
        - suite/
        - ~/at-home
        - deep/er/renamed: "%ENV{ HOME }/at-home"
        - suite/more: link
        - "-it's ${{ odd }}"
    "#});
    let project = project.executable("suite/run", "x").file("-it's ${{ odd }}", "odd");
    project.write("../home/at-home", "home");
    project.shell("ln -s /etc/hosts suite/hosts; ln -s suite/run link");
    assemble_context(&project).code(0).err_lacks("warning");
    let script = "cd out; cat at-home deep/er/renamed ./-it*; readlink suite/hosts; find suite -type f -executable | sort";
    assert_eq!(project.shell(script), "homehomeodd/etc/hosts\nsuite/more\nsuite/run\n");

    project.write("p.yml", "files:\n- suite\n- suite/run: link");
    assemble_context(&project)
        .code(1)
        .err_has(&["p.yml:3", "`suite/run` is in the context already"]);
    project.shell("mkdir elsewhere; ln -s $PWD/elsewhere suite/away");
    project.write("p.yml", "files:\n- suite\n- suite/away/x: link");
    assemble_context(&project).code(1).err_has(&["cannot make the folder"]);
    assert!(!project.has("elsewhere/x"));
}

#[test]
fn files_are_downloaded_by_each_scheme() {
    let project = project("").file("../served/private/a b.txt", "private");
    let servers = ["http", "https", "ftp", "ftps"].map(|scheme| Server::start(&project, scheme));
    let [http, https, ftp, ftps] = servers.each_ref().map(|server| &server.address);
    project.write(
        "p.yml",
        formatdoc! {"
            files:
            - http://{http}/data.txt?version=[1]&key=%ENV{{ KEY }}
            - got/moved: http://{http}/moved
            - got/tls: https://{https}/data.txt
            - got/ftp: ftp://{ftp}/data.txt
            - got/ftps: ftps://{ftps}/data.txt
            - http://{USER}:{ENCODED}@{http}/private/a b.txt
        "},
    );
    let certificate = project.path("../certificate.pem");
    let project = project.env("KEY", "0pen-sesame").env("REQUESTS_CA_BUNDLE", &certificate);
    let project = project.env("CURL_CA_BUNDLE", certificate);
    assert_not_leaked(&project, &["hunter", USER, "0pen-sesame"]);
    assert_eq!(project.shell("cd out; cat data.txt got/* 'a b.txt'"), "data".repeat(5) + "private");
    assert!(project.read("../requests").contains("/data.txt?version=[1]&key=0pen-sesame\n"));

    project.write("p.yml", format!("files:\n- http://{http}/gone"));
    assemble_context(&project).code(1).err_has(&["p.yml:2", "404"]);
}

#[test]
fn clones_are_listed_and_their_requirements_come_after_the_snapshots() {
    let project = project("");
    let script = "echo old >requirements.txt; git add .; git commit -qm first; git tag -am v1 v1
                  git branch stable; echo new >requirements.txt";
    publish(&project, "r.git", script);
    publish(&project, "bare.git", "touch only");
    let served = project.path("../served").canonicalize().unwrap();
    let url = format!("file://{}/r.git", served.display());
    project.write(
        "../apart/snapshot.yaml",
        format!("packages: [first]\nrepositories: {{snap: {{url: '{url}'}}}}\nmade: today"),
    );
    project.write(
        "p.yml",
        formatdoc! {"
            packages: [last]
            repositories:
              in/tagged: {{url: '{url}', commit_id: v1, requirements_file: true}}
              branch: {{url: '{url}', commit_id: stable}}
              bare: {{url: ../served/bare.git, requirements_file: true}}
            snapshot: ../apart/snapshot.yaml
        "},
    );
    assemble_context(&project)
        .code(0)
        .err_has(&["snapshot.yaml:3: `made` has no effect", "`bare` has no requirements.txt"]);
    assert_eq!(
        project.shell("cat out/installation/requirements/*; find out -name .git"),
        "firstold\nlast"
    );
    assert!(project.read("out/installation/snapshot.yaml").contains("made: today"));
    let repos = installation_json(&project, "repos.json");
    let commit = project.shell("git -C ../served/r.git rev-parse stable");
    assert_eq!(
        repos["/pyats/in/tagged"],
        json!({"commit": commit.trim(), "heads": [], "tags": ["v1"], "remotes": {"origin": url}, "path": "/pyats/in/tagged"})
    );
    assert_eq!(repos["/pyats/branch"]["heads"], json!(["stable"]));
    assert_eq!(repos["/pyats/snap"]["heads"], json!(["main"]));

    project.write("p.yml", format!("repositories:\n  a: {{url: '{url}', commit_id: 1234567}}"));
    assemble_context(&project).code(1).err_has(&["p.yml:2", "cannot check out `1234567`"]);
    project.write("../apart/snapshot.yaml", "\nrepositories: {a: {}}");
    project.write("p.yml", format!("snapshot: {}/../apart/snapshot.yaml", served.display()));
    assemble_context(&project).code(3).err_has(&["snapshot.yaml:2: `a` is missing its `url`"]);
}

#[test]
fn a_login_reaches_git_and_nothing_else() {
    let project = project("").env("WHO", USER).env("WORD", PASSWORD).env("IN_URL", ENCODED);
    let server = Server::start(&project, "http");
    publish(&project, "private/r.git", "echo cloned >file");
    project.shell("git config --global credential.helper store");
    let place = format!("{}/private/r.git", server.address);
    project.write(
        "snapshot.yaml",
        format!("repositories: {{e: {{url: 'http://{USER}:{ENCODED}@{place}'}}}}"),
    );
    project.write(
        "p.yml",
        formatdoc! {"
            # The password is {PASSWORD}.
            snapshot: snapshot.yaml
            repositories:
              a: {{url: 'http://{place}', credentials: {{username: {USER}, password: {PASSWORD}}}}}
              b: {{url: 'http://{place}', credentials: {{username: '%ENV{{WHO}}', password: '%ENV{{ WORD }}'}}}}
              c: {{url: 'http://%ENV{{ WHO }}:%ENV{{ IN_URL }}@{place}'}}
              d: {{url: 'http://%ENV{{ WHO }}:{ENCODED}@{place}'}}
        "},
    );
    assert_not_leaked(&project, &["hunter", USER]);
    assert_eq!(project.shell("cat out/?/file"), "cloned\n".repeat(5));
    assert_eq!(
        installation_json(&project, "repos.json")["/pyats/d"]["remotes"]["origin"],
        format!("http://{place}")
    );
    assert!(!project.has("../home/.git-credentials"));
    project.shell("$PLAYBOOK - -- --dry-run <p.yml");

    project.write("p.yml", format!("repositories: {{a: {{url: 'http://{USER}@{place}'}}}}"));
    assemble_context(&project).code(1).err_has(&["Authentication failed"]);
    project
        .write("../home/.git-credentials", format!("http://{USER}:{ENCODED}@{}\n", server.address));
    assemble_context(&project).code(0);
}

#[test]
fn a_certificate_is_verified_unless_the_repository_turns_that_off() {
    let project = project("");
    let server = Server::start(&project, "https");
    publish(&project, "r.git", "touch file");
    let url = format!("https://{}/r.git", server.address);
    let file = format!(
        "repositories:\n  a: {{url: '{url}', GIT_SSL_NO_VERIFY: true}}\n  b: {{url: '{url}'}}"
    );
    project.write("p.yml", file);
    assemble_context(&project).code(1).err_has(&["p.yml:3", "certificate"]);
    assert!(project.has("out/a/file"));
}

#[test]
fn an_ssh_key_is_accepted_in_any_layout_and_scp_copies_folders() {
    let machine = need!(RemoteMachine::start());
    let project = project("");
    publish(&project, "r.git", "echo cloned >file");
    machine.shell(&format!(
        "rm .bashrc; cp -r {}/r.git .; mkdir data; echo copied >data/file; chown -R {} .",
        project.path("../served").display(),
        machine.uid
    ));
    let key = std::fs::read_to_string(machine.path("user")).unwrap();
    let body: Vec<_> = key.lines().filter(|line| !line.starts_with('-')).collect();
    let home = format!("far@127.0.0.1:{}{}", machine.uid, machine.path("home").display());
    project.write(
        "p.yml",
        formatdoc! {"
            repositories:
              a: {{url: 'ssh://{home}/r.git', ssh_key: '%ENV{{ KEY }}'}}
              b: {{url: 'ssh://{home}/r.git', ssh_key: '{flat}'}}
              c: {{url: 'ssh://{home}/r.git', ssh_key: {bare}}}
            files: ['scp://{home}/data/']
        ", flat = key.replace('\n', " "), bare = body.concat()},
    );
    // The wrappers keep `scp` and `ssh` away from the user's own files. `-O` is needed since the
    // server has no SFTP.
    let scp = format!(
        "#!/bin/sh\nexec /usr/bin/scp -O -F {} \"$@\"",
        machine.path("ssh_config").display()
    );
    let ssh = indoc! {r#"
        #!/bin/bash
        exec /usr/bin/ssh -F /dev/null -o IdentityFile=none "${@/\~/$HOME}"
    "#};
    let nc = "#!/bin/sh\necho $1 $2 >socks; exec busybox nc $3 $4";
    let path = format!("{}:{}", project.path("bin").display(), std::env::var("PATH").unwrap());
    let project =
        project.executable("bin/scp", &scp).executable("bin/ssh", ssh).executable("bin/nc", nc);
    let project = project.env("PATH", path).env("KEY", &key);
    assert_not_leaked(&project, &body[1..3]);
    assert_eq!(
        project.shell("cat out/?/file out/data/file; ls -A ../tmp"),
        "cloned\n".repeat(3) + "copied\n"
    );

    project.write(
        "p.yml",
        formatdoc! {"
            proxy: {{socks_proxy: '127.0.0.1:1080'}}
            repositories: {{a: {{url: 'ssh://{home}/r.git', ssh_key: '%ENV{{ KEY }}'}}}}
        "},
    );
    assemble_context(&project).code(0);
    assert_eq!(project.read("socks"), "-x 127.0.0.1:1080\n");
    let other_key = std::fs::read_to_string(machine.path("user.pub")).unwrap();
    project.write("../home/.ssh/known_hosts", format!("[127.0.0.1]:{} {other_key}", machine.uid));
    assemble_context(&project).code(1).err_has(&["Host key verification failed"]);
}
