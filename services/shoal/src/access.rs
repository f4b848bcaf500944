//! The flags that carry secrets.
//!
//! The parser takes any text for them, because its errors would quote it.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use shoal_admin::Api;
use shoal_net::{Credentials, Dialer, Secret, Tunnel};

use crate::cli::variable_of;

/// Enough to tell that a file is too long, even with blank lines at its end.
const MAX_FILE_BYTES: u64 = 4 * Secret::MAX_BYTES as u64;

/// How a command gets at the cluster.
#[derive(Args)]
#[group(skip)]
pub(crate) struct ClientAccess {
    /// The token to call with, if the cluster has credentials
    #[arg(long, global = true, help_heading = "Common options", allow_hyphen_values = true)]
    token: Option<OsString>,
    /// A file that holds the token
    #[arg(long, global = true, help_heading = "Common options", value_name = "PATH")]
    token_file: Option<OsString>,
    /// When to reach OSDs through a monitor: always, never, or auto, which is when the monitor's
    /// address is loopback and theirs are not
    #[arg(long, global = true, help_heading = "Common options", value_name = "WHEN")]
    #[arg(default_value = "auto", hide_possible_values = true)]
    tunnel: When,
}

#[derive(Clone, Copy, ValueEnum)]
enum When {
    Auto,
    Always,
    Never,
}

#[derive(Args)]
#[group(skip)]
pub(crate) struct ClusterSecret {
    /// What every daemon of the cluster shares, of at least 24 characters
    #[arg(long, help_heading = "Credentials", value_name = "SECRET", allow_hyphen_values = true)]
    cluster_secret: Option<OsString>,
    /// A file that holds the cluster secret
    #[arg(long, help_heading = "Credentials", value_name = "PATH")]
    cluster_secret_file: Option<OsString>,
}

#[derive(Args)]
#[group(skip)]
pub(crate) struct DaemonAccess {
    #[command(flatten)]
    server: ServerAccess,
    /// The token that may do everything, of at least 24 characters
    #[arg(long, help_heading = "Credentials", value_name = "TOKEN", allow_hyphen_values = true)]
    admin_token: Option<OsString>,
    /// A file that holds the admin token
    #[arg(long, help_heading = "Credentials", value_name = "PATH")]
    admin_token_file: Option<OsString>,
}

/// What a gateway shares with the other daemons.
#[derive(Args)]
#[group(skip)]
pub(crate) struct ServerAccess {
    #[command(flatten)]
    cluster: ClusterSecret,
    /// A certificate chain in PEM, for HTTPS; it is read again when it changes
    #[arg(long, help_heading = "Credentials", value_name = "PATH", allow_hyphen_values = true)]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, help_heading = "Credentials", value_name = "PATH", allow_hyphen_values = true)]
    tls_key: Option<PathBuf>,
}

impl ClientAccess {
    pub(crate) fn api(self, monitors: Vec<String>) -> Result<Api> {
        // `SHOAL_TOKEN= shoal status` is how a shell leaves a variable out.
        let [text, file] = [self.token, self.token_file].map(|it| it.filter(|it| !it.is_empty()));
        let token = secret("token", text, file)?;
        let tunnel = match self.tunnel {
            When::Auto => Tunnel::Auto,
            When::Always => Tunnel::Always,
            When::Never => Tunnel::Never,
        };
        let dialer = token.as_ref().map(Dialer::with_token).unwrap_or_default();
        Ok(Api::new(dialer.tunnelling(tunnel, &monitors), monitors))
    }
}

impl ClusterSecret {
    pub(crate) fn credentials(self) -> Result<Option<Credentials>> {
        Ok(self.read()?.map(|secret| Credentials::new(secret, None)).transpose()?)
    }

    fn read(self) -> Result<Option<Secret>> {
        secret("cluster-secret", self.cluster_secret, self.cluster_secret_file)
    }
}

impl DaemonAccess {
    pub(crate) fn credentials(self) -> Result<Option<Credentials>> {
        self.server.credentials(secret("admin-token", self.admin_token, self.admin_token_file)?)
    }
}

impl ServerAccess {
    pub(crate) fn credentials(self, admin_token: Option<Secret>) -> Result<Option<Credentials>> {
        let Some(cluster_secret) = self.cluster.read()? else {
            ensure!(
                admin_token.is_none() && self.tls_cert.is_none() && self.tls_key.is_none(),
                "--admin-token, --tls-cert and --tls-key need --cluster-secret, without which \
                 anyone could pass for a daemon"
            );
            return Ok(None);
        };
        let credentials = Credentials::new(cluster_secret, admin_token)?;
        Ok(Some(match (self.tls_cert, self.tls_key) {
            (Some(chain), Some(key)) => credentials.with_certificate(chain, key)?,
            (None, None) => credentials,
            _ => bail!("HTTPS needs both --tls-cert and --tls-key"),
        }))
    }
}

fn secret(flag: &str, text: Option<OsString>, file: Option<OsString>) -> Result<Option<Secret>> {
    let Some((source, bytes)) = read_secret(flag, text, file)? else { return Ok(None) };
    let context = || format!("what --{source} or {} gives will not do", variable_of(&source));
    Secret::new(bytes).map(Some).with_context(context)
}

/// From `--FLAG` or `--FLAG-file`, with the one that gave it. One on the command line beats the
/// other in the environment.
pub(crate) fn read_secret(
    flag: &str,
    text: Option<OsString>,
    file: Option<OsString>,
) -> Result<Option<(String, Vec<u8>)>> {
    let file_flag = format!("{flag}-file");
    let is_typed =
        |flag, value: &OsStr| std::env::var_os(variable_of(flag)).as_deref() != Some(value);
    let (source, bytes) = match (text, file) {
        (None, None) => return Ok(None),
        (Some(text), Some(file)) if is_typed(flag, &text) == is_typed(&file_flag, &file) => {
            bail!("give --{flag} or --{file_flag}, not both")
        }
        (Some(text), file) if file.is_none() || is_typed(flag, &text) => {
            (flag, text.into_encoded_bytes())
        }
        (_, file) => {
            let mut bytes = Vec::new();
            // The path is not quoted, since it may be the secret, given to the wrong flag.
            File::open(file.unwrap_or_default())
                .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
                .with_context(|| format!("cannot read the file that --{file_flag} names"))?;
            (&*file_flag, bytes)
        }
    };
    Ok(Some((source.to_owned(), bytes)))
}
