//! What the types of a handler's arguments and result say of its route.

use axum::extract::State;
use axum::response::Response;
use http::{HeaderMap, Method, StatusCode};
use schemars::JsonSchema;
use serde_json::json;

use super::operation::Shape;
use super::{Content, Operation};
use crate::http::{ApiError, Json, Path, Query};

/// A handler, all of whose arguments are [`Input`]s and whose result is an [`Output`].
pub trait Signature<Arguments> {
    fn describe(operation: Operation) -> Operation;
}

/// An extractor.
pub trait Input {
    fn describe(operation: Operation) -> Operation {
        operation
    }
}

/// A handler's result. If it says nothing, the route needs [`Operation::answers`].
pub trait Output {
    fn describe(operation: Operation) -> Operation {
        operation
    }
}

macro_rules! signature {
    ($($argument:ident)*) => {
        impl<F, Answer, $($argument: Input),*> Signature<($($argument,)*)> for F
        where
            F: FnOnce($($argument),*) -> Answer,
            Answer: Future<Output: Output>,
        {
            fn describe(operation: Operation) -> Operation {
                $(let operation = $argument::describe(operation);)*
                <Answer::Output as Output>::describe(operation)
            }
        }
    };
}

signature!();
signature!(A);
signature!(A B);
signature!(A B C);
signature!(A B C D);

impl<T> Input for State<T> {}
impl Input for HeaderMap {}
impl Input for Method {}

impl<T> Input for Path<T> {
    fn describe(operation: Operation) -> Operation {
        operation.refuses(400, &["bad_path"])
    }
}

impl<T: JsonSchema> Input for Query<T> {
    fn describe(operation: Operation) -> Operation {
        Operation { query: Some(Shape::of::<T>()), ..operation }.refuses(400, &["bad_query"])
    }
}

impl<T: JsonSchema> Input for Json<T> {
    fn describe(operation: Operation) -> Operation {
        let body = operation.body.clone().unwrap_or_else(Content::json::<T>);
        operation
            .takes(body)
            .refuses(400, &["bad_json", "incomplete_body"])
            .refuses(413, &["too_large"])
    }
}

impl Output for Response {}
impl Output for StatusCode {}

impl Output for &'static str {
    fn describe(operation: Operation) -> Operation {
        let text = Content::literal("text/plain; charset=utf-8", json!({"type": "string"}));
        operation.answers(200, text)
    }
}

impl<T: JsonSchema> Output for Json<T> {
    fn describe(operation: Operation) -> Operation {
        operation.answers(200, Content::json::<T>())
    }
}

impl<T: Output> Output for Result<T, ApiError> {
    fn describe(operation: Operation) -> Operation {
        T::describe(operation)
    }
}
