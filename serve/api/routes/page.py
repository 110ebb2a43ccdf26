"""The web page's own files."""

from pathlib import Path

from fastapi import APIRouter
from fastapi.responses import FileResponse

from cascade.errors import NotFoundError

router = APIRouter(include_in_schema=False)

_FOLDER = Path(__file__).parents[2] / "web"
# Not from `mimetypes`, whose answers depend on the machine, while `nosniff` needs them right.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data: blob:; "
        "media-src 'self' blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-cache",
}


@router.api_route("/", methods=["GET", "HEAD"])
def page() -> FileResponse:
    return asset("index.html")


@router.get("/static/{name:path}")
def asset(name: str) -> FileResponse:
    # The name is looked up among the files, never joined to a path.
    for file in _FOLDER.rglob("*"):
        if file.suffix in _TYPES and file.relative_to(_FOLDER).as_posix() == name:
            return FileResponse(file, media_type=_TYPES[file.suffix], headers=_HEADERS)
    raise NotFoundError(f"the page has no file {name!r}")
