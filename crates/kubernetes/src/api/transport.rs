//! Builds a client on playbook's own proxies and checks of certificates. The library's would read
//! the variables of the process, and refuse a self-signed server that `kubectl` accepts.

use std::io;
use std::sync::Arc;

use hyper::Uri;
use hyper_util::client::legacy;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use kube::client::{Body, ConfigExt};
use kube::{Client, Config};
use playbook_net::http::{self, Proxy, tls};
use tokio::net::TcpStream;
use tower::{BoxError, ServiceBuilder};

/// A connection to the API server, with or without a proxy and TLS.
trait Stream: http::Connection {}

impl<S: http::Connection> Stream for S {}

impl Connection for Box<dyn Stream> {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

/// Makes a client. A credential plugin runs meanwhile, which blocks the thread.
pub fn client(config: &Config, proxy: Option<Arc<Proxy>>) -> kube::Result<Client> {
    let credentials = config.auth_layer()?;
    let mut settings = config.rustls_client_config()?;
    if let Some(authorities) = config.root_cert.clone().filter(|_| !config.accept_invalid_certs) {
        tls::trust_only(&mut settings, authorities);
    }
    let server_name = config.tls_server_name.clone();
    let connector = tower::service_fn(move |uri: Uri| {
        let (settings, server_name, proxy) = (settings.clone(), server_name.clone(), proxy.clone());
        Box::pin(async move {
            let (host, port, is_secure) =
                http::endpoint(&uri).ok_or(io::ErrorKind::InvalidInput)?;
            let plain = connect(host, port, proxy.as_deref()).await?;
            let stream: Box<dyn Stream> = if is_secure {
                let name = server_name.as_deref().unwrap_or(http::without_brackets(host));
                Box::new(tls::handshake(settings, name, plain).await?)
            } else {
                Box::new(plain)
            };
            Ok::<_, io::Error>(TokioIo::new(stream))
        })
    });
    let connections: legacy::Client<_, Body> =
        legacy::Builder::new(TokioExecutor::new()).pool_timer(TokioTimer::new()).build(connector);
    let service = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(credentials)
        .layer(config.extra_headers_layer()?)
        .map_err(BoxError::from)
        .service(connections);
    Ok(Client::new(service, &config.default_namespace))
}

async fn connect(
    host: &str,
    port: u16,
    proxy: Option<&Proxy>,
) -> io::Result<Box<dyn http::Connection>> {
    let host = http::without_brackets(host);
    if let Some(proxy) = proxy {
        let target =
            if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
        return proxy.connect(Some(&target), None).await;
    }
    let stream = TcpStream::connect((host, port)).await?;
    stream.set_nodelay(true)?;
    Ok(Box::new(stream))
}
