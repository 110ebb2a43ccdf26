"""The API's reference, to try in a browser: Swagger UI, with all its files from this server."""

from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter
from fastapi.responses import FileResponse

from cascade.errors import NotFoundError

router = APIRouter(prefix="/docs", include_in_schema=False)

_HERE = Path(__file__).parent
_TYPES = {"start.js": "text/javascript", "swagger-ui-bundle.js": "text/javascript", "swagger-ui.css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data: blob:; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-cache",
}


@router.get("")
def reference() -> FileResponse:
    return FileResponse(_HERE / "index.html", media_type="text/html", headers=_HEADERS)


@router.get("/{name}")
def reference_file(name: str) -> FileResponse:
    if name not in _TYPES:
        raise NotFoundError(f"the reference has no file {name!r}")
    folder = _HERE if name == "start.js" else Path(str(files("fastapi_offline"))) / "static"
    return FileResponse(folder / name, media_type=_TYPES[name], headers=_HEADERS)
