//! The supplied certificate, for HTTPS.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::{CredentialsError, keys};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const CHAIN_FLAG: &str = "--tls-cert";
const KEY_FLAG: &str = "--tls-key";

pub(super) struct Certificate {
    /// Of the chain and of the key.
    paths: [PathBuf; 2],
    loaded: watch::Sender<Loaded>,
}

struct Loaded {
    texts: [Vec<u8>; 2],
    config: Arc<ServerConfig>,
}

impl Certificate {
    pub(super) fn load(chain: PathBuf, key: PathBuf) -> Result<Self, CredentialsError> {
        let paths = [chain, key];
        let loaded = Loaded::parse(read(&paths)?)?;
        Ok(Self { paths, loaded: watch::Sender::new(loaded) })
    }

    pub(super) fn config(&self) -> Arc<ServerConfig> {
        self.loaded.borrow().config.clone()
    }

    /// Never ends. The two files seldom change at the same instant, so a bad pair replaces nothing.
    pub(super) async fn keep_current(self: Arc<Self>) {
        let mut last_error = None;
        loop {
            sleep(LOOK_INTERVAL).await;
            let certificate = self.clone();
            let error = spawn_blocking(move || certificate.reload().err()).await.ok().flatten();
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                tracing::warn!("{error}; the earlier certificate stays in use");
            }
            last_error = error;
        }
    }

    fn reload(&self) -> Result<(), CredentialsError> {
        let texts = read(&self.paths)?;
        if texts != self.loaded.borrow().texts {
            self.loaded.send_replace(Loaded::parse(texts)?);
            tracing::info!(path = ?self.paths[0], "serving a new certificate");
        }
        Ok(())
    }
}

impl Loaded {
    /// The parser's own errors are dropped, because they quote lines of the file.
    fn parse(texts: [Vec<u8>; 2]) -> Result<Self, CredentialsError> {
        let chain = CertificateDer::pem_slice_iter(&texts[0]).collect::<Result<Vec<_>, _>>();
        let chain = chain.ok().filter(|chain| !chain.is_empty());
        let chain = chain.ok_or_else(|| unusable(CHAIN_FLAG, "it holds no certificate in PEM"))?;
        let key = PrivateKeyDer::from_pem_slice(&texts[1])
            .map_err(|_| unusable(KEY_FLAG, "it holds no unencrypted private key in PEM"))?;
        let config = keys::server_builder().with_no_client_auth().with_single_cert(chain, key);
        let mut config = config.map_err(|error| {
            unusable(KEY_FLAG, format!("it is not a usable key of the certificate ({error})"))
        })?;
        config.alpn_protocols = vec![b"http/1.1".into(), b"http/1.0".into()];
        Ok(Self { texts, config: Arc::new(config) })
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Certificate").field(&self.paths).finish()
    }
}

fn read([chain, key]: &[PathBuf; 2]) -> Result<[Vec<u8>; 2], CredentialsError> {
    let read = |flag, path| std::fs::read(path).map_err(|error| unusable(flag, error));
    Ok([read(CHAIN_FLAG, chain)?, read(KEY_FLAG, key)?])
}

fn unusable(flag: &'static str, reason: impl ToString) -> CredentialsError {
    CredentialsError::Certificate { flag, reason: reason.to_string() }
}
