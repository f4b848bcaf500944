//! Tells a bucket's own host from the gateway's.

use std::sync::Arc;

use http::header::HOST;
use http::request::Parts;
use s3s::S3Result;
use s3s::host::{S3Host, VirtualHost};

/// Any other host is the gateway's, whatever Service, Ingress or forwarded port it is reached by.
#[derive(Clone)]
pub(super) struct Domains(Arc<[String]>);

impl Domains {
    pub(super) fn new(domains: &[String]) -> Self {
        Self(domains.iter().map(|domain| domain.to_ascii_lowercase()).collect())
    }

    pub(super) fn bucket_of(&self, request: &Parts) -> Option<String> {
        self.bucket(request.headers.get(HOST)?.to_str().ok()?)
    }

    fn bucket(&self, host: &str) -> Option<String> {
        let name = host.split(':').next()?.trim_end_matches('.').to_ascii_lowercase();
        let before = self.0.iter().filter_map(|domain| name.strip_suffix(domain));
        let before = before.filter(|it| it.is_empty() || it.ends_with('.'));
        before.min_by_key(|it| it.len())?.strip_suffix('.').map(str::to_owned)
    }
}

impl S3Host for Domains {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        Ok(self.bucket(host).into_iter().fold(VirtualHost::new(host), VirtualHost::with_bucket))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_domain_decides() {
        let domains = Domains::new(&["example.com".into(), "S3.example.com".into()]);
        for (host, bucket) in [
            ("photos.s3.example.com:7480", Some("photos")),
            ("a.b.S3.example.com.", Some("a.b")),
            ("xs3.example.com", Some("xs3")),
            ("s3.example.com", None),
            ("notexample.com", None),
            ("shoal-gateway.storage.svc", None),
            ("[::1]:7480", None),
        ] {
            assert_eq!(domains.bucket(host).as_deref(), bucket, "{host}");
        }
    }
}
