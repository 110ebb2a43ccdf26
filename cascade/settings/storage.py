"""Where galleries are kept."""

import json
from typing import Any, Literal, Self

from pydantic import ByteSize, Field, SecretStr, field_validator

from cascade.common.schema import Strict


class Store(Strict):
    url: str | None = None
    """A folder, or an s3://, gs:// or az:// URL. The default is `store` in the data folder."""
    options: dict[str, str | bool] = Field({}, repr=False)
    """obstore's options for buckets, such as `endpoint`, `region` and `allow_http`, or an AWS `profile`."""
    source_options: dict[str, str | bool] | None = Field(None, repr=False)
    """The same for other buckets than the store's: sources of videos, and backups. The default is `store.options`."""
    seconds: float = Field(30, gt=0)
    """The longest that a bucket may stay silent, or turn a write away for coming too soon."""
    cache_bytes: ByteSize = ByteSize(512 << 20)
    """The memory that each model process may use for decoded frames."""
    abandoned_seconds: float = Field(24 * 3600, gt=0)
    """How long before the files of a write that another machine never finished are deleted."""

    @field_validator("options", "source_options", mode="before")
    @classmethod
    def _json_as_text(cls, options: Any) -> Any:
        """Turns JSON that was parsed from a variable, such as a Google service account's key, back into text."""
        if not isinstance(options, dict):
            return options
        return {name: json.dumps(value) if isinstance(value, dict) else value for name, value in options.items()}

    def for_bucket(self, url: str) -> Self:
        """These settings, with the options that apply to the bucket that the URL lies in."""
        its_own = (self.url or "").split("/")[:3] == url.split("/")[:3]
        if self.source_options is None or its_own:
            return self
        return self.model_copy(update={"options": self.source_options})


class Milvus(Strict):
    uri: str | None = None
    """A Milvus server, such as http://milvus:19530. The default is Milvus Lite, in the data folder."""
    token: SecretStr | None = None
    """The server's API key, or user:password."""
    database: str = ""
    """The server's database, if not its default one."""
    index: Literal["HNSW", "FLAT", "HNSW_SQ", "IVF_SQ8", "IVF_RABITQ", "DISKANN", "AUTOINDEX"] = "HNSW"
    """The index of a new collection on a server. Milvus Lite is always exact, as `FLAT` is."""
    mmap: bool = False
    """Have a server map a new collection from its disk, instead of holding it in memory. It needs Milvus 2.4."""
    breadth: int = Field(512, ge=1, le=32768)
    """How many neighbours a search keeps in view, or a quarter as many IVF lists. More is slower and misses less."""
    consistency: Literal["Bounded", "Strong"] = "Bounded"
    """`Strong` is needed only where Milvus keeps several replicas of a collection in memory."""
    seconds: float = Field(20, gt=0)
    """The longest that one search or lookup may take. Writing and loading get ten times as long."""

    @field_validator("uri")
    @classmethod
    def _a_server(cls, uri: str | None) -> str | None:
        if uri and not uri.startswith(("http://", "https://", "tcp://")):
            raise ValueError("must begin with http://, https:// or tcp://; leave it out for Milvus Lite")
        return uri or None
