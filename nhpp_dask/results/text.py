"""Users' text, at a length that a page has room for."""

from typing import Any

LONGEST_TEXT = 300  # characters of an id


def shortened(value: Any, limit: int = LONGEST_TEXT) -> str:
    text = str(value)
    return text if len(text) <= limit else text[: limit - 1] + "…"
