//! Serves a context to BuildKit, which asks only for the files that it does not have yet.
//!
//! playbook lists the tree, and ends the list with an empty entry. BuildKit requests files by their
//! index in the list. Each file is sent in chunks, with an empty chunk last. Then both sides send a
//! closing packet.

use std::io;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use bollard_buildkit_proto::fsutil::types::packet::PacketType;
use bollard_buildkit_proto::fsutil::types::{Packet, Stat};
use bollard_buildkit_proto::moby::filesync::v1::file_sync_server::FileSync;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use playbook_format::pattern::is_glob;
use tokio::sync::mpsc;
use tonic::{Request, Response, Status, Streaming};

use super::BuildContext;
use super::context::{Contents, ContextEntry};

pub const DOCKERFILE: &str = "Dockerfile";
const CHUNK: u64 = 256 << 10;

/// Serves the two folders that BuildKit reads: the context, and a folder with only the Dockerfile.
pub struct FileSyncService {
    context: Arc<BuildContext>,
    dockerfile: Arc<BuildContext>,
}

impl FileSyncService {
    pub fn new(context: BuildContext, text: String) -> Self {
        let mut dockerfile = BuildContext::default();
        dockerfile.insert(DOCKERFILE.into(), ContextEntry::text(text));
        Self { context: context.into(), dockerfile: dockerfile.into() }
    }
}

type Packets = BoxStream<'static, Result<Packet, Status>>;

#[tonic::async_trait]
impl FileSync for FileSyncService {
    type DiffCopyStream = Packets;
    type TarStreamStream = Packets;

    async fn diff_copy(
        &self,
        request: Request<Streaming<Packet>>,
    ) -> Result<Response<Packets>, Status> {
        let values = |key| {
            request
                .metadata()
                .get_all(key)
                .iter()
                .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
        };
        let is_dockerfile = values("dir-name").any(|name| name == "dockerfile");
        let folder = Arc::clone(if is_dockerfile { &self.dockerfile } else { &self.context });
        let wanted: Vec<_> = values("followpaths").collect();
        // BuildKit stops reading the list unless its requests are read at the same time.
        let (request_sender, request_receiver) = mpsc::unbounded_channel();
        let mut requests = request.into_inner();
        tokio::spawn(async move {
            while let Ok(Some(packet)) = requests.message().await {
                let _ = request_sender.send(packet);
            }
        });
        let (sender, mut replies) = mpsc::channel(8);
        tokio::task::spawn_blocking(move || {
            let send =
                |packet| sender.blocking_send(packet).map_err(|_| io::ErrorKind::BrokenPipe.into());
            if let Err(error) = serve(&select(&folder, &wanted), request_receiver, &send) {
                let _ = send(Packet {
                    data: error.to_string().into(),
                    ..packet(PacketType::PacketErr)
                });
            }
        });
        Ok(Response::new(
            futures_util::stream::poll_fn(move |context| replies.poll_recv(context))
                .map(Ok)
                .boxed(),
        ))
    }

    async fn tar_stream(&self, _: Request<Streaming<Packet>>) -> Result<Response<Packets>, Status> {
        Err(Status::unimplemented("only DiffCopy is offered"))
    }
}

/// Returns the entries that the `wanted` globs may match, and their parent folders. Extra entries
/// do no harm, so a doubtful case selects all entries.
fn select<'c>(context: &'c BuildContext, wanted: &[String]) -> Vec<(&'c Path, &'c ContextEntry)> {
    let all = || context.entries.iter().map(|(name, entry)| (name.as_path(), entry));
    // Newer versions of BuildKit send some names percent-encoded.
    let is_plain = |part: &&str| !is_glob(part) && !part.contains(['%', '+']) && *part != "..";
    let prefixes: Vec<std::path::PathBuf> = wanted
        .iter()
        .map(|glob| glob.split('/').filter(|part| *part != ".").take_while(is_plain).collect())
        .collect();
    let is_wanted = |name: &Path| {
        prefixes.iter().any(|prefix| name.starts_with(prefix) || prefix.starts_with(name))
    };
    let selected: Vec<_> = all().filter(|(name, _)| is_wanted(name)).collect();
    let deepest = wanted.iter().map(|glob| glob.split('/').count()).max().unwrap_or(0);
    let may_be_followed = |(name, entry): &(&Path, &ContextEntry)| {
        matches!(entry.contents, Contents::Link(_)) && name.iter().count() <= deepest
    };
    if wanted.is_empty() || selected.iter().any(may_be_followed) {
        all().collect()
    } else {
        selected
    }
}

fn serve(
    entries: &[(&Path, &ContextEntry)],
    mut request_receiver: mpsc::UnboundedReceiver<Packet>,
    send: &impl Fn(Packet) -> io::Result<()>,
) -> io::Result<()> {
    for (name, entry) in entries {
        send(Packet { stat: Some(stat(name, entry)?), ..packet(PacketType::PacketStat) })?;
    }
    send(packet(PacketType::PacketStat))?;
    while let Some(request) =
        request_receiver.blocking_recv().filter(|request| request.r#type() == PacketType::PacketReq)
    {
        let (_, entry) = entries.get(request.id as usize).ok_or(io::ErrorKind::NotFound)?;
        let mut file = entry.open()?;
        let mut is_at_end = false;
        while !is_at_end {
            let mut data = Vec::with_capacity(CHUNK.min(entry.size).try_into().unwrap_or(0));
            is_at_end = (&mut file).take(CHUNK).read_to_end(&mut data)? == 0;
            send(Packet { id: request.id, data, ..packet(PacketType::PacketData) })?;
        }
    }
    send(packet(PacketType::PacketFin))
}

fn packet(kind: PacketType) -> Packet {
    Packet { r#type: kind.into(), ..Packet::default() }
}

fn stat(name: &Path, entry: &ContextEntry) -> io::Result<Stat> {
    let text = |path: &Path| {
        let not_text = || {
            io::Error::other(format!(
                "the name {} is not UTF-8: rename or ignore it",
                path.display()
            ))
        };
        path.to_str().map(String::from).ok_or_else(not_text)
    };
    // The bits are those of Go's `FileMode`.
    let (kind, linkname) = match &entry.contents {
        Contents::Folder => (1 << 31, String::new()),
        Contents::Link(target) => (1 << 27, text(target)?),
        _ => (0, String::new()),
    };
    let special = [(0o4000, 1 << 23), (0o2000, 1 << 22), (0o1000, 1 << 20)];
    let special: u32 =
        special.iter().filter(|(bit, _)| entry.mode & bit != 0).map(|(_, go)| go).sum();
    Ok(Stat {
        path: text(name)?,
        mode: kind | special | entry.mode & 0o777,
        size: entry.size.cast_signed(),
        mod_time: entry.modified,
        linkname,
        ..Stat::default()
    })
}
