//! Waits until a TCP port accepts connections.

use std::time::{Duration, Instant};

use playbook_protocol::{Failure, Outcome, Value};

pub async fn await_port(host: &str, port: u16) -> Outcome {
    let began = Instant::now();
    while let Err(error) = tokio::net::lookup_host((host, port)).await {
        if began.elapsed() > Duration::from_secs(10) {
            return Err(Failure::system(format!(
                "the step cannot look up the name `{host}`: {error}"
            ))
            .hint(
                "the engine's network must resolve containers' names; \
                    Podman needs aardvark-dns for that",
            ));
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    while !is_open(host, port).await {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    Ok(Value::Null)
}

pub async fn is_open(host: &str, port: u16) -> bool {
    let attempt = tokio::net::TcpStream::connect((host, port));
    matches!(tokio::time::timeout(Duration::from_secs(2), attempt).await, Ok(Ok(_)))
}
