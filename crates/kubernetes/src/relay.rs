//! Carries a stream of bytes in each direction over connections that may break at any moment.
//!
//! A side keeps what it has sent until the other has passed it on. Each connection starts with how
//! much each side has, so nothing is lost and nothing comes twice. The sender's window bounds the
//! receiver's buffer. So a receiver can always read, and heartbeats get through a stalled stream.

use std::future::pending;
use std::io;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use playbook_protocol::frame;
use playbook_system::channel::MAX_MISSED_HEARTBEATS;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, Interval, MissedTickBehavior};

/// The most bytes that are sent and not yet passed on.
const WINDOW: usize = 2 << 20;
/// The most bytes that are kept while there is no connection. Beyond this, the source must wait.
const MAX_BACKLOG: usize = 16 << 20;
const CHUNK: usize = 64 << 10;
/// How long the other side may take to start, before its first packet.
const START_TIMEOUT: Duration = Duration::from_secs(30);

pub type Reader = Box<dyn AsyncRead + Send + Unpin>;
pub type Writer = Box<dyn AsyncWrite + Send + Unpin>;

#[derive(Serialize, Deserialize)]
enum Packet {
    /// The first packet of a connection: the number of bytes that have arrived so far.
    Hello(u64),
    Data(Bytes),
    /// The number of bytes that have been passed on. This packet is the heartbeat too.
    Ack(u64),
    /// The stream is complete.
    End,
    /// The sender has been told to stop.
    Terminating,
}

/// One connection between the two sides.
pub struct Wire {
    reader: Reader,
    writer: Writer,
    /// What keeps the connection open.
    _owner: Box<dyn Send>,
    incoming: BytesMut,
    outgoing: BytesMut,
    /// The offset of the next byte to send. `None` until the other side's `Hello`.
    sent: Option<u64>,
    /// The last `Ack` that was sent.
    told: u64,
    has_sent_end: bool,
    has_sent_terminating: bool,
    opened: Instant,
    missed_heartbeats: u32,
}

/// One side of the stream. Bytes from `source` reach the other side's `sink`.
pub struct Relay {
    /// `None` once the source has ended.
    source: Option<Reader>,
    /// `None` once the other side's stream is complete, or the sink has closed.
    sink: Option<Writer>,
    wire: Option<Wire>,
    /// The bytes from the offset `acknowledged` on.
    backlog: BytesMut,
    acknowledged: u64,
    /// The bytes that have arrived, and that the sink has yet to take.
    inbox: BytesMut,
    received: u64,
    heartbeat: Interval,
    /// When the other side was last heard from.
    pub heard: Instant,
    /// Whether the other side's stream is complete.
    pub has_other_ended: bool,
    /// Set this to tell the other side, ahead of any data, that this side has been told to stop.
    pub is_terminating: bool,
    pub is_other_terminating: bool,
}

impl Wire {
    pub fn new(reader: Reader, writer: Writer, owner: impl Send + 'static) -> Self {
        Self {
            reader,
            writer,
            _owner: Box::new(owner),
            incoming: BytesMut::new(),
            outgoing: BytesMut::new(),
            sent: None,
            told: 0,
            has_sent_end: false,
            has_sent_terminating: false,
            opened: Instant::now(),
            missed_heartbeats: 0,
        }
    }

    fn queue(&mut self, packet: &Packet) {
        // No packet is longer than a frame may be.
        self.outgoing.extend(frame::encode(packet).unwrap_or_default());
    }

    fn next_packet(&mut self) -> io::Result<Option<Packet>> {
        let Some((header, rest)) = self.incoming.split_first_chunk() else { return Ok(None) };
        let length = frame::body_length(*header)?;
        if length > 2 * CHUNK {
            return Err(out_of_step());
        }
        let Some(body) = rest.get(..length) else { return Ok(None) };
        let packet = frame::from_bytes(body)?;
        self.incoming.advance(frame::HEADER + length);
        Ok(Some(packet))
    }
}

impl Relay {
    pub fn new(source: Reader, sink: Writer, heartbeat: Duration) -> Self {
        let mut heartbeat = tokio::time::interval(heartbeat);
        heartbeat.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self {
            source: Some(source),
            sink: Some(sink),
            wire: None,
            backlog: BytesMut::new(),
            acknowledged: 0,
            inbox: BytesMut::new(),
            received: 0,
            heartbeat,
            heard: Instant::now(),
            has_other_ended: false,
            is_terminating: false,
            is_other_terminating: false,
        }
    }

