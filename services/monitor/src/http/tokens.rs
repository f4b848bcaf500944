//! Routes that list, make and revoke tokens, and make the secrets of S3 keys.

use axum::extract::State;
use axum::http::header::CACHE_CONTROL;
use axum::response::{IntoResponse, Response};
use shoal_map::{OsdMap, Pool, Token, TokenId};
use shoal_monitor_core::OperatorRequest;
use shoal_net::Credentials;
use shoal_net::http::openapi::{Content, Operation, Parameter, Routes};
use shoal_net::http::{ApiError, Json, Path};
use shoal_protocol::api::{Applied, CreatedToken, NewS3Secret, NewToken, TokenView};

use super::{Api, ApiResult, invalid};

pub(super) fn routes() -> Routes<Api> {
    let of_create = Operation::new("createToken", "Makes a token, and shows its text this once")
        .detail("After `outcome_unknown`, revoke the name and try again.")
        .answers(200, Content::json::<CreatedToken>())
        .refuses(404, &["no_such_pool"])
        .refuses(409, &["no_credentials", "token_exists", "too_many_tokens"]);
    let of_revoke = Operation::new("revokeToken", "Revokes a token")
        .with(Parameter::name("name", "The token's name, and not its text."))
        .refuses(404, &["no_such_token"]);
    let of_s3 = Operation::new("createS3Secret", "Makes the secret of an S3 key")
        .detail("It changes nothing. `shoal s3-key create` then stores the seed, and so the key.")
        .answers(200, Content::json::<NewS3Secret>());
    Routes::default()
        .get("/v1/tokens", list, Operation::new("listTokens", "Every token, without its text"))
        .post("/v1/tokens", create, of_create)
        .delete("/v1/tokens/{name}", revoke, of_revoke)
        .post("/v1/s3-secrets", s3_secret, of_s3)
        .each(|_, it| it.tag("tokens"))
}

async fn list(State(api): State<Api>) -> ApiResult<Vec<TokenView>> {
    api.read(|cluster| {
        let map = cluster.map();
        let mut tokens: Vec<_> = map.tokens().map(|token| view(map, token)).collect();
        tokens.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(tokens)
    })
    .await
}

async fn create(
    State(api): State<Api>,
    Json(NewToken { name, pool, read_only }): Json<NewToken>,
) -> Result<Response, ApiError> {
    let credentials = api.gate.credentials().ok_or_else(|| {
        let message = "this cluster is open to all, so a token would limit nobody; start every \
                       daemon with --cluster-secret and --admin-token";
        ApiError::conflict("no_credentials", message)
    })?;
    Pool::validate_name(&name).map_err(|_| {
        invalid(
            "a token's name is 1 to 64 letters, digits or any of - _ . and starts with a \
                 letter or a digit",
        )
    })?;
    pool.as_deref().map(Pool::validate_name).transpose().map_err(invalid)?;
    let cluster = api.monitor.cluster_id().ok_or_else(|| api.no_quorum())?;
    let id = TokenId(fastrand::u64(..));
    let view = TokenView { name: name.clone(), id: id.to_string(), pool: pool.clone(), read_only };
    let request = OperatorRequest::CreateToken { id, name, pool, may_write: !read_only };
    let token = credentials.token_text(cluster, id, api.apply(request).await?.epoch);
    Ok(([(CACHE_CONTROL, "no-store")], Json(CreatedToken { view, token })).into_response())
}

async fn revoke(State(api): State<Api>, Path(name): Path<String>) -> ApiResult<Applied> {
    // What is not a name may be the token itself, which must reach no log, Raft's included.
    let Json(tokens) = list(State(api.clone())).await?;
    if tokens.iter().all(|token| token.name != name) {
        let message = "there is no token of that name; `shoal token ls` lists the names";
        return Err(ApiError::not_found("no_such_token", message));
    }
    let applied = api.apply(OperatorRequest::RevokeToken(name)).await?;
    // So that the monitor that confirms it no longer takes the token.
    api.gate.map_since(applied.epoch).await;
    Ok(Json(applied))
}

async fn s3_secret(State(api): State<Api>) -> Response {
    let seed = uuid::Uuid::new_v4().simple().to_string();
    let secret = Credentials::s3_secret(api.gate.credentials(), &seed);
    ([(CACHE_CONTROL, "no-store")], Json(NewS3Secret { seed, secret })).into_response()
}

fn view(map: &OsdMap, Token { id, name, grant }: &Token) -> TokenView {
    let pool = grant.pool.and_then(|pool| Some(map.pool(pool)?.name.clone()));
    TokenView { name: name.clone(), id: id.to_string(), pool, read_only: !grant.may_write }
}
