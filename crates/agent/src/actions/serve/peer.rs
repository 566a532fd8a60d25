//! Finds the user at the other end of a TCP connection, in the kernel's table of sockets.

use std::fs;
use std::net::{IpAddr, SocketAddr};

use nix::unistd::geteuid;
use tokio::net::TcpStream;

/// Whether the client runs as this user. False for a client on another machine, or in another
/// network namespace.
pub fn is_same_user(stream: &TcpStream) -> bool {
    let (Ok(ours), Ok(theirs)) = (stream.local_addr(), stream.peer_addr()) else { return false };
    let is_client = |row: &str| {
        let fields: Vec<_> = row.split_whitespace().collect();
        let [_, local, remote, _, _, _, _, uid, _, inode, ..] = fields[..] else { return false };
        // A socket that its process has closed has the inode 0, and is listed as root's.
        is_address(local, theirs)
            && is_address(remote, ours)
            && inode != "0"
            && uid == geteuid().to_string()
    };
    let mut tables = ["/proc/net/tcp", "/proc/net/tcp6"]
        .into_iter()
        .filter_map(|table| fs::read_to_string(table).ok());
    tables.any(|table| table.lines().any(is_client))
}

/// Whether `field` of the table stands for `socket`. The table has `ADDRESS:PORT` in hexadecimal,
/// with each 32 bits of the address in the machine's byte order.
fn is_address(field: &str, socket: SocketAddr) -> bool {
    let Some((address, port)) = field.split_once(':') else { return false };
    let words = (0..address.len() / 8)
        .filter_map(|index| u32::from_str_radix(&address[index * 8..][..8], 16).ok());
    let bytes: Vec<_> = words.flat_map(u32::to_ne_bytes).collect();
    let address = <[u8; 4]>::try_from(&bytes[..])
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from));
    u16::from_str_radix(port, 16) == Ok(socket.port())
        && address.is_ok_and(|address| address.to_canonical() == socket.ip().to_canonical())
}
