"""Hiding the values that are written into a --query, since one may be a key with which the ids are hashed."""

import re

_LITERAL = re.compile(
    r"""(?sx)
      (?P<name> "(?:[^"]|"")*+" )
    | (?<!\w) [eE]' (?:[^'\\]|\\.|'')*+ '?
    | ' (?:[^']|'')*+ '?
    | (?<![\w$]) (?P<tag> \$ (?:[^\W\d]\w*)? \$ ) .*? (?: (?P=tag) | \Z )
    | (?P<comment> --[^\n]* | /\* .*? (?: \*/ | \Z ) )
    | (?<![\w$]) \d [\w.]*
    """
)
_UNCLEAR = re.compile(r"(?s)\\|/\*(?:(?!\*/).)*/\*|`")  # databases disagree on where these end a text or a comment
SHORTEST_INSIDE_A_WORD = 4  # characters. A shorter value is hidden only where it stands alone


def masked_query(query: str) -> str:
    """Return the query with *** for each text, number and comment, and for what SQLite may take for a text."""
    if _UNCLEAR.search(query):
        return re.sub(r"""(?s)(['"`$]|\b\d|--|/\*).*""", "***", query)
    return _LITERAL.sub("***", query)


def without_literals(text: str, query: str) -> str:
    """Return what a database said about the query, with *** for each word of its texts and for each number."""
    literals = [found[0] for found in _LITERAL.finditer(query) if not (found["name"] or found["comment"])]
    words = {word for literal in literals for word in re.findall(r"\w+", literal)}
    wholes = {literal.strip("'") for literal in literals if len(literal.strip("'")) >= SHORTEST_INSIDE_A_WORD}
    for word in sorted(words | wholes, key=len, reverse=True):
        pattern = re.escape(word)
        if len(word) < SHORTEST_INSIDE_A_WORD:
            pattern = rf"\b{pattern}\b"
        text = re.sub(pattern, "***", text)
    return text
