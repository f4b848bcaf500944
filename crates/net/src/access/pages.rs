//! Keeps web pages away from a daemon that has no credentials.
//!
//! A browser on the same machine can reach loopback, and sends there whatever a page tells it to.

use http::header::{HOST, ORIGIN};
use http::request::Parts;
use http::{Method, StatusCode};

use crate::address::{host_of, is_loopback};
use crate::http::ApiError;

/// `addresses` are those that the daemon was given.
pub(super) fn refuse_foreign(request: &Parts, addresses: &[&str]) -> Result<(), ApiError> {
    let all = |name| request.headers.get_all(name).iter().map(|it| it.to_str().unwrap_or("?"));
    let is_given =
        |host| addresses.iter().any(|it| host_of(it).eq_ignore_ascii_case(host_of(host)));
    let mut hosts = all(HOST.as_str()).chain(request.uri.authority().map(|it| it.as_str()));
    let host = all(HOST.as_str()).next();
    let cause = if !hosts.all(|host| is_loopback(host) || is_given(host)) {
        // A page's own name can be made to resolve to loopback.
        "its Host is not a loopback name, nor one that the daemon was given; use 127.0.0.1"
    } else if !all(ORIGIN.as_str()).all(|it| host.is_some() && it.strip_prefix("http://") == host) {
        "it has the Origin of another site"
    } else if !all("sec-fetch-site").all(|site| matches!(site, "none" | "same-origin"))
        && !opens_status_page(request)
    {
        "its Sec-Fetch-Site says that another site sent it"
    } else {
        return Ok(());
    };
    let message = format!(
        "a daemon with no credentials refuses what a web page could have sent, and {cause}"
    );
    Err(ApiError::new(StatusCode::FORBIDDEN, "foreign_page", message))
}

/// A link from another site may, since that changes nothing and the site cannot read the answer.
fn opens_status_page(request: &Parts) -> bool {
    request.method == Method::GET
        && request.uri.path() == "/"
        && request.headers.get("sec-fetch-dest").is_some_and(|it| it == "document")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_site_may_link_to_the_status_page_and_no_more() {
        for (method, path, host, destination, is_allowed) in [
            ("GET", "/", "localhost", "document", true),
            ("GET", "/", "page.example", "document", false),
            ("GET", "/", "localhost", "iframe", false),
            ("GET", "/", "localhost", "empty", false),
            ("POST", "/", "localhost", "document", false),
            ("GET", "/v1/status", "localhost", "document", false),
        ] {
            let request = http::Request::builder().method(method).uri(path).header(HOST, host);
            let request = request.header("sec-fetch-site", "cross-site");
            let request = request.header("sec-fetch-dest", destination).body(()).unwrap();
            let verdict = refuse_foreign(&request.into_parts().0, &[]);
            assert_eq!(verdict.is_ok(), is_allowed, "{method} {host}{path} as {destination}");
        }
    }
}
