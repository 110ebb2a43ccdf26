"""Handles keys such as `logs//x.txt`, which obstore cannot read, and for which it fails a whole listing."""

import os
import re
from typing import Any

from obstore.store import S3Store

_ODD = re.compile(r"//|(^|/)\.\.?(/|$)|[\x00-\x1f\x7f]")


def is_odd(key: str) -> bool:
    return _ODD.search(key) is not None


def list_s3(store: S3Store, folder: str, after: str, limit: int) -> list[Any]:
    """Lists objects as `BucketStore.objects` does, but through botocore, which accepts any key."""
    from botocore import UNSIGNED
    from botocore.config import Config
    from botocore.exceptions import BotoCoreError, ClientError
    from botocore.session import Session

    variables = {name[4:].lower(): value for name, value in os.environ.items() if name.startswith("AWS_")}
    given: dict[str, Any] = {**variables, **store.config}
    unsigned = str(given.get("skip_signature")).lower() == "true"
    try:
        client = Session().create_client(
            "s3",
            endpoint_url=given.get("endpoint"),
            region_name=given.get("region"),
            aws_access_key_id=given.get("access_key_id"),
            aws_secret_access_key=given.get("secret_access_key"),
            aws_session_token=given.get("session_token"),
            config=Config(signature_version=UNSIGNED if unsigned else None),
        )
        pages = client.get_paginator("list_objects_v2").paginate(
            Bucket=given["bucket"],
            Prefix=folder and f"{folder}/",
            StartAfter=after,
            PaginationConfig={"MaxItems": limit},
        )
        return [found for page in pages for found in page.get("Contents", ())]
    except (BotoCoreError, ClientError) as error:
        raise OSError(str(error)) from None
