//! Serves a context to BuildKit, which asks only for the files that it does not have yet.
//!
//! We list the tree, and end the list with an empty entry. It asks for files by their places in
//! that list, and each is sent in parts, with an empty one last. Then both sides say goodbye.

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

use super::Context;
use super::context::{Contents, Item};

pub const DOCKERFILE: &str = "Dockerfile";
const CHUNK: u64 = 256 << 10;

pub struct Folders {
    context: Arc<Context>,
    dockerfile: Arc<Context>,
}

impl Folders {
    pub fn new(context: Context, text: String) -> Self {
        let mut dockerfile = Context::default();
        dockerfile.insert(DOCKERFILE.into(), Item::text(text));
        Self { context: context.into(), dockerfile: dockerfile.into() }
    }
}

type Packets = BoxStream<'static, Result<Packet, Status>>;

#[tonic::async_trait]
impl FileSync for Folders {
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
        // Its requests are read all the while, or it would stop reading our list.
        let (asking, asked) = mpsc::unbounded_channel();
        let mut requests = request.into_inner();
        tokio::spawn(async move {
            while let Ok(Some(packet)) = requests.message().await {
                let _ = asking.send(packet);
            }
        });
        let (sender, mut answers) = mpsc::channel(8);
        tokio::task::spawn_blocking(move || {
            let send =
                |packet| sender.blocking_send(packet).map_err(|_| io::ErrorKind::BrokenPipe.into());
            if let Err(error) = serve(&select(&folder, &wanted), asked, &send) {
                let _ = send(Packet {
                    data: error.to_string().into(),
                    ..packet(PacketType::PacketErr)
                });
            }
        });
        Ok(Response::new(
            futures_util::stream::poll_fn(move |context| answers.poll_recv(context))
                .map(Ok)
                .boxed(),
        ))
    }

    async fn tar_stream(&self, _: Request<Streaming<Packet>>) -> Result<Response<Packets>, Status> {
        Err(Status::unimplemented("only DiffCopy is offered"))
    }
}

/// What the `wanted` globs may match, and the folders above. More does no harm, so in doubt it is all.
fn select<'c>(context: &'c Context, wanted: &[String]) -> Vec<(&'c Path, &'c Item)> {
    let all = || context.items.iter().map(|(name, item)| (name.as_path(), item));
    // Newer versions send some names percent-encoded.
    let is_plain = |part: &&str| !is_glob(part) && !part.contains(['%', '+']) && *part != "..";
    let starts: Vec<std::path::PathBuf> = wanted
        .iter()
        .map(|glob| glob.split('/').filter(|part| *part != ".").take_while(is_plain).collect())
        .collect();
    let is_wanted =
        |name: &Path| starts.iter().any(|start| name.starts_with(start) || start.starts_with(name));
    let some: Vec<_> = all().filter(|(name, _)| is_wanted(name)).collect();
    let deepest = wanted.iter().map(|glob| glob.split('/').count()).max().unwrap_or(0);
    let may_be_followed = |(name, item): &(&Path, &Item)| {
        matches!(item.contents, Contents::Link(_)) && name.iter().count() <= deepest
    };
    if wanted.is_empty() || some.iter().any(may_be_followed) { all().collect() } else { some }
}

fn serve(
    items: &[(&Path, &Item)],
    mut asked: mpsc::UnboundedReceiver<Packet>,
    send: &impl Fn(Packet) -> io::Result<()>,
) -> io::Result<()> {
    for (name, item) in items {
        send(Packet { stat: Some(stat(name, item)?), ..packet(PacketType::PacketStat) })?;
    }
    send(packet(PacketType::PacketStat))?;
    while let Some(request) =
        asked.blocking_recv().filter(|request| request.r#type() == PacketType::PacketReq)
    {
        let (_, item) = items.get(request.id as usize).ok_or(io::ErrorKind::NotFound)?;
        let (mut file, mut is_whole) = (item.open()?, false);
        while !is_whole {
            let mut data = Vec::with_capacity(CHUNK.min(item.size).try_into().unwrap_or(0));
            is_whole = (&mut file).take(CHUNK).read_to_end(&mut data)? == 0;
            send(Packet { id: request.id, data, ..packet(PacketType::PacketData) })?;
        }
    }
    send(packet(PacketType::PacketFin))
}

fn packet(kind: PacketType) -> Packet {
    Packet { r#type: kind.into(), ..Packet::default() }
}

fn stat(name: &Path, item: &Item) -> io::Result<Stat> {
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
    let (kind, linkname) = match &item.contents {
        Contents::Folder => (1 << 31, String::new()),
        Contents::Link(target) => (1 << 27, text(target)?),
        _ => (0, String::new()),
    };
    let special = [(0o4000, 1 << 23), (0o2000, 1 << 22), (0o1000, 1 << 20)];
    let special: u32 =
        special.iter().filter(|(bit, _)| item.mode & bit != 0).map(|(_, go)| go).sum();
    Ok(Stat {
        path: text(name)?,
        mode: kind | special | item.mode & 0o777,
        size: item.size.cast_signed(),
        mod_time: item.modified,
        linkname,
        ..Stat::default()
    })
}
