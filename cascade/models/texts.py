"""Keys for caches of what a model made of a text."""

import hashlib


def text_key(text: str) -> str:
    """A key of fixed length, so that a cache never holds a caller's text."""
    return hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=20).hexdigest()
