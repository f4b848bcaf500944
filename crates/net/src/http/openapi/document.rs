//! Writes operations out as OpenAPI 3.1.

use std::collections::BTreeMap;

use http::{Method, StatusCode};
use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};
use shoal_map::{Grant, PoolId};
use shoal_protocol::api::ErrorBody;

use super::{Content, Operation};
use crate::Audience;
use crate::access::caller::check_grant;
use crate::access::gate::is_public;

const CONVENTIONS: &str = "Every error has the same body. Its `code` is for programs, and \
    `x-shoal-codes` lists those of each status; after any but `outcome_unknown`, nothing has \
    changed. Fields, codes and the values of enumerations may be added. Whatever takes `GET` takes \
    `HEAD` too. `x-shoal-unlisted` has the paths that are of no use to an HTTP client.";

const NAMED_POOL: PoolId = PoolId(1);
const TOKENS: [(&str, Grant); 5] = [
    ("admin", Grant::ADMIN),
    ("reader", Grant { pool: None, may_write: false }),
    ("pool-writer", Grant { pool: Some(NAMED_POOL), may_write: true }),
    ("pool-reader", Grant { pool: Some(NAMED_POOL), may_write: false }),
    ("other-pool", Grant { pool: Some(PoolId(2)), may_write: false }),
];
const TOKEN_KINDS: &str = "A cluster with no credentials needs none. `x-shoal-tokens` lists the \
    kinds that an operation admits: `admin`; `reader`, read-only for the whole cluster; \
    `pool-writer` and `pool-reader`, of the pool that the path names; and `other-pool`.";

/// Whose routes they are.
pub struct Daemon {
    pub title: &'static str,
    pub about: &'static str,
    /// The table that its [`Gate`](crate::Gate) goes by, if it has one.
    pub audiences: Option<&'static [(&'static str, Audience)]>,
}

/// A field that may be null can be left out of a request, but is always in an answer.
struct Schemas {
    requests: SchemaGenerator,
    answers: SchemaGenerator,
}

pub(super) fn of(
    daemon: &Daemon,
    operations: &[(&str, Method, Operation)],
    unlisted: &BTreeMap<&str, &str>,
) -> Value {
    let settings = SchemaSettings::draft2020_12;
    let mut schemas = Schemas {
        requests: settings().with(|it| it.inline_subschemas = true).into_generator(),
        answers: (settings().with(|it| it.definitions_path = "/components/schemas".into()))
            .for_serialize()
            .into_generator(),
    };
    let mut paths = json!({});
    for (path, method, operation) in operations {
        let (operation, tokens) = behind_gate(daemon, path, method, operation.clone());
        paths[template(path)][method.as_str().to_ascii_lowercase()] =
            schemas.operation(&operation, method, &tokens);
    }
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": daemon.title,
            "version": env!("CARGO_PKG_VERSION"),
            "description": format!("{}\n\n{CONVENTIONS}", daemon.about),
            "license": {"name": env!("CARGO_PKG_LICENSE"), "identifier": env!("CARGO_PKG_LICENSE")},
        },
        "servers": [{"url": "/"}],
        "paths": paths,
        "x-shoal-unlisted": Map::from_iter(unlisted.iter().map(|it| (template(it.0), json!(it.1)))),
        "components": {
            "schemas": schemas.answers.take_definitions(true),
            "securitySchemes": {
                "token": {"type": "http", "scheme": "bearer", "description": TOKEN_KINDS},
            },
        },
    })
}

/// OpenAPI has no way to write a parameter that takes the rest of the path.
fn template(path: &str) -> String {
    path.replace("{*", "{")
}

/// Adds the gate's refusals, and asks its rules which tokens get in. None means that none is needed.
fn behind_gate(
    daemon: &Daemon,
    path: &str,
    method: &Method,
    operation: Operation,
) -> (Operation, Vec<&'static str>) {
    let Some(audiences) = daemon.audiences else { return (operation, Vec::new()) };
    let operation = operation.refuses(403, &["foreign_page"]).refuses(503, &["busy"]);
    if is_public(method, path) {
        return (operation, Vec::new());
    }
    let audience = Audience::of(path, audiences);
    let admits = |grant| check_grant(grant, audience, method, || Some(NAMED_POOL)).is_ok();
    let operation = (operation.refuses(401, &["unauthorized"]))
        .refuses(403, &["forbidden", "https_required"])
        .refuses(503, &["not_ready"]);
    (operation, TOKENS.iter().filter(|it| admits(it.1)).map(|it| it.0).collect())
}

