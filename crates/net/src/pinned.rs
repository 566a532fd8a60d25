//! TLS 1.3 between two of playbook's own processes, which know each other's public keys. The keys
//! are raw, as in RFC 7250, so no certificate, name or clock is involved.

use std::io;
use std::sync::Arc;

use ring::rand::SystemRandom;
use ring::signature::Ed25519KeyPair;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio_rustls::rustls::client::AlwaysResolvesClientRawPublicKeys;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::crypto::ring::sign::any_eddsa_type;
use tokio_rustls::rustls::crypto::verify_tls13_signature_with_raw_key;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::AlwaysResolvesServerRawPublicKeys;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::version::TLS13;
use tokio_rustls::rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::http::tls::provider;

/// An encrypted connection whose other end has proved that it holds a private key.
pub type PinnedStream = tokio_rustls::TlsStream<TcpStream>;

/// An Ed25519 public key, as a DER `SubjectPublicKeyInfo`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PublicKey(Vec<u8>);

/// An Ed25519 private key, as PKCS #8, with its public key.
#[derive(Serialize, Deserialize)]
pub struct KeyPair {
    private: Vec<u8>,
    pub public: PublicKey,
}

impl KeyPair {
    pub fn generate() -> io::Result<Self> {
        let lacking = || io::Error::other("cannot generate a key");
        let private =
            Ed25519KeyPair::generate_pkcs8(&SystemRandom::new()).map_err(|_| lacking())?;
        let signer = any_eddsa_type(&private.as_ref().into()).map_err(io::Error::other)?;
        let public = PublicKey(signer.public_key().ok_or_else(lacking)?.to_vec());
        Ok(Self { private: private.as_ref().into(), public })
    }

    fn certified(&self) -> io::Result<Arc<CertifiedKey>> {
        let signer = any_eddsa_type(&self.private.as_slice().into()).map_err(io::Error::other)?;
        Ok(Arc::new(CertifiedKey::new(vec![self.public.0.clone().into()], signer)))
    }
}

/// Starts TLS as the client `own`. Fails unless the server holds the private key of `server`.
pub async fn connect(
    stream: TcpStream,
    own: &KeyPair,
    server: &PublicKey,
) -> io::Result<PinnedStream> {
    let identity = AlwaysResolvesClientRawPublicKeys::new(own.certified()?);
    let config = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(io::Error::other)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(KnownServer(server.clone())))
        .with_client_cert_resolver(Arc::new(identity));
    let name = ServerName::from(stream.peer_addr()?.ip());
    Ok(TlsConnector::from(Arc::new(config)).connect(name, stream).await?.into())
}

/// The server's end of the handshake.
#[derive(Clone)]
pub struct Acceptor(TlsAcceptor);

impl Acceptor {
    pub fn new(own: &KeyPair) -> io::Result<Self> {
        let identity = AlwaysResolvesServerRawPublicKeys::new(own.certified()?);
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])
            .map_err(io::Error::other)?
            .with_client_cert_verifier(Arc::new(AnyClient))
            .with_cert_resolver(Arc::new(identity));
        // Without tickets no session is resumed, so every client has to prove its key.
        config.send_tls13_tickets = 0;
        Ok(Self(Arc::new(config).into()))
    }

    /// Starts TLS, and returns the key that the client has proved to hold. Anyone can make a key, so
    /// the caller must drop the stream unless it knows this one.
    pub async fn accept(&self, stream: TcpStream) -> io::Result<(PublicKey, PinnedStream)> {
        let stream = self.0.accept(stream).await?;
        let key = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let key = PublicKey(key.ok_or(io::ErrorKind::PermissionDenied)?.to_vec());
        Ok((key, stream.into()))
    }
}

type SignatureResult = Result<HandshakeSignatureValid, Error>;

fn verify_signature(
    message: &[u8],
    key: &CertificateDer,
    signed: &DigitallySignedStruct,
) -> SignatureResult {
    let algorithms = provider().signature_verification_algorithms;
    verify_tls13_signature_with_raw_key(message, &key.as_ref().into(), signed, &algorithms)
}

/// Implements the methods that the verifiers of servers and of clients have in common.
macro_rules! verify_raw_keys {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> SignatureResult {
            Err(Error::General("only TLS 1.3 is accepted".into()))
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> SignatureResult {
            verify_signature(message, key, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

#[derive(Debug)]
struct KnownServer(PublicKey);

impl ServerCertVerifier for KnownServer {
    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if key.as_ref() == self.0.0.as_slice() {
            Ok(ServerCertVerified::assertion())
        } else {
            Err(CertificateError::UnknownIssuer.into())
        }
    }

    verify_raw_keys!();
}

#[derive(Debug)]
struct AnyClient;

impl ClientCertVerifier for AnyClient {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }

    verify_raw_keys!();
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    /// Returns whether the client accepted the server, and the key that the server saw.
    async fn handshake(
        client: &KeyPair,
        server: &KeyPair,
        expected: &PublicKey,
    ) -> (bool, Option<PublicKey>) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let acceptor = Acceptor::new(server).unwrap();
        let incoming = listener.accept().await.unwrap().0;
        let (connected, accepted) =
            tokio::join!(connect(stream, client, expected), acceptor.accept(incoming));
        (connected.is_ok(), accepted.ok().map(|(key, _)| key))
    }

    #[tokio::test]
    async fn each_end_must_hold_the_private_key_of_its_public_key() {
        let [client, server, other] = [(); 3].map(|()| KeyPair::generate().unwrap());
        let claiming = |victim: &KeyPair| KeyPair {
            private: other.private.clone(),
            public: victim.public.clone(),
        };
        let known = &server.public;
        assert_eq!(handshake(&client, &server, known).await, (true, Some(client.public.clone())));
        assert_eq!(handshake(&client, &other, known).await, (false, None));
        assert_eq!(handshake(&client, &claiming(&server), known).await, (false, None));
        assert_eq!(handshake(&claiming(&client), &server, known).await.1, None);
    }
}
