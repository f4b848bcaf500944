//! What is said of one method of one path.

use std::collections::{BTreeMap, BTreeSet};

use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Value, json};
use shoal_map::Pool;
use shoal_protocol::api::PgActionParameters;

use crate::http::METRICS_CONTENT_TYPE;

pub(super) const JSON: &str = "application/json";

#[derive(Clone, Default)]
#[must_use]
pub struct Operation {
    pub(super) id: &'static str,
    pub(super) summary: &'static str,
    pub(super) tag: &'static str,
    pub(super) details: Vec<&'static str>,
    pub(super) parameters: Vec<Parameter>,
    pub(super) query: Option<Shape>,
    pub(super) body: Option<Content>,
    pub(super) answers: BTreeMap<u16, Vec<Content>>,
    pub(super) answer_headers: Vec<(u16, &'static str, &'static str)>,
    pub(super) refusals: BTreeMap<u16, BTreeSet<&'static str>>,
}

/// A part of the path, or a header. Those of the query come from the handler's type for it.
#[derive(Clone)]
pub struct Parameter(pub(super) Value);

/// A body, of a request or of an answer.
#[derive(Clone)]
pub struct Content {
    pub(super) media_type: &'static str,
    pub(super) shape: Shape,
}

#[derive(Clone)]
pub(super) enum Shape {
    Typed(fn(&mut SchemaGenerator) -> schemars::Schema),
    Literal(Value),
}

impl Operation {
    /// Generated clients name their functions after `id`, so it must never change.
    pub fn new(id: &'static str, summary: &'static str) -> Self {
        Self { id, summary, ..Self::default() }
    }

    pub fn liveness() -> Self {
        Self::new("getLiveness", "Whether the process runs").tag("daemon")
    }

    pub fn readiness(ready_when: &'static str) -> Self {
        Self::new("getReadiness", "Whether it is ready").tag("daemon").detail(ready_when)
    }

    pub fn metrics() -> Self {
        let text = Content::literal(METRICS_CONTENT_TYPE, json!({"type": "string"}));
        Self::new("getMetrics", "Prometheus metrics").tag("daemon").answers(200, text)
    }

    /// The heading that it is listed under.
    pub fn tag(self, tag: &'static str) -> Self {
        Self { tag, ..self }
    }

    /// Adds a paragraph.
    pub fn detail(mut self, text: &'static str) -> Self {
        self.details.push(text);
        self
    }

    pub fn with(mut self, parameter: Parameter) -> Self {
        self.parameters.push(parameter);
        self
    }

    /// For a handler that parses its body by itself.
    pub fn takes(self, body: Content) -> Self {
        Self { body: Some(body), ..self }
    }

    /// For a handler that builds its answer by itself. A status may have several media types.
    pub fn answers(mut self, status: u16, body: impl Into<Option<Content>>) -> Self {
        self.answers.entry(status).or_default().extend(body.into());
        self
    }

    /// A header that every answer with this status has.
    pub fn answer_header(mut self, status: u16, name: &'static str, what: &'static str) -> Self {
        self.answer_headers.push((status, name, what));
        self
    }

    pub fn refuses(mut self, status: u16, codes: &[&'static str]) -> Self {
        self.refusals.entry(status).or_default().extend(codes);
        self
    }

    pub(super) fn assert_complete(&self, path: &str) {
        let in_path = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let described = self.parameters.iter().filter(|it| it.0["in"] == "path");
        assert!(
            in_path.map(|it| it.trim_start_matches('*')).eq(described.map(|it| &it.0["name"])),
            "{} must describe the parameters of {path}, in their order",
            self.id
        );
        assert!(!self.answers.is_empty(), "{} must say what it answers", self.id);
    }
}

impl Parameter {
    pub fn path(name: &str, what: &str, schema: Value) -> Self {
        Self(json!({
            "name": name, "in": "path", "required": true, "description": what, "schema": schema,
        }))
    }

    /// A part of the path that is one of a few words.
    pub fn word<'a>(name: &str, what: &str, words: impl IntoIterator<Item = &'a str>) -> Self {
        Self::path(name, what, json!({"type": "string", "enum": Vec::from_iter(words)}))
    }

    /// One that may be left out.
    pub fn header(name: &str, what: &str) -> Self {
        Self(
            json!({"name": name, "in": "header", "description": what, "schema": {"type": "string"}}),
        )
    }

    /// The name of a pool, or of a token.
    pub fn name(name: &str, what: &str) -> Self {
        let schema = json!({
            "type": "string",
            "pattern": "^[A-Za-z0-9][A-Za-z0-9._-]*$",
            "maxLength": Pool::MAX_NAME_BYTES,
        });
        Self::path(name, what, schema)
    }

    pub fn object(name: &str) -> Self {
        let what = "The object's name: 1 to 1,024 bytes of UTF-8. It is the whole rest of the \
                    path, percent-decoded once, so a slash in it may be sent as `/` or as `%2F`.";
        let schema = json!({"type": "string", "minLength": 1, "examples": ["2026/cat.jpg"]});
        Self::path(name, what, schema)
    }

    pub fn pgid() -> Self {
        let schema =
            json!({"type": "string", "pattern": r"^[0-9]+\.[0-9a-fA-F]+$", "examples": ["1.2a"]});
        Self::path("pgid", "The pool's id, a dot, and the PG's number in hexadecimal.", schema)
    }

    pub fn pg_action() -> Self {
        let what = "`force-*` puts that healing first, and `cancel-force-*` undoes it. `scrub` \
                    compares the copies' metadata and `deep-scrub` their data; `repair` also \
                    mends them. `mark-unfound-lost` gives up unfound objects, and needs `mode`.";
        Self::word("action", what, PgActionParameters::ACTIONS)
    }
}

impl Content {
    pub fn json<T: JsonSchema>() -> Self {
        Self::of::<T>(JSON)
    }

    pub fn of<T: JsonSchema>(media_type: &'static str) -> Self {
        Self { media_type, shape: Shape::of::<T>() }
    }

    pub fn bytes() -> Self {
        Self::literal("application/octet-stream", json!({"type": "string", "format": "binary"}))
    }

    pub(super) fn literal(media_type: &'static str, schema: Value) -> Self {
        Self { media_type, shape: Shape::Literal(schema) }
    }
}

impl Shape {
    pub(super) fn of<T: JsonSchema>() -> Self {
        Self::Typed(SchemaGenerator::subschema_for::<T>)
    }

    pub(super) fn schema(&self, generator: &mut SchemaGenerator) -> Value {
        match self {
            Self::Typed(generate) => generate(generator).to_value(),
            Self::Literal(schema) => schema.clone(),
        }
    }
}
