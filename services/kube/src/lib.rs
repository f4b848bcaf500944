//! What runs Shoal on Kubernetes: what an OSD learns from its pod, and the steward of a release.

mod steward;
mod surroundings;

use std::time::Duration;

use anyhow::{Context, Result};
use kube::{Client, Config};

pub use self::steward::{Settings, StewardConfig, run_steward};
pub use self::surroundings::{HOLD_ANNOTATION, Surroundings, look_around};

/// For connecting, and again for each silence. The kube crate would wait for ever.
const API_TIMEOUT: Duration = Duration::from_secs(5);

/// A client for the cluster and namespace of this pod. It never reads a kubeconfig file, whose
/// context could be any cluster.
pub fn connect() -> Result<Client> {
    // It fails only if a provider is installed already.
    #[expect(deprecated, reason = "the other provider needs more than a C compiler to build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let mut config = Config::incluster()
        .context("this runs only in a Kubernetes pod that has a service account token")?;
    config.connect_timeout = Some(API_TIMEOUT);
    config.read_timeout = Some(API_TIMEOUT);
    config.write_timeout = Some(API_TIMEOUT);
    Ok(Client::try_from(config)?)
}

/// Logs a message once, for as long as it stays the same.
#[derive(Default)]
struct Remarks(String);

impl Remarks {
    fn warn(&mut self, text: String) {
        if self.is_new(text) {
            tracing::warn!("{}", self.0);
        }
    }

    fn note(&mut self, text: String) {
        if self.is_new(text) {
            tracing::info!("{}", self.0);
        }
    }

    fn is_new(&mut self, text: String) -> bool {
        std::mem::replace(&mut self.0, text) != self.0
    }
}
