//! Multipart uploads: a record with the parts in its omap, and a blob that is open.

use shoal_client::Keys;
use uuid::Uuid;

use super::heads::{Check, Object};
use super::listing::{Listing, Query};
use super::records::{self, Bucket, Description, FILLER, Moment, Part, Record, State, Upload};
use super::writer::Run;
use super::{Store, found, names};
use crate::checksum::{Algorithm, Summary};
use crate::error::{Fault, Result};

impl Store {
    pub(crate) async fn begin_upload(
        &self,
        bucket: &Bucket,
        key: String,
        (algorithm, is_composite): (Option<Algorithm>, bool),
        description: Description,
    ) -> Result<Upload> {
        let (blob, _) = self.open_blob(bucket, &key).await?;
        let upload =
            Upload { key, blob, started: Moment::now(), algorithm, is_composite, description };
        self.pool.put(&name_of(bucket.id, &upload), FILLER).attributes(upload.attribute()).await?;
        if let Err(fault) = self.confirm_bucket(bucket).await {
            self.abort(bucket.id, &upload).await?;
            return Err(fault);
        }
        Ok(upload)
    }

    pub(crate) async fn upload(&self, bucket: Uuid, key: &str, id: &str) -> Result<Upload> {
        let id = Uuid::try_parse(id).map_err(|_| Fault::no_such_upload())?;
        self.record(&names::upload(bucket, key, id)).await?.ok_or_else(Fault::no_such_upload)
    }

    pub(crate) async fn list_uploads(
        &self,
        bucket: Uuid,
        query: Query<'_>,
    ) -> Result<Listing<Upload>> {
        self.list(&names::uploads_of(bucket), query).await
    }

    /// An earlier part of this number keeps its stripes until the upload ends, since a completion
    /// may have read it already.
    pub(crate) async fn add_part(
        &self,
        bucket: Uuid,
        upload: &Upload,
        number: u16,
        mut run: Run,
        summary: Summary,
    ) -> Result<Part> {
        let part = Part { number, run: run.keep(), modified: Moment::now(), summary };
        let write = self.pool.update(&name_of(bucket, upload)).must_exist();
        if found(write.set_omap(omap_key(number), records::encode(&part)).await)?.is_none() {
            // The collector may have been through this blob already.
            self.mark(&upload.blob, bucket, &upload.key, State::Doubted).await?;
            return Err(Fault::no_such_upload());
        }
        Ok(part)
    }

    /// Up to `limit` parts after that number, and whether more follow.
    pub(crate) async fn parts(
        &self,
        bucket: Uuid,
        upload: &Upload,
        after: u16,
        limit: usize,
    ) -> Result<(Vec<Part>, bool)> {
        let (name, keys) = (name_of(bucket, upload), Keys::all().after(omap_key(after)));
        let page = found(self.pool.omap(&name, keys.limit(limit)).await)?;
        let (_, page) = page.ok_or_else(Fault::no_such_upload)?;
        let parts = page.entries.iter().map(|entry| records::decode(&name, &entry.value));
        Ok((parts.collect::<Result<_>>()?, page.next.is_some()))
    }

    /// The marker stays, so that the collector removes the runs that the object does not have.
    pub(crate) async fn complete(
        &self,
        bucket: &Bucket,
        upload: &Upload,
        object: &Object,
        check: Check<'_>,
    ) -> Result {
        self.publish(bucket, object, check).await?;
        found(self.pool.delete(&name_of(bucket.id, upload)).await)
            .map(drop)
            .map_err(Fault::after_write)
    }

    /// False if a completion has come first.
    pub(crate) async fn abort(&self, bucket: Uuid, upload: &Upload) -> Result<bool> {
        self.mark(&upload.blob, bucket, &upload.key, State::Doubted).await?;
        Ok(self.settle(&upload.blob, bucket, &upload.key).await?.is_none())
    }
}

fn name_of(bucket: Uuid, upload: &Upload) -> String {
    names::upload(bucket, &upload.key, upload.blob.id)
}

fn omap_key(part: u16) -> String {
    format!("{part:05}")
}
