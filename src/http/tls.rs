//! TLS, with the certificates that the user's machine trusts.

use std::io;
use std::sync::{Arc, LazyLock, OnceLock};

use playbook_wire::{Blob, frame};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::client::WantsClientCert;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::rustls::{self, ClientConfig, ConfigBuilder, RootCertStore};

/// This machine's, to go with a job to a place that may have none.
pub fn trusted_roots() -> &'static Blob {
    static ROOTS: LazyLock<Blob> = LazyLock::new(|| {
        let found = rustls_native_certs::load_native_certs();
        for error in found.errors {
            tracing::warn!("Some trusted certificates cannot be read: {error}");
        }
        let certificates: Vec<&[u8]> = found.certs.iter().map(AsRef::as_ref).collect();
        Blob::new(frame::to_bytes(&certificates).unwrap_or_default().into())
    });
    &ROOTS
}

pub async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
    roots: Option<&Blob>,
    host: &str,
    stream: S,
) -> io::Result<TlsStream<S>> {
    // All jobs of one agent come from one driver, with the same roots.
    static STORE: OnceLock<Arc<RootCertStore>> = OnceLock::new();
    let store = STORE.get_or_init(|| {
        let bytes = &roots.unwrap_or_else(|| trusted_roots()).bytes;
        let certificates: Vec<Vec<u8>> = frame::from_bytes(bytes).unwrap_or_default();
        store(certificates.into_iter().map(Into::into))
    });
    connect_with(trusting(Arc::clone(store))?.with_no_client_auth(), host, stream).await
}

pub fn store(
    certificates: impl IntoIterator<Item = CertificateDer<'static>>,
) -> Arc<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    Arc::new(store)
}

pub fn trusting(
    store: Arc<RootCertStore>,
) -> io::Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    // It lacks post-quantum key exchange, but is the provider that bollard brings.
    #[allow(deprecated)]
    let provider = rustls::crypto::ring::default_provider();
    let builder =
        ClientConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions();
    Ok(builder.map_err(io::Error::other)?.with_root_certificates(store))
}

pub async fn connect_with<S: AsyncRead + AsyncWrite + Unpin>(
    config: ClientConfig,
    host: &str,
    stream: S,
) -> io::Result<TlsStream<S>> {
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    TlsConnector::from(Arc::new(config)).connect(name, stream).await
}

pub fn is_untrusted(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(rustls::Error::InvalidCertificate(_)))
}
