"""The calls to S3 that obstore cannot make, through botocore."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from typing import Any

from obstore.store import S3Store

from cascade.storage.aws_profiles import endpoint_of, is_true, with_variables


def list_s3(store: S3Store, folder: str, after: str, limit: int) -> list[Any]:
    """Lists objects as `BucketStore.objects` does, but accepts any key."""
    with _client(store) as client:
        pages = client.get_paginator("list_objects_v2").paginate(
            Bucket=store.config["bucket"],
            Prefix=folder and f"{folder}/",
            StartAfter=after,
            PaginationConfig={"MaxItems": limit},
        )
        return [found for page in pages for found in page.get("Contents", ())]


def abort_uploads(store: S3Store, folder: str, before: datetime) -> int:
    """Aborts the unfinished uploads under a folder that began before that time, and counts them."""
    bucket, aborted = store.config["bucket"], 0
    prefix = f"{store.prefix}/{folder}/" if store.prefix else f"{folder}/"
    with _client(store) as client:
        for page in client.get_paginator("list_multipart_uploads").paginate(Bucket=bucket, Prefix=prefix):
            for upload in page.get("Uploads", ()):
                if upload["Initiated"] < before and upload["Key"].startswith(prefix):
                    client.abort_multipart_upload(Bucket=bucket, Key=upload["Key"], UploadId=upload["UploadId"])
                    aborted += 1
    return aborted


@contextmanager
def _client(store: S3Store) -> Iterator[Any]:
    """A client with the store's endpoint and credentials. Its failures are raised as `OSError`."""
    from botocore import UNSIGNED
    from botocore.config import Config
    from botocore.exceptions import BotoCoreError, ClientError
    from botocore.session import Session

    provider: Any = store.credential_provider
    given = with_variables(store.config)
    keys = provider() if provider else {**given, "token": given.get("session_token")}
    unsigned = is_true(given.get("skip_signature"))
    try:
        client = Session().create_client(
            "s3",
            endpoint_url=endpoint_of(given),
            region_name=given.get("region") or given.get("default_region") or "us-east-1",
            aws_access_key_id=keys.get("access_key_id"),
            aws_secret_access_key=keys.get("secret_access_key"),
            aws_session_token=keys["token"],
            config=Config(signature_version=UNSIGNED if unsigned else None, ignore_configured_endpoint_urls=True),
        )
        with closing(client):
            yield client
    except (BotoCoreError, ClientError) as error:
        raise OSError(str(error)) from None
