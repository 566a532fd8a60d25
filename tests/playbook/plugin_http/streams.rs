//! Tests of bodies that are larger than the plugin's memory.

use super::{Servers, write_request};
use crate::support::{Finished, Project};

/// Sends a request with 16 MiB of memory, and the project's folder to read and write.
fn request(project: &Project, servers: &Servers, path: &str, keys: &str) -> Finished {
    let url = format!("url: 'http://127.0.0.1:{}{path}', {keys}", servers.port);
    write_request(project, "net: [127.0.0.1], write: [.], memory: 16MiB", &url);
    project.run("p.yml -v")
}

/// Makes the file `big`, and returns its size and checksum as the server reports them.
fn make_file(project: &Project, mebibytes: u32) -> String {
    project.shell(&format!(
        "head -c {mebibytes}M /dev/urandom >big
        python3 -c 'import zlib; d = open(\"big\", \"rb\").read(); print(len(d), zlib.crc32(d), end=\"\")'"
    ))
}

#[test]
fn a_file_larger_than_the_plugins_memory_is_uploaded_and_downloaded() {
    let project = Project::new("");
    let servers = Servers::start(&project);
    let summary = make_file(&project, 40);
    request(&project, &servers, "/sum", "body_file: big").code(0).err_has(&["POST", &summary]);
    request(&project, &servers, "/moved", "method: PUT, body_file: ./big")
        .code(0)
        .err_has(&["PUT", &summary]);

    // This server answers while it reads, so each side must take what the other sends. The
    // plugin holds that early answer until it has sent all, so it keeps its default memory here.
    project.shell("head -c 7M big >part");
    let url = format!("url: 'http://127.0.0.1:{}/echo'", servers.port);
    let keys = format!("{url}, body_file: part, response_file: new/copy");
    write_request(&project, "net: [127.0.0.1], write: [.]", &keys);
    project.run("p.yml -v").code(0).err_has(&[r#""size":7340032"#]);
    project.shell("cmp part new/copy");
    request(&project, &servers, "/zeros/40", "response_file: new/copy").code(0);
    assert_eq!(project.shell("ls -A new; wc -c <new/copy"), "copy\n41943040\n");
}

#[test]
fn a_refused_upload_or_a_broken_download_is_an_error_and_keeps_the_old_file() {
    let project = Project::new("").file("out/kept", "old");
    let servers = Servers::start(&project);
    project.shell("truncate -s 100M big");
    for (path, keys, message) in [
        ("/full", "body_file: big, response_file: out/kept", "status 413: no room"),
        ("/cut", "response_file: out/kept", "the response broke off"),
        ("/cut", "", "the response broke off"),
        ("/zeros/9", "", "`response_file`"),
        ("/sum", "body_file: absent", "cannot read absent"),
        ("/sum", "body_file: out", "out is a folder"),
        ("/sum", "body_file: big, body: a", "both `body` and `body_file`"),
        ("/sum", "response_file: ../outside", "cannot write ../outside"),
    ] {
        request(&project, &servers, path, keys).code(4).err_has(&[message]);
    }
    assert_eq!(project.shell("ls -A out; cat out/kept"), "kept\nold");
}

#[test]
fn a_download_needs_no_more_than_the_grant_of_its_file() {
    let project = Project::new("");
    let servers = Servers::start(&project);
    let keys = format!("url: 'http://127.0.0.1:{}/zeros/1', response_file: a.bin", servers.port);
    write_request(&project, "net: [127.0.0.1]", &keys);
    project.fails(4).err_has(&["it wants `write`"]).err_lacks("it wants `net`");
    write_request(&project, "net: [127.0.0.1], write: [a.bin]", &keys);
    project.ok();
    assert_eq!(project.shell("wc -c <a.bin"), "1048576\n");
}

#[test]
#[ignore = "slow: scripts/test --all runs it"]
fn a_gigabyte_is_uploaded_in_the_default_memory() {
    let project = Project::new("");
    let servers = Servers::start(&project);
    project.shell("truncate -s 1G big");
    let keys = format!("url: 'http://127.0.0.1:{}/sum', body_file: big", servers.port);
    write_request(&project, "net: [127.0.0.1], read: [big]", &keys);
    // The second number is the CRC-32 of that many zeros.
    project.run("p.yml -v").code(0).err_has(&["1073741824 1533330096"]);
}
