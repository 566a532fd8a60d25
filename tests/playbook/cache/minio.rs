//! A real S3 server on loopback, and a relay that can hold a transfer up.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::support::{Project, Running, eventually, free_port, prepared};

pub const KEY: &str = "tester";
pub const SECRET: &str = "testsecret";

/// A server with the bucket `team`. It stops when this value is dropped.
pub struct Minio {
    _server: Running,
    _home: Project,
    address: String,
}

/// Passes connections on to a server, until a number of bytes have gone through.
pub struct Relay {
    pub url: String,
    /// How many more bytes may pass, in either direction.
    allowance: Arc<AtomicUsize>,
}

impl Minio {
    pub fn start() -> Result<Self, String> {
        let program = prepared("target/test-tools/minio/bin/minio")?;
        let address = format!("127.0.0.1:{}", free_port());
        let home = Project::new("");
        let mut serve = home.command(program);
        serve.args(["server", "--quiet", "--address", &address, "storage"]);
        serve.envs([("MINIO_ROOT_USER", KEY), ("MINIO_ROOT_PASSWORD", SECRET)]);
        serve.envs([("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off")]).env("HOME", home.path(""));
        let server = Running::start(serve);
        let mut create = home.command("curl");
        create.args(["-sf", "--noproxy", "*", "-X", "PUT", "--aws-sigv4", "aws:amz:us-east-1:s3"]);
        create.args(["-u", &format!("{KEY}:{SECRET}"), &format!("http://{address}/team")]);
        eventually("the bucket", || create.output().unwrap().status.success());
        Ok(Self { _server: server, _home: home, address })
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn relay(&self) -> Relay {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let allowance = Arc::new(AtomicUsize::new(usize::MAX));
        let (address, shared) = (self.address.clone(), Arc::clone(&allowance));
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(&address) else { return };
                let back = (server.try_clone().unwrap(), client.try_clone().unwrap());
                for (from, to) in [(client, server), back] {
                    let allowance = Arc::clone(&shared);
                    std::thread::spawn(move || pass(from, to, &allowance));
                }
            }
        });
        Relay { url, allowance }
    }
}

impl Relay {
    pub fn allow(&self, bytes: usize) {
        self.allowance.store(bytes, Ordering::SeqCst);
    }

    pub fn wait_until_held(&self) {
        eventually("a transfer", || self.allowance.load(Ordering::SeqCst) == 0);
    }
}

/// Once a connection has been held, it drops all further bytes and stays open.
fn pass(mut from: TcpStream, mut to: TcpStream, allowance: &AtomicUsize) {
    let mut buffer = vec![0; 1 << 16];
    let mut is_held = false;
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        let spend = |left: usize| Some(left.saturating_sub(length));
        is_held =
            is_held || allowance.fetch_update(Ordering::SeqCst, Ordering::SeqCst, spend) == Ok(0);
        if !is_held && to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}

/// Points `project` at a bucket of the server at `url`. The timeout is long, since a busy machine may
/// hold up the server's first answer.
pub fn with_bucket(project: Project, url: &str) -> Project {
    let home = project.path("../home");
    project
        .env("HOME", home)
        .env("PLAYBOOK_CACHE", "s3://team/ci")
        .env("AWS_ENDPOINT_URL", url)
        .env("PLAYBOOK_HTTP_TIMEOUT", "2m")
}

pub fn with_keys(project: Project, url: &str) -> Project {
    with_bucket(project, url).env("AWS_ACCESS_KEY_ID", KEY).env("AWS_SECRET_ACCESS_KEY", SECRET)
}