    /// Goes on over `wire`, and drops any earlier connection.
    pub fn attach(&mut self, mut wire: Wire) {
        wire.queue(&Packet::Hello(self.received));
        self.wire = Some(wire);
    }

    /// Whether there is a connection on which the other side has answered.
    pub fn is_connected(&self) -> bool {
        self.wire.as_ref().is_some_and(|wire| wire.sent.is_some())
    }

    pub fn has_source_ended(&self) -> bool {
        self.source.is_none()
    }

    /// Whether the other side has passed on all that the source has given so far.
    pub fn is_all_acknowledged(&self) -> bool {
        self.backlog.is_empty()
    }

    /// Whether the sink has taken all that has arrived.
    pub fn is_all_delivered(&self) -> bool {
        self.inbox.is_empty()
    }

    /// Waits until some bytes have moved, or for one heartbeat. Fails if the connection breaks, and
    /// then goes on without one. The call is safe to cancel.
    pub async fn turn(&mut self) -> io::Result<()> {
        self.queue_packets();
        let moved = self.move_bytes().await.and_then(|()| self.take_packets());
        if self.sink.is_none() {
            self.inbox.clear();
        } else if self.has_other_ended
            && self.inbox.is_empty()
            && let Some(mut sink) = self.sink.take()
        {
            let _ = sink.shutdown().await;
        }
        moved.inspect_err(|_| self.wire = None)
    }

    fn queue_packets(&mut self) {
        let delivered = self.delivered();
        let Some(wire) = self.wire.as_mut().filter(|wire| wire.outgoing.len() < CHUNK) else {
            return;
        };
        if self.is_terminating && !std::mem::replace(&mut wire.has_sent_terminating, true) {
            wire.queue(&Packet::Terminating);
        }
        if delivered - wire.told >= (WINDOW / 4) as u64 {
            wire.told = delivered;
            wire.queue(&Packet::Ack(delivered));
        }
        let Some(sent) = wire.sent else { return };
        let start = usize::try_from(sent - self.acknowledged).unwrap_or(usize::MAX);
        let end = self.backlog.len().min(WINDOW).min(start + CHUNK);
        if start < end {
            wire.queue(&Packet::Data(Bytes::copy_from_slice(&self.backlog[start..end])));
            wire.sent = Some(self.acknowledged + end as u64);
        } else if self.source.is_none()
            && start == self.backlog.len()
            && !std::mem::replace(&mut wire.has_sent_end, true)
        {
            wire.queue(&Packet::End);
        }
    }

    fn delivered(&self) -> u64 {
        self.received - self.inbox.len() as u64
    }

    async fn move_bytes(&mut self) -> io::Result<()> {
        let limit = if self.is_connected() { WINDOW } else { MAX_BACKLOG };
        let source = self.source.as_mut().filter(|_| self.backlog.len() < limit);
        let sink = self.sink.as_mut().filter(|_| !self.inbox.is_empty());
        let (reading, writing) = match &mut self.wire {
            Some(Wire { reader, writer, incoming, outgoing, .. }) => {
                (Some((reader, incoming)), (!outgoing.is_empty()).then_some((writer, outgoing)))
            }
            None => (None, None),
        };
        tokio::select! {
            length = read(source.zip(Some(&mut self.backlog))) => {
                if length.is_err() {
                    self.source = None;
                }
            }
            length = write(sink.zip(Some(&mut self.inbox))) => {
                if length.is_err() {
                    self.sink = None;
                }
            }
            length = read(reading) => {
                length?;
                self.heard = Instant::now();
                self.wire.iter_mut().for_each(|wire| wire.missed_heartbeats = 0);
            }
            length = write(writing) => length?,
            _ = self.heartbeat.tick() => self.beat()?,
        }
        Ok(())
    }

    fn beat(&mut self) -> io::Result<()> {
        let delivered = self.delivered();
        let Some(wire) = &mut self.wire else { return Ok(()) };
        wire.missed_heartbeats += 1;
        let is_starting = wire.sent.is_none() && wire.opened.elapsed() < START_TIMEOUT;
        if wire.missed_heartbeats > MAX_MISSED_HEARTBEATS && !is_starting {
            return Err(io::Error::other("it has gone silent"));
        }
        if wire.outgoing.len() < 2 * CHUNK {
            wire.told = delivered;
            wire.queue(&Packet::Ack(delivered));
        }
        Ok(())
    }

