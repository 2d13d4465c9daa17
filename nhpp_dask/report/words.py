"""The reader's words for observations and events, such as stores and sales."""

import re
from dataclasses import dataclass

from nhpp_dask.events.files.columns import words
from nhpp_dask.results.run import Run
from nhpp_dask.settings.values import noun_pair

_CODE_WORDS = {"id", "no", "nr", "num", "number", "code", "key", "name", "uuid", "ref"}
_NO_NOUNS = {"obs", "index", "row", "label", "group", "cluster", "value", "entity", "col", "column"}
_IRREGULAR = {"people": "person", "children": "child", "men": "man", "women": "woman", "buses": "bus"}
_IRREGULAR |= {"diagnoses": "diagnosis", "analyses": "analysis", "movies": "movie", "statuses": "status"}
# Quoted text and paths are users' own, and are left as they are.
_OURS = re.compile(
    r"“[^”]*”|(?<!\w)'[^']*'(?!\w)|`[^`]*`"
    r"|(?<![\w/\\.-])(?:([Aa]n?) )?((?i:observation|member|event|cluster))(s?)(?![\w/\\-]|\.\w)"
)


@dataclass(frozen=True)
class Noun:
    one: str
    many: str

    @classmethod
    def of_plural(cls, many: str) -> "Noun":
        start, space, last = many.rpartition(" ")
        one = _IRREGULAR.get(last) or re.sub(r"(?<=[^aeiou])ies$", "y", last)
        one = re.sub(r"(?<=ss|ch|sh)es$|(?<=x)es$|(?<!s)s$", "", one)
        return cls(start + space + one, many)

    @classmethod
    def of_singular(cls, one: str) -> "Noun":
        stem = re.sub(r"(?<=[^aeiou])y$", "ie", one)
        return cls(one, stem + ("es" if stem.endswith(("s", "x", "ch", "sh")) else "s"))

    def counted(self, count: float) -> str:
        return f"{count:,.0f} {self.one if count == 1 else self.many}"


MEMBER, EVENT = Noun("observation", "observations"), Noun("event", "events")
CLUSTER, GROUP, CLASS = Noun("cluster", "clusters"), Noun("group", "groups"), Noun("class", "classes")


@dataclass(frozen=True)
class Words:
    member: Noun = MEMBER
    event: Noun = EVENT
    group: Noun = CLUSTER

    @classmethod
    def given(cls, run: Run) -> "Words":
        """For the terminal: those of --nouns, or else the manual's."""
        return cls.of_nouns(run.summary.get("settings", {}).get("nouns"))

    @classmethod
    def of_nouns(cls, nouns: str | None) -> "Words":
        return cls(*map(Noun.of_plural, noun_pair(nouns))) if nouns else cls()

    @classmethod
    def for_page(cls, run: Run) -> "Words":
        """Without --nouns, the columns' names are used where they read as nouns."""
        group, reading = CLASS if run.model.mixture.classifier else GROUP, run.model.reading
        if run.summary.get("settings", {}).get("nouns"):
            given = cls.given(run)
            return cls(given.member, given.event, group)
        parts = [*map(_noun_in, reading.id), *filter(None, [reading.per])]
        member = Noun.of_singular("-".join(parts)) if all(parts) and len(reading.id) <= 1 else MEMBER
        event = _noun_in(reading.event_id or "")
        return cls(member, Noun.of_singular(event) if event else EVENT, group)

    def __call__(self, text: str) -> str:
        """One of our sentences, in these words."""
        return _OURS.sub(self._reworded, text)

    def _reworded(self, found: re.Match[str]) -> str:
        article, ours, plural = found.groups()
        if not ours or (ours.lower() == "member" and self.member == MEMBER):
            return found[0]
        noun = {"event": self.event, "cluster": self.group}.get(ours.lower(), self.member)
        word = noun.many if plural else noun.one
        word = word[:1].upper() + word[1:] if ours[0].isupper() else word
        if not article:
            return word
        return f"{article[0]}{'n' if re.match('(?i)[aeio]|u(?!s|ni)|hour', word) else ''} {word}"


def _noun_in(column: str) -> str:
    """household_id is a household. A name of several words may be anything, and gives none."""
    found = [word for word in words(column).split() if word not in _CODE_WORDS]
    if len(found) != 1 or not re.fullmatch("[a-z]{3,20}", found[0]) or found[0] in _NO_NOUNS:
        return ""
    return Noun.of_plural(found[0]).one