impl Schemas {
    fn operation(&mut self, operation: &Operation, method: &Method, tokens: &[&str]) -> Value {
        let (access, security) = match tokens {
            [] => ("It needs no token.".to_owned(), json!([])),
            _ => (format!("Tokens: {}.", quoted(tokens)), json!([{"token": []}])),
        };
        let description = [&operation.details[..], &[access.as_str()]].concat().join("\n\n");
        let mut described = json!({
            "operationId": operation.id,
            "summary": operation.summary,
            "description": description,
            "tags": [operation.tag],
            "security": security,
            "x-shoal-tokens": tokens,
            "parameters": self.parameters(operation),
            "responses": self.responses(operation, method),
        });
        if let Some(body) = &operation.body {
            let content = content(std::slice::from_ref(body), &mut self.requests);
            described["requestBody"] = json!({"required": true, "content": content});
        }
        described
    }

    fn parameters(&mut self, operation: &Operation) -> Vec<Value> {
        let query = operation.query.as_ref().map(|it| it.schema(&mut self.requests));
        let query = query.unwrap_or_default();
        let fields = query["properties"].as_object().into_iter().flatten();
        let fields = fields.map(|(name, schema)| {
            let is_required =
                query["required"].as_array().is_some_and(|it| it.contains(&json!(name)));
            query_parameter(name, schema.as_object().cloned().unwrap_or_default(), is_required)
        });
        operation.parameters.iter().map(|it| it.0.clone()).chain(fields).collect()
    }

    fn responses(&mut self, operation: &Operation, method: &Method) -> BTreeMap<u16, Value> {
        let mut responses = BTreeMap::new();
        let mut respond = |status: u16, mut response: Value, bodies: &[Content]| {
            if !bodies.is_empty() && method != Method::HEAD {
                response["content"] = content(bodies, &mut self.answers);
            }
            let common = [(401, "WWW-Authenticate", "`Bearer`"), (503, "Retry-After", "Seconds.")];
            let headers = operation.answer_headers.iter().chain(&common);
            for (_, name, what) in headers.filter(|it| it.0 == status) {
                response["headers"][*name] =
                    json!({"description": what, "required": true, "schema": {"type": "string"}});
            }
            responses.insert(status, response);
        };
        for (&status, bodies) in &operation.answers {
            respond(status, json!({"description": reason(status)}), bodies);
        }
        for (&status, codes) in &operation.refusals {
            let description = format!("{}: {}.", reason(status), quoted(codes));
            let response = json!({"description": description, "x-shoal-codes": codes});
            respond(status, response, &[Content::json::<ErrorBody>()]);
        }
        responses
    }
}

/// A query has no null: what is optional is left out.
fn query_parameter(name: &str, mut schema: Map<String, Value>, is_required: bool) -> Value {
    if let Some(Value::Array(types)) = schema.get("type") {
        schema["type"] = types.iter().find(|it| *it != "null").cloned().unwrap_or_default();
    }
    if let Some(Value::Array(words)) = schema.get_mut("enum") {
        words.retain(|word| !word.is_null());
    }
    schema.retain(|key, value| key != "default" || !(value.is_null() || *value == ""));
    let what = schema.remove("description").unwrap_or_else(|| json!(""));
    json!({"name": name, "in": "query", "required": is_required, "description": what, "schema": schema})
}

fn content(bodies: &[Content], generator: &mut SchemaGenerator) -> Value {
    let media = |body: &Content| (body.media_type, json!({"schema": body.shape.schema(generator)}));
    bodies.iter().map(media).collect()
}

fn reason(status: u16) -> &'static str {
    StatusCode::from_u16(status).ok().and_then(|it| it.canonical_reason()).unwrap_or_default()
}

fn quoted<'a>(words: impl IntoIterator<Item = &'a &'a str>) -> String {
    words.into_iter().map(|word| format!("`{word}`")).collect::<Vec<_>>().join(", ")
}