    fn take_packets(&mut self) -> io::Result<()> {
        let Some(wire) = &mut self.wire else { return Ok(()) };
        while let Some(packet) = wire.next_packet()? {
            let kept = self.acknowledged..=self.acknowledged + self.backlog.len() as u64;
            match (packet, wire.sent) {
                (Packet::Hello(offset), None) if kept.contains(&offset) => wire.sent = Some(offset),
                (Packet::Data(bytes), Some(_)) if self.inbox.len() + bytes.len() <= WINDOW => {
                    self.received += bytes.len() as u64;
                    self.inbox.extend_from_slice(&bytes);
                }
                (Packet::Ack(offset), Some(sent)) if (*kept.start()..=sent).contains(&offset) => {
                    let length = usize::try_from(offset - self.acknowledged);
                    self.backlog.advance(length.map_err(io::Error::other)?);
                    self.acknowledged = offset;
                }
                (Packet::End, Some(_)) => self.has_other_ended = true,
                (Packet::Terminating, Some(_)) => self.is_other_terminating = true,
                _ => return Err(out_of_step()),
            }
        }
        Ok(())
    }
}

/// Reads one chunk. The end of the input is an error. Without a reader, the call never returns.
async fn read(from: Option<(&mut Reader, &mut BytesMut)>) -> io::Result<()> {
    let Some((reader, buffer)) = from else { return pending().await };
    buffer.reserve(CHUNK / 8);
    match reader.read_buf(&mut buffer.limit(CHUNK)).await? {
        0 => Err(io::Error::other("it was closed")),
        _ => Ok(()),
    }
}

/// Writes the start of a buffer. Without a writer, the call never returns.
async fn write(to: Option<(&mut Writer, &mut BytesMut)>) -> io::Result<()> {
    let Some((writer, buffer)) = to else { return pending().await };
    match writer.write_buf(buffer).await? {
        0 => Err(io::ErrorKind::WriteZero.into()),
        _ => Ok(()),
    }
}

fn out_of_step() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the other side is out of step")
}

#[cfg(test)]
mod tests {
    use tokio::io::{DuplexStream, duplex, split};

    use super::*;

    /// A relay, and the stream of the program that it serves.
    fn side() -> (Relay, DuplexStream) {
        let (own, program) = duplex(CHUNK);
        let (source, sink) = split(own);
        (Relay::new(Box::new(source), Box::new(sink), Duration::from_hours(1)), program)
    }

    fn wire(stream: DuplexStream) -> Wire {
        let (reader, writer) = split(stream);
        Wire::new(Box::new(reader), Box::new(writer), ())
    }

    async fn exchange(program: DuplexStream, bytes: &[u8]) -> Vec<u8> {
        let (mut reader, mut writer) = split(program);
        let mut received = Vec::new();
        let send = async { writer.write_all(bytes).await.and(writer.shutdown().await) };
        tokio::try_join!(send, reader.read_to_end(&mut received)).unwrap();
        received
    }

    #[tokio::test]
    async fn both_streams_arrive_whole_however_often_the_connection_breaks() {
        let mut random = fastrand::Rng::with_seed(23);
        for length in [0, 1, CHUNK, 3 * WINDOW] {
            let mut sent = [vec![0; length], vec![0; length / 2]];
            random.fill(&mut sent[0]);
            random.fill(&mut sent[1]);
            let (mut left, left_program) = side();
            let (mut right, right_program) = side();
            let carry = async {
                loop {
                    let (one, other) = duplex(random.usize(1000..200_000));
                    left.attach(wire(one));
                    right.attach(wire(other));
                    for _ in 0..random.usize(..200) {
                        let idle = tokio::task::yield_now();
                        tokio::select! { _ = left.turn() => {}, _ = right.turn() => {}, () = idle => {} }
                        assert!(left.inbox.len().max(right.inbox.len()) <= WINDOW);
                    }
                }
            };
            let programs = async {
                tokio::join!(exchange(left_program, &sent[0]), exchange(right_program, &sent[1]))
            };
            let (at_left, at_right) =
                tokio::select! { got = programs => got, () = carry => return };
            assert!(at_left == sent[1] && at_right == sent[0], "{length} bytes");
        }
    }

    #[tokio::test]
    async fn without_a_connection_the_backlog_stops_at_its_limit() {
        let (source, sink) = (tokio::io::repeat(1), tokio::io::sink());
        let mut relay = Relay::new(Box::new(source), Box::new(sink), Duration::from_millis(1));
        while relay.backlog.len() < MAX_BACKLOG {
            relay.turn().await.unwrap();
        }
        for _ in 0..10 {
            relay.turn().await.unwrap();
        }
        assert!(relay.backlog.len() < MAX_BACKLOG + CHUNK);
    }
}
