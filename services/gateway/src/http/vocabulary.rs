//! The operations, parameters and headers that the gateway knows.
//!
//! s3s passes over what it does not know, so `DELETE /bucket?unheard-of` would delete the bucket,
//! and a request for encryption would be stored in the clear.

use http::HeaderMap;

use crate::checksum::Algorithm;
use crate::error::{Result, fault, require};
use crate::metrics::Kind;

pub(super) struct Operation {
    pub name: &'static str,
    pub kind: Kind,
    pub needs: Needs,
    /// With spaces between.
    parameters: &'static str,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Needs {
    Reading,
    Writing,
    /// And its body is XML, which s3s parses.
    WritingXml,
}

/// Links gain parameters on their way, to count clicks or to pass by a cache.
const ANY: &str = "*";

const CONDITIONAL: &str =
    "GetObject HeadObject PutObject CopyObject DeleteObject CompleteMultipartUpload";
/// Headers that would be misunderstood if another operation passed over them.
const ONLY_FOR: [(&str, &str); 4] = [
    ("if-match", CONDITIONAL),
    ("x-amz-copy-source", "CopyObject UploadPartCopy"),
    ("x-amz-copy-source-range", "UploadPartCopy"),
    ("if-none-match", CONDITIONAL),
];

#[rustfmt::skip]
static OPERATIONS: [Operation; 23] = {
    use {Kind::*, Needs::*};
    const fn of(name: &'static str, kind: Kind, needs: Needs, parameters: &'static str) -> Operation {
        Operation { name, kind, needs, parameters }
    }
    [
        of("GetObject", Get, Reading, ANY),
        of("PutObject", Put, Writing, ""),
        of("HeadObject", Head, Reading, ANY),
        of("CopyObject", Copy, Writing, ""),
        of("DeleteObject", Delete, Writing, "versionId"),
        of("DeleteObjects", Delete, WritingXml, "delete"),
        of("ListObjects", List, Reading, "prefix delimiter encoding-type max-keys marker"),
        of("ListObjectsV2", List, Reading,
            "list-type prefix delimiter encoding-type max-keys continuation-token start-after fetch-owner"),
        of("CreateMultipartUpload", Multipart, Writing, "uploads"),
        of("UploadPart", Put, Writing, "uploadId partNumber"),
        of("UploadPartCopy", Copy, Writing, "uploadId partNumber"),
        of("CompleteMultipartUpload", Multipart, WritingXml, "uploadId"),
        of("AbortMultipartUpload", Multipart, Writing, "uploadId"),
        of("ListParts", List, Reading, "uploadId max-parts part-number-marker"),
        of("ListMultipartUploads", List, Reading,
            "uploads prefix delimiter encoding-type max-uploads key-marker upload-id-marker"),
        of("GetObjectTagging", Other, Reading, "tagging versionId"),
        of("PutObjectTagging", Other, WritingXml, "tagging versionId"),
        of("DeleteObjectTagging", Other, Writing, "tagging versionId"),
        of("CreateBucket", Other, WritingXml, ""),
        of("DeleteBucket", Other, Writing, ""),
        of("HeadBucket", Head, Reading, ""),
        of("GetBucketLocation", Other, Reading, "location"),
        of("ListBuckets", List, Reading, "prefix max-buckets continuation-token"),
    ]
};

impl Operation {
    pub(super) fn named(name: &str) -> Result<&'static Self> {
        let found = OPERATIONS.iter().find(|operation| operation.name == name);
        found.ok_or_else(|| fault!(NotImplemented, "{name} is not supported"))
    }

    pub(super) fn check(&self, query: &[(String, String)], headers: &HeaderMap) -> Result {
        for (name, value) in query {
            require!(!value.contains('\0'), InvalidArgument, "the parameter {name:?} has a NUL");
            require!(
                name != "versionId" || value == "null",
                NotImplemented,
                "versioning is not supported"
            );
            // Those of a presigned URL have become headers.
            let is_known = match name.to_ascii_lowercase().strip_prefix("x-amz-") {
                Some(_) => query.iter().any(|(name, _)| name == "X-Amz-Signature"),
                None => {
                    name == "x-id" || self.parameters.split(' ').any(|it| it == ANY || it == name)
                }
            };
            require!(is_known, NotImplemented, "{} does not support {name:?}", self.name);
        }
        for (name, value) in headers {
            let value = value.to_str().unwrap_or_default();
            require!(
                is_supported(name.as_str(), value),
                NotImplemented,
                "the header {name} asks for something that is not supported"
            );
        }
        for (header, operations) in ONLY_FOR {
            require!(
                !headers.contains_key(header) || operations.split(' ').any(|it| it == self.name),
                NotImplemented,
                "{} does not support {header}",
                self.name
            );
        }
        Ok(())
    }
}

fn is_supported(header: &str, value: &str) -> bool {
    let Some(name) = header.strip_prefix("x-amz-") else { return header != "content-range" };
    match name {
        "date" | "content-sha256" | "decoded-content-length" | "trailer" => true,
        "checksum-algorithm" | "sdk-checksum-algorithm" | "checksum-mode" | "checksum-type" => true,
        "tagging" | "tagging-directive" | "metadata-directive" | "mp-object-size" => true,
        "copy-source" | "copy-source-range" => true,
        "copy-source-if-match" | "copy-source-if-none-match" => true,
        "copy-source-if-modified-since" | "copy-source-if-unmodified-since" => true,
        // These ask for nothing, or only offer something.
        "user-agent" | "api-version" | "te" | "request-payer" => true,
        // These values ask for what always holds.
        "acl" => matches!(value, "" | "private" | "bucket-owner-full-control"),
        "storage-class" => matches!(value, "" | "STANDARD"),
        "object-ownership" => value == "BucketOwnerEnforced",
        "bucket-object-lock-enabled" => value.eq_ignore_ascii_case("false"),
        _ => name.starts_with("meta-") || Algorithm::ALL.iter().any(|it| it.header() == header),
    }
}
