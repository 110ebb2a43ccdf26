"""The parts of the OpenAPI document that FastAPI cannot work out, as the routes read their own bodies."""

from typing import Any

from fastapi import FastAPI
from pydantic.json_schema import models_json_schema

from cascade.files.sidecar_files import Sidecars
from cascade.format.origins import Lookup
from cascade.queries import ID_LISTS
from cascade.transcripts import Transcript
from covrage.export.messages import TimelineRequest
from covrage.messages import (
    EVENT_STREAM,
    PARQUET,
    WARNINGS_HEADER,
    CopyRequest,
    ImportRequest,
    LinkRequest,
    SearchesRequest,
    SearchRequest,
    VideoPatch,
)
from covrage.problems import ProblemDetails
from serve.api.bodies import JSON, MERGE_PATCH, MULTIPART
from serve.api.examples import ANSWERS, IMPORTS, PATCHES, SEARCHES

Responses = dict[int | str, dict[str, Any]]

_SCHEMAS = "#/components/schemas/"
_BYTES = {"type": "string", "format": "binary"}
_NOT_MODIFIED = {"description": "It still has the tag given in If-None-Match."}


def _body(content: dict[str, Any]) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": content}}


def _form(fields: dict[str, Any], required: list[str]) -> dict[str, Any]:
    properties = {"video": {**_BYTES, "description": "The file."}, **fields}
    return {"schema": {"type": "object", "properties": properties, "required": required, "additionalProperties": False}}


def _json_text(description: str) -> dict[str, Any]:
    return {"type": "string", "contentMediaType": JSON, "description": description, "examples": ['{"year": 2024}']}


def _search_fields() -> dict[str, Any]:
    """Describes a search's fields for a form, which has no null: a field is left out instead."""
    fields = {
        name: {**field.get("anyOf", [field])[0], "description": field.get("description", name)}
        for name, field in SearchRequest.model_json_schema()["properties"].items()
    }
    for name in ID_LISTS:
        fields[name] = {"type": "string", "description": f"{fields[name]['description']} One id, or a JSON array."}
    return {**fields, "filter": _json_text("Conditions on the results' metadata, as JSON.")}


SEARCH_BODY = _body(
    {
        JSON: {"schema": {"$ref": _SCHEMAS + "SearchRequest"}, "examples": SEARCHES},
        MULTIPART: _form(_search_fields(), []),
    }
)
SEARCHES_BODY = _body(
    {
        JSON: {
            "schema": SearchesRequest.model_json_schema(),
            "example": {"queries": [{"edit": "a dog"}, {"edit": "snow"}]},
        }
    }
)
MATCHES_BODY = _body(
    {
        JSON: {"schema": {"$ref": _SCHEMAS + "SearchRequest"}, "example": {"edit": "a dog", "min_similarity": 0.1}},
        MULTIPART: _form(_search_fields(), ["min_similarity"]),
    }
)
VIDEO_BODY = _body(
    {
        "application/octet-stream": {"schema": _BYTES},
        MULTIPART: _form({"metadata": _json_text("A JSON object. Left out, stored metadata is kept.")}, ["video"]),
    }
)
PATCH_BODY = _body(
    {kind: {"schema": {"$ref": _SCHEMAS + "VideoPatch"}, "examples": PATCHES} for kind in (JSON, MERGE_PATCH)}
)
_TRANSCRIPT = {"language": "en", "cues": [{"start": 0.5, "end": 2.0, "text": "Here are the crown jewels."}]}
TRANSCRIPT_BODY = _body({JSON: {"schema": {"$ref": _SCHEMAS + "Transcript"}, "example": _TRANSCRIPT}})
_SUBRIP = "1\n00:00:00,500 --> 00:00:02,000\nHere are the crown jewels.\n"
SUBTITLES_BODY = _body({"application/octet-stream": {"schema": _BYTES, "example": _SUBRIP}})
SIDECARS_BODY = _body({JSON: {"schema": {"$ref": _SCHEMAS + "Sidecars"}}})
LINKS_BODY = _body({JSON: {"schema": {"$ref": _SCHEMAS + "LinkRequest"}, "example": {"ids": ["dogs/snow.mp4"]}}})
TIMELINE_BODY = _body(
    {JSON: {"schema": {"$ref": _SCHEMAS + "TimelineRequest"}, "example": {"picks": [{"id": "dogs/snow.mp4"}]}}}
)
LOOKUP_BODY = _body({JSON: {"schema": {"$ref": _SCHEMAS + "Lookup"}}})
COPY_BODY = _body({JSON: {"schema": {"$ref": _SCHEMAS + "CopyRequest"}}})
IMPORT_BODY = _body({JSON: {"schema": {"$ref": _SCHEMAS + "ImportRequest"}, "examples": IMPORTS}})

# Before OpenAPI 3.2, tools take a stream's schema for that of each event.
_EVENT = {"event": {"enum": ["ranking", "error"]}, "data": {"type": "string", "contentMediaType": JSON}}
_EVENTS = {EVENT_STREAM: {"schema": {"type": "object", "properties": _EVENT, "required": ["event", "data"]}}}
RANKING_EVENTS: Responses = {
    200: {
        "description": (
            f"The final ranking. With `Accept: {EVENT_STREAM}`, a `ranking` event for each ranking as it comes, "
            "with a SearchResult as its data; the last has `trace.ranking` = `final`, or is an `error` with a problem."
        ),
        "content": _EVENTS,
    }
}
OUTCOME_EVENTS: Responses = {
    200: {
        "description": "For each query in order, a `ranking` event with a SearchResult or an `error` with a problem.",
        "content": _EVENTS,
    }
}
MATCH_EVENTS: Responses = {
    200: {
        "description": (
            "A `ranking` event for each page of hits, with a SearchResult as its data. The last has `more` false, "
            "or is an `error` with a problem."
        ),
        "content": _EVENTS,
    }
}
VECTORS: Responses = {200: {"content": {PARQUET: {"schema": _BYTES}}}}
PICTURE: Responses = {200: {"content": {"image/jpeg": {"schema": _BYTES}}}, 304: _NOT_MODIFIED}
_WARNINGS = {"description": "What the clip lacks, if anything, as a JSON list.", "schema": {"type": "string"}}
CLIP: Responses = {200: {"content": {"video/mp4": {"schema": _BYTES}}, "headers": {WARNINGS_HEADER: _WARNINGS}}}
_FILES = {kind: {"schema": _BYTES} for kind in ("video/*", "image/*", "application/octet-stream")}
MEDIA: Responses = {
    200: {"content": _FILES},
    206: {"description": "The range in Content-Range.", "content": _FILES},
    304: _NOT_MODIFIED,
}


def complete(app: FastAPI, *, needs_key: bool) -> None:
    """Adds the schemas that only this module refers to, and examples. A server without keys asks for none."""
    schemas = app.openapi()["components"]["schemas"]
    bodies = TimelineRequest, SearchRequest, Transcript, ImportRequest, Lookup, CopyRequest, VideoPatch, LinkRequest
    _, own = models_json_schema(
        [*((model, "validation") for model in (*bodies, Sidecars)), (ProblemDetails, "serialization")],
        ref_template=_SCHEMAS + "{model}",
    )
    schemas.update(own["$defs"])
    for example in ANSWERS:
        schemas[type(example).__name__]["examples"] = [example.model_dump(mode="json")]
    if not needs_key:
        del app.openapi()["components"]["securitySchemes"]
        for operations in app.openapi()["paths"].values():
            for operation in operations.values():
                operation.pop("security", None)
