"""Text that is safe to send."""


def escaped(text: str) -> str:
    """A file name that is not UTF-8 can reach a message, and JSON could not hold it."""
    return text.encode(errors="backslashreplace").decode()
