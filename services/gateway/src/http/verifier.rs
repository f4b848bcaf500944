//! The first pass through s3s, which only checks the signature.

use async_trait::async_trait;
use http::request::Parts;
use http::{Extensions, HeaderMap, Method, Request, Uri};
use s3s::auth::{Credentials, S3Auth};
use s3s::route::S3Route;
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, HttpResponse, S3, S3Request, S3Response, S3Result};

use super::hosts::Domains;
use super::reply;

pub(super) struct Verifier(S3Service);

/// Takes every request whose signature is good, before s3s parses any more of it.
struct Catch;

#[derive(Clone)]
struct Caught(HeaderMap, Option<Credentials>);

impl Verifier {
    pub(super) fn new(domains: Domains, keys: impl S3Auth) -> Self {
        let mut service = S3ServiceBuilder::new(Catch);
        service.set_host(domains);
        service.set_auth(keys);
        service.set_route(Catch);
        Self(service.build())
    }

    /// Gives the key that signed it, or else the refusal.
    pub(super) async fn verify(&self, request: &mut Parts) -> Result<Credentials, HttpResponse> {
        let mut asked = Request::new(Body::empty());
        (*asked.method_mut(), *asked.uri_mut()) = (request.method.clone(), request.uri.clone());
        *asked.headers_mut() = std::mem::take(&mut request.headers);
        let mut answer = reply::of(self.0.call(asked).await);
        let Some(Caught(headers, Some(key))) = answer.extensions_mut().remove() else {
            return Err(answer);
        };
        request.headers = headers;
        Ok(key)
    }
}

impl S3 for Catch {}

#[async_trait]
impl S3Route for Catch {
    fn is_match(&self, _: &Method, _: &Uri, _: &HeaderMap, _: &mut Extensions) -> bool {
        true
    }

    async fn call(&self, request: S3Request<Body>) -> S3Result<S3Response<Body>> {
        let mut answer = S3Response::new(Body::empty());
        answer.extensions.insert(Caught(request.headers, request.credentials));
        Ok(answer)
    }
}
