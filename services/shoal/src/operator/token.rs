//! `shoal token`.

use anyhow::{Result, ensure};
use clap::Subcommand;
use shoal_admin::{Api, Method};
use shoal_protocol::api::{CreatedToken, NewToken, TokenView};

use super::show_applied;
use crate::cli::examples;
use crate::output::{Format, table};
use crate::parse;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make a token and print it, this once; with no limit, it is an admin's
    #[command(after_help = examples!(
        "shoal token create dashboard --read-only",
        "shoal token create gallery --pool photos > gallery.token",
    ))]
    Create {
        /// Letters, digits, '-', '_' and '.'
        name: String,
        /// It may change nothing
        #[arg(long)]
        read_only: bool,
        /// It may use only this pool's objects
        #[arg(long, value_parser = parse::pool_name)]
        pool: Option<String>,
    },
    /// List the tokens, apart from the admin token that daemons are given
    #[command(after_help = examples!("shoal token ls"))]
    Ls,
    /// Revoke a token, and end its connections
    #[command(after_help = examples!("shoal token revoke gallery"))]
    Revoke {
        /// Its name, from `shoal token ls`
        name: String,
    },
}

impl Command {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::Create { name, read_only, pool } => {
                let body = serde_json::to_value(NewToken { name, pool, read_only })?;
                let created: CreatedToken =
                    api.call(Method::POST, "/v1/tokens", Some(body)).await?;
                format.show(&created, |created| created.token.clone())
            }
            Self::Ls => format.show(&api.get::<Vec<_>>("/v1/tokens").await?, |all| listing(all)),
            Self::Revoke { name } => {
                // Not left to the parser, which would quote what may be the token itself.
                let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
                ensure!(
                    !name.is_empty() && name.chars().all(is_plain),
                    "that is not a token's name; `shoal token ls` lists them"
                );
                let applied = api.apply(Method::DELETE, &format!("/v1/tokens/{name}")).await?;
                show_applied(format, &applied, &format!("Token {name} is revoked"))
            }
        }
    }
}

fn listing(tokens: &[TokenView]) -> String {
    let row = |token: &TokenView| {
        let may = match (token.read_only, &token.pool) {
            (true, _) => "read",
            (false, Some(_)) => "read and write",
            (false, None) => "everything",
        };
        [&token.name, &token.id, token.pool.as_deref().unwrap_or("(all)"), may].map(str::to_owned)
    };
    table(["NAME", "ID", "POOL", "MAY"], tokens.iter().map(row))
}
