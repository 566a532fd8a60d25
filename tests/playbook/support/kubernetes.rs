//! The cluster of `tests/kubernetes-cluster`, and a namespace in it for each test.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

use super::{Project, Running, eventually, free_port, output, prepared, repository};

/// An image with `cat` and `sleep`, and no shell.
pub const BARE: &str = "playbook-test/bare";

/// The servers take 20 s of CPU to start, which is a long time on a busy machine.
const START_TIMEOUT: Duration = Duration::from_mins(10);

pub struct Cluster {
    servers: Running,
    folder: TempDir,
    tools: PathBuf,
    port: u16,
}

impl Cluster {
    /// The cluster that the running tests share. It stops when the last of them ends.
    pub fn shared() -> Result<Arc<Self>, String> {
        static SHARED: Mutex<Weak<Cluster>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        let cluster = shared.upgrade().map_or_else(Self::start, Ok)?;
        *shared = Arc::downgrade(&cluster);
        Ok(cluster)
    }

    pub fn start() -> Result<Arc<Self>, String> {
        Self::sharing(&[])
    }

    /// Starts a cluster in which pods on the node's network reach these ports of our loopback.
    pub fn sharing(ports: &[&str]) -> Result<Arc<Self>, String> {
        let tools = prepared("target/test-tools/kubernetes/complete")?.with_file_name("bin");
        super::docker::engine()?;
        if !nix::unistd::geteuid().is_root() {
            return Err("only root can start Kubernetes".into());
        }
        let folder =
            tempfile::Builder::new().prefix("playbook-k8s-").tempdir_in("/var/tmp").unwrap();
        let port = free_port();
        let mut command = Command::new(repository("tests/kubernetes-cluster"));
        command.arg(folder.path()).arg(port.to_string()).args(ports);
        let servers = Running::start(command);
        let deadline = Instant::now() + START_TIMEOUT;
        while !folder.path().join("ready").exists() {
            let is_starting =
                super::is_alive(&servers.id().to_string()) && Instant::now() < deadline;
            assert!(is_starting, "Kubernetes does not start:\n{}", servers.so_far().err);
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(Arc::new(Self { servers, folder, tools, port }))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The process id of one of the cluster's servers.
    pub fn pid_of(&self, program: &str) -> i32 {
        let script = format!("pgrep -x {program} -P $(pgrep -P {} -x bash)", self.servers.id());
        output(Command::new("sh").args(["-ec", &script])).trim().parse().unwrap()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // The namespaces end only after their first process, and the folder is busy until then.
        let children = format!("/proc/{0}/task/{0}/children", self.servers.id());
        let children = fs::read_to_string(children).unwrap_or_default();
        self.servers.signal(nix::sys::signal::Signal::SIGKILL);
        eventually("the cluster's end", || !children.split_whitespace().any(super::is_alive));
    }
}

/// A namespace at the `restricted` level, in which the user `tester` has the manual's Role. It has a
/// claim called `work`.
pub struct Namespace {
    pub cluster: Arc<Cluster>,
    pub name: String,
}

impl Namespace {
    pub fn new() -> Result<Self, String> {
        Cluster::shared().map(Self::in_cluster)
    }

    pub fn in_cluster(cluster: Arc<Cluster>) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let namespace = Self { cluster, name: format!("test-{}", COUNT.fetch_add(1, SeqCst)) };
        let guide = fs::read_to_string(repository("docs/guides/kubernetes.md")).unwrap();
        let role = guide.split("```yml\n").nth(1).unwrap().split("```").next().unwrap();
        let name = &namespace.name;
        let claim = namespace.claim();
        let claim = claim.display();
        namespace.shell(&format!("mkdir -m 777 {claim}; chown 700000:700000 {claim}"));
        namespace.apply(&indoc::formatdoc! {"
            apiVersion: v1
            kind: Namespace
            metadata: {{name: {name}, labels: {{pod-security.kubernetes.io/enforce: restricted}}}}
            ---
            {role}
            ---
            apiVersion: rbac.authorization.k8s.io/v1
            kind: RoleBinding
            metadata: {{name: playbook}}
            roleRef: {{apiGroup: rbac.authorization.k8s.io, kind: Role, name: playbook}}
            subjects: [{{kind: User, name: tester}}, {{kind: ServiceAccount, name: driver}}]
            ---
            apiVersion: v1
            kind: PersistentVolume
            metadata: {{name: {name}}}
            spec:
              capacity: {{storage: 1Gi}}
              accessModes: [ReadWriteMany]
              hostPath: {{path: {claim}}}
              claimRef: {{namespace: {name}, name: work}}
            ---
            apiVersion: v1
            kind: PersistentVolumeClaim
            metadata: {{name: work}}
            spec: {{accessModes: [ReadWriteMany], volumeName: {name}, resources: {{requests: {{storage: 1Gi}}}}}}
        "});
        let may_work = "kubectl auth can-i --as tester create jobs || true; kubectl get sa -o name";
        eventually("the Role and the default account", || {
            let answers = namespace.shell(may_work);
            answers.starts_with("yes") && answers.contains("default")
        });
        namespace
    }

    /// The folder behind the claim `work`.
    pub fn claim(&self) -> PathBuf {
        self.cluster.path(&format!("claim-{}", self.name))
    }

    /// Runs a script in which `kubectl` has all rights and works in this namespace.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        let kubectl = self.cluster.tools.join("kubectl");
        let function = format!("kubectl() {{ {} -n {} \"$@\"; }}", kubectl.display(), self.name);
        let mut command = Command::new("bash");
        command.args(["-ec", &format!("{function}\n{script}")]);
        command.env("KUBECONFIG", self.cluster.path("admin.yml"));
        output(command.env("HOME", self.cluster.path("")))
    }

    #[track_caller]
    pub fn apply(&self, objects: &str) {
        self.shell(&format!("kubectl apply --validate=false -f - <<'END'\n{objects}\nEND"));
    }

    /// Lifts the `restricted` level.
    pub fn allow_all_pods(&self) {
        self.shell(&format!("kubectl label ns {} pod-security.kubernetes.io/enforce-", self.name));
    }

    /// The names of the objects of `kind`.
    pub fn names(&self, kind: &str) -> Vec<String> {
        let names =
            self.shell(&format!("kubectl get {kind} -o 'jsonpath={{.items[*].metadata.name}}'"));
        names.split_whitespace().map(Into::into).collect()
    }

    /// Makes this namespace the default of `project`, as the user `tester`.
    pub fn configure(&self, project: Project) -> Project {
        self.configure_at(self.cluster.port, project)
    }

    fn configure_at(&self, port: u16, project: Project) -> Project {
        let config = fs::read_to_string(self.cluster.path("tester.yml")).unwrap();
        let config = config
            .replace("user: test}", &format!("user: test, namespace: {}}}", self.name))
            .replace(&format!(":{}\"", self.cluster.port), &format!(":{port}\""));
        let path = project.path("../kubeconfig");
        project.file("../kubeconfig", config).env("KUBECONFIG", path).env("NO_PROXY", "127.0.0.1")
    }

    /// The same, through a link that the test can break.
    pub fn configure_with_link(&self, project: Project) -> (Project, Link) {
        let link = Link::to(self.cluster.port);
        (self.configure_at(link.port, project), link)
    }

    /// Each request that `tester` has made in this namespace, such as `create jobs`.
    pub fn requests(&self) -> Vec<String> {
        let log = fs::read_to_string(self.cluster.path("audit.log")).unwrap();
        let events = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        let describe = |event: Value| {
            let words = [
                &event["verb"],
                &event["objectRef"]["resource"],
                &event["objectRef"]["subresource"],
            ];
            words.into_iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" ")
        };
        events.filter(|event| event["objectRef"]["namespace"] == self.name).map(describe).collect()
    }
}

/// The user's link to the API server.
pub struct Link {
    port: u16,
    state: Arc<LinkState>,
}

#[derive(Default)]
struct LinkState {
    is_down: AtomicBool,
    is_closed: AtomicBool,
    /// Counts the times that the link has gone silent. Older connections pass nothing on.
    silences: AtomicUsize,
    uploaded: AtomicUsize,
    connections: Mutex<Vec<TcpStream>>,
}

impl Link {
    fn to(server_port: u16) -> Self {
        let port = free_port();
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let link = Self { port, state: Arc::default() };
        let state = Arc::clone(&link.state);
        std::thread::spawn(move || {
            for client in
                listener.incoming().flatten().take_while(|_| !state.is_closed.load(SeqCst))
            {
                let mut connections = state.connections.lock().unwrap();
                let server = TcpStream::connect(("127.0.0.1", server_port));
                let Some(server) = server.ok().filter(|_| !state.is_down.load(SeqCst)) else {
                    continue;
                };
                for (from, to, is_upload) in [(&client, &server, true), (&server, &client, false)] {
                    to.set_nodelay(true).unwrap();
                    let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    let state = Arc::clone(&state);
                    std::thread::spawn(move || state.pass(from, to, is_upload));
                }
                connections.extend([client, server]);
            }
        });
        link
    }

    /// Closes all connections, and refuses new ones until `restore`.
    pub fn cut(&self) {
        self.state.is_down.store(true, SeqCst);
        for connection in self.state.connections.lock().unwrap().drain(..) {
            let _ = connection.shutdown(Shutdown::Both);
        }
    }

    pub fn restore(&self) {
        self.state.is_down.store(false, SeqCst);
    }

    /// Makes the open connections swallow their data, as a router does that has forgotten them.
    pub fn silence(&self) {
        self.state.silences.fetch_add(1, SeqCst);
    }

    /// The number of bytes that have gone to the server.
    pub fn uploaded(&self) -> usize {
        self.state.uploaded.load(SeqCst)
    }
}

impl LinkState {
    fn pass(&self, mut from: TcpStream, mut to: TcpStream, is_upload: bool) {
        let silences = self.silences.load(SeqCst);
        let is_silent = || self.silences.load(SeqCst) != silences;
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            self.uploaded.fetch_add(if is_upload { length } else { 0 }, SeqCst);
            if !is_silent() && to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        if !is_silent() {
            let _ = to.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.cut();
        self.state.is_closed.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
