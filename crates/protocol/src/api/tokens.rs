use serde::{Deserialize, Serialize};

/// The body of `POST /v1/tokens`. With neither limit, the token is an admin's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    pub name: String,
    /// The one pool whose objects it may use.
    #[serde(default)]
    pub pool: Option<String>,
    #[serde(default)]
    pub read_only: bool,
}

/// `GET /v1/tokens` has a list of them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct TokenView {
    pub name: String,
    /// It is in the token's text, and is no secret.
    pub id: String,
    pub pool: Option<String>,
    pub read_only: bool,
}

/// The answer to `POST /v1/tokens`. It has no `Debug`, since it holds a secret.
#[derive(Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct CreatedToken {
    #[serde(flatten)]
    pub view: TokenView,
    pub token: String,
}

/// The answer to `POST /v1/s3-secrets`. It has no `Debug`, since it holds a secret.
#[derive(Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct NewS3Secret {
    /// What a key's record holds. Gateways work out the secret from it and the cluster secret.
    pub seed: String,
    pub secret: String,
}
