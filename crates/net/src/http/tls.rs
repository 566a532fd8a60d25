//! TLS, with the certificates that the user's machine trusts.

use std::io;
use std::path::Path;
use std::sync::{Arc, LazyLock, OnceLock};

use playbook_protocol::{Blob, Tls, frame};
use playbook_system::bounded;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::{TlsConnector, rustls};

use super::verifier::{Authorities, Verifier};

/// This machine's trusted certificates, to send with a job to a machine or container that may have
/// none.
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

/// Starts TLS on `stream`. The settings in `own` take precedence over `roots`.
pub async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
    roots: Option<&Blob>,
    own: Option<&Tls>,
    host: &str,
    stream: S,
) -> io::Result<TlsStream<S>> {
    let config = configure(roots, own.unwrap_or(&Tls::default())).map_err(io::Error::other)?;
    handshake(config, host, stream).await
}

pub async fn handshake<S: AsyncRead + AsyncWrite + Unpin>(
    config: ClientConfig,
    host: &str,
    stream: S,
) -> io::Result<TlsStream<S>> {
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    TlsConnector::from(Arc::new(config)).connect(name, stream).await
}

/// Reads TLS settings from `folder`, which holds `ca.pem`, or `cert.pem` with `key.pem`, or all
/// three.
pub fn settings(folder: Option<&Path>, verifies: bool) -> io::Result<Tls> {
    let read = |name| {
        folder
            .map(|folder| folder.join(name))
            .filter(|path| path.exists())
            .map(bounded::read_settings)
            .transpose()
    };
    let tls = Tls {
        authority: read("ca.pem")?,
        certificate: read("cert.pem")?,
        key: read("key.pem")?,
        trusts_any_server: !verifies,
        adds_to_roots: false,
    };
    let missing = match (&tls.authority, &tls.certificate, &tls.key) {
        (_, Some(_), None) => Some("key.pem"),
        (_, None, Some(_)) => Some("cert.pem"),
        (None, None, None) => Some("ca.pem"),
        _ => None,
    };
    match folder.zip(missing) {
        Some((folder, name)) => Err(io::Error::other(format!(
            "TLS needs {}, which is missing",
            folder.join(name).display()
        ))),
        None => Ok(tls),
    }
}

/// The ring provider lacks post-quantum key exchange, but is the provider that bollard brings.
#[allow(deprecated)]
pub(crate) fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn configure(roots: Option<&Blob>, own: &Tls) -> anyhow::Result<ClientConfig> {
    let provider = provider();
    let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
        .with_safe_default_protocol_versions()?;
    let parse =
        |pem: &str| CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
    let authorities = match &own.authority {
        _ if own.trusts_any_server => None,
        Some(authority) if own.adds_to_roots => Some(Authorities::of(
            [parse(authority)?, default_authorities(roots).certificates.clone()].concat(),
        )),
        Some(authority) => Some(Authorities::of(parse(authority)?)),
        None => Some(default_authorities(roots)),
    };
    let verifier = Verifier { authorities, algorithms: provider.signature_verification_algorithms };
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    Ok(match own.certificate.as_ref().zip(own.key.as_ref()) {
        Some((certificate, key)) => builder.with_client_auth_cert(
            parse(certificate)?,
            PrivateKeyDer::from_pem_slice(key.as_bytes())?,
        )?,
        None => builder.with_no_client_auth(),
    })
}

/// Makes `config` trust `authorities`, which are certificates in DER, and no others.
pub fn trust_only(config: &mut ClientConfig, authorities: Vec<Vec<u8>>) {
    let authorities = Some(Authorities::of(authorities.into_iter().map(Into::into).collect()));
    let algorithms = provider().signature_verification_algorithms;
    config.dangerous().set_certificate_verifier(Arc::new(Verifier { authorities, algorithms }));
}

fn default_authorities(roots: Option<&Blob>) -> Arc<Authorities> {
    // All jobs of one agent come from one driver, with the same roots.
    static DEFAULT: OnceLock<Arc<Authorities>> = OnceLock::new();
    Arc::clone(DEFAULT.get_or_init(|| {
        let bytes = &roots.unwrap_or_else(|| trusted_roots()).bytes;
        let certificates: Vec<Vec<u8>> = frame::from_bytes(bytes).unwrap_or_default();
        Authorities::of(certificates.into_iter().map(Into::into).collect())
    }))
}

/// Whether `error` means that the server's certificate was rejected.
pub fn is_untrusted(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(rustls::Error::InvalidCertificate(_)))
}
