//! TLS between two ends that share a secret, with no certificates.
//!
//! Each works out two Ed25519 keys from the secret, one for the caller and one for the listener.
//! It signs the handshake with its own, and takes no other than the second from the far end. The
//! caller says in ALPN which secret it means, and the secret itself is never sent.

use std::sync::{Arc, LazyLock};

use ring::hkdf;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::ring::sign::any_eddsa_type;
use rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, DistinguishedName, Error,
    PeerIncompatible, ServerConfig, SignatureScheme, WantsVerifier,
};
use shoal_map::ClusterId;
use uuid::Uuid;

use super::token::Stub;
use crate::handshake::Addressee;

const DAEMON: &str = "shoal1_daemon";
const ADMIN: &str = "shoal1_admin";
const FOR_CLUSTER: &str = "shoal1_for_cluster_";
const FOR_DAEMON: &str = "shoal1_for_daemon_";
const CALLER: &[u8] = b"caller";
const LISTENER: &[u8] = b"listener";
/// What comes before the seed in an Ed25519 key's PKCS #8 form (RFC 8410).
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::ring::default_provider()));

/// Which secret a caller says that it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    Daemon,
    Admin,
    Token(Stub),
}

/// The one key that the far end may have.
#[derive(Debug)]
struct Pinned(CertificateDer<'static>);

impl Claim {
    pub(crate) fn of_token(text: &str) -> Self {
        Stub::of_token(text).map_or(Self::Admin, Self::Token)
    }

    /// The protocols for ALPN. They name the addressee too, so that a stranger can say that it is
    /// one, which a mismatch of keys would leave in doubt.
    pub(crate) fn offer(self, to: Addressee) -> Vec<Vec<u8>> {
        let claim = match self {
            Self::Daemon => DAEMON.to_owned(),
            Self::Admin => ADMIN.to_owned(),
            Self::Token(stub) => stub.to_string(),
        };
        let cluster = to.cluster.map(|cluster| format!("{FOR_CLUSTER}{}", cluster.0));
        let daemon = to.daemon.map(|daemon| format!("{FOR_DAEMON}{daemon}"));
        [Some(claim), cluster, daemon].into_iter().flatten().map(String::into_bytes).collect()
    }

    /// `None` for a caller that is not Shoal's own.
    pub(super) fn from_offer(offer: &[&[u8]]) -> Option<(Self, Addressee)> {
        let mut names = offer.iter().filter_map(|name| str::from_utf8(name).ok());
        let claim = match names.next()? {
            DAEMON => Self::Daemon,
            ADMIN => Self::Admin,
            other => Self::Token(Stub::parse(other)?),
        };
        let id =
            |prefix| names.clone().find_map(|it| it.strip_prefix(prefix)?.parse::<Uuid>().ok());
        Some((claim, Addressee { cluster: id(FOR_CLUSTER).map(ClusterId), daemon: id(FOR_DAEMON) }))
    }
}

pub(crate) fn caller_config(secret: &str) -> Arc<ClientConfig> {
    let own = AlwaysResolvesClientRawPublicKeys::new(derive(secret, CALLER));
    let mut config = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_protocol_versions(&[&TLS13])
        .expect("ring has TLS 1.3")
        .dangerous()
        .with_custom_certificate_verifier(Pinned::to(secret, LISTENER))
        .with_client_cert_resolver(Arc::new(own));
    config.resumption = Resumption::disabled();
    config.enable_sni = false;
    Arc::new(config)
}

pub(super) fn listener_config(secret: &str, protocol: &[u8]) -> Arc<ServerConfig> {
    let own = AlwaysResolvesServerRawPublicKeys::new(derive(secret, LISTENER));
    let mut config = server_builder()
        .with_client_cert_verifier(Pinned::to(secret, CALLER))
        .with_cert_resolver(Arc::new(own));
    config.alpn_protocols = vec![protocol.to_owned()];
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Arc::new(config)
}

pub(super) fn server_builder() -> ConfigBuilder<ServerConfig, WantsVerifier> {
    let builder = ServerConfig::builder_with_provider(PROVIDER.clone());
    builder.with_protocol_versions(&[&TLS13]).expect("ring has TLS 1.3")
}

fn derive(secret: &str, side: &[u8]) -> Arc<CertifiedKey> {
    let root = hkdf::Salt::new(hkdf::HKDF_SHA256, b"shoal1 tls").extract(secret.as_bytes());
    let mut seed = [0; 32];
    (root.expand(&[side], hkdf::HKDF_SHA256).and_then(|key| key.fill(&mut seed)))
        .expect("the seed is one hash long");
    let key = any_eddsa_type(&[PKCS8_PREFIX, &seed].concat().into()).expect("any seed is a key");
    let public = key.public_key().expect("Ed25519 has a public key").to_vec();
    Arc::new(CertifiedKey::new(vec![public.into()], key))
}

impl Pinned {
    fn to(secret: &str, side: &[u8]) -> Arc<Self> {
        Arc::new(Self(derive(secret, side).cert[0].clone()))
    }

    fn check(&self, offered: &CertificateDer) -> Result<(), Error> {
        let mismatch = CertificateError::ApplicationVerificationFailure;
        if *offered == self.0 { Ok(()) } else { Err(mismatch.into()) }
    }
}

/// The methods that rustls's two verifiers have in common.
macro_rules! signed_by_pinned_key {
    () => {
        fn verify_tls13_signature(
            &self,
            message: &[u8],
            _: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = &PROVIDER.signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &self.0[..].into(), signature, algorithms)
        }

        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        offered: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(offered).map(|()| ServerCertVerified::assertion())
    }

    signed_by_pinned_key!();
}

impl ClientCertVerifier for Pinned {
    fn verify_client_cert(
        &self,
        offered: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(offered).map(|()| ClientCertVerified::assertion())
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    signed_by_pinned_key!();
}
