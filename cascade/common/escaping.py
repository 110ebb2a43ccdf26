"""Text that is safe to send."""


def escaped(text: str) -> str:
    """Escapes lone surrogates, which come from file names that are not UTF-8, and which JSON cannot hold."""
    return text.encode(errors="backslashreplace").decode()
