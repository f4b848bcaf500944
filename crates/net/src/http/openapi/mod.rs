//! Routes that carry their own description, and `GET /openapi.json`, which is made of them.
//!
//! A handler's signature gives its query, its JSON bodies and the ways that they can be refused.
//! The gate's own rules give who may call it. An [`Operation`] adds what neither can say.

mod document;
mod operation;
mod signature;

use std::collections::BTreeMap;
use std::future::ready;

use axum::Router;
use axum::handler::Handler;
use axum::routing::{MethodFilter, MethodRouter};
use bytes::Bytes;
use http::Method;
use http::header::CONTENT_TYPE;
use serde_json::json;

pub use self::document::Daemon;
pub use self::operation::{Content, Operation, Parameter};
pub use self::signature::{Input, Output, Signature};

const DOCUMENT_PATH: &str = "/openapi.json";

/// A router to which nothing can be added without saying what it is.
#[must_use]
pub struct Routes<State = ()> {
    handlers: BTreeMap<&'static str, MethodRouter<State>>,
    operations: Vec<(&'static str, Method, Operation)>,
    unlisted: BTreeMap<&'static str, &'static str>,
}

macro_rules! methods {
    ($($name:ident $method:ident),*) => {$(
        /// Panics if `operation` lacks a parameter of `path`, or has no successful answer.
        pub fn $name<H, Extractors: 'static, Arguments>(
            self,
            path: &'static str,
            handler: H,
            operation: Operation,
        ) -> Self
        where
            H: Handler<Extractors, State> + Signature<Arguments>,
        {
            let operation = H::describe(operation);
            self.add(path, Method::$method, operation, |it| it.on(MethodFilter::$method, handler))
        }
    )*};
}

impl<State: Clone + Send + Sync + 'static> Routes<State> {
    methods!(get GET, head HEAD, put PUT, post POST, patch PATCH, delete DELETE);

    /// For a path that no HTTP client has a use for. The document names it, with `what` it is.
    pub fn unlisted(
        mut self,
        path: &'static str,
        handlers: MethodRouter<State>,
        what: &'static str,
    ) -> Self {
        assert!(self.handlers.insert(path, handlers).is_none(), "{path} has a route already");
        self.unlisted.insert(path, what);
        self
    }

    /// Adds to the description of every route so far.
    pub fn each(mut self, describe: impl Fn(&Method, Operation) -> Operation) -> Self {
        let described = self.operations.into_iter().map(|(path, method, operation)| {
            let operation = describe(&method, operation);
            (path, method, operation)
        });
        self.operations = described.collect();
        self
    }

    pub fn merge(mut self, other: Self) -> Self {
        for (path, handlers) in other.handlers {
            let own = self.handlers.remove(path).unwrap_or_default();
            self.handlers.insert(path, own.merge(handlers));
        }
        self.operations.extend(other.operations);
        self.unlisted.extend(other.unlisted);
        self
    }

    pub fn with_state<Other>(self, state: State) -> Routes<Other> {
        let Self { handlers, operations, unlisted } = self;
        let handlers = handlers.into_iter().map(|(path, it)| (path, it.with_state(state.clone())));
        Routes { handlers: handlers.collect(), operations, unlisted }
    }

    fn add(
        mut self,
        path: &'static str,
        method: Method,
        operation: Operation,
        extend: impl FnOnce(MethodRouter<State>) -> MethodRouter<State>,
    ) -> Self {
        operation.assert_complete(path);
        let handlers = self.handlers.remove(path).unwrap_or_default();
        self.handlers.insert(path, extend(handlers));
        self.operations.push((path, method, operation));
        self
    }
}

impl Routes {
    /// These routes, and their description at `/openapi.json`.
    pub fn into_router(mut self, daemon: &Daemon) -> Router {
        let own = Operation::new("getOpenApi", "This document").tag("daemon");
        let own = own.answers(200, Content::literal(operation::JSON, json!({"type": "object"})));
        self.operations.push((DOCUMENT_PATH, Method::GET, own));
        let text = Bytes::from(document::of(daemon, &self.operations, &self.unlisted).to_string());
        let serve = move || ready(([(CONTENT_TYPE, operation::JSON)], text.clone()));
        let router = Router::new().route(DOCUMENT_PATH, axum::routing::get(serve));
        self.handlers.into_iter().fold(router, |router, (path, it)| router.route(path, it))
    }
}

impl<State> Default for Routes<State> {
    fn default() -> Self {
        Self { handlers: BTreeMap::new(), operations: Vec::new(), unlisted: BTreeMap::new() }
    }
}
