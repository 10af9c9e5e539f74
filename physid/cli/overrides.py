"""Overrides as people type them, put into Hydra's grammar.

That grammar has no room for `run (1).csv` or a lone comma. Such text is quoted here. What Hydra
already understands passes as it is.
"""

import os
import re
from collections.abc import Iterator
from functools import cache

from hydra.core.override_parser import overrides_parser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

# A quoted value where an element begins, an escaped comma or colon, or any one character.
_TOKEN = re.compile(r"""(?<![^,:=\[{(\s])(["'])(?:\\.|.)*?\1(?=\s*(?:[,\]})]|$))|\\[,:]|.""", re.S)
_NETWORK_PATH = re.compile(r"\\\\[^\\]+\\[^\\]")
_TAKES_TEXT = re.compile(r"\+*(data\.|physics$|hydra\.run\.dir$)")
_CALL = re.compile(r"(\w+)\((.*)\)", re.S)


def allow_every_script() -> None:
    """Let Hydra take τ, 温 or # for a letter. Names are also keys, which cannot be quoted."""

    class Letters(overrides_parser.InputStream):
        def __init__(self, text: str) -> None:
            super().__init__(text)
            # The lexer judges these codes, but takes each token's text from the original.
            self.data = [ord(c if c.isascii() and c not in ";#&!^<>`" else "z") for c in text]

    overrides_parser.InputStream = Letters


def for_hydra(override: str, sweeping: bool) -> str:
    key, equals, value = override.partition("=")
    if not value:
        return override
    if not sweeping and _TAKES_TEXT.match(key) and _has_own_commas(value):
        return key + equals + _quoted(value)
    return key + equals + _elements(value)


def _has_own_commas(value: str) -> bool:
    """As a file's name, "Time, s" or a date's format has. Others mean a list or a sweep."""
    if len(_split(value, ",")) == 1 or value[0] in "[{'\"":
        return False
    return os.path.exists(value) or bool(re.search(r"[^\W\d], |, [^\W\d]|%", value))


def _elements(text: str) -> str:
    """One element, or several with commas between them."""
    parts = _split(text, ",")
    if not all(part.strip() for part in parts):
        return _quoted(text) if not _parses(text) or text.isspace() else text
    return text if _stands(text) else ",".join(_element(part.strip()) for part in parts)


def _element(text: str) -> str:
    if _stands(text):
        return text
    if text[0] in "[{":
        # A mistake in a list or a mapping is left for Hydra to point out.
        closed = next((end for end, _, depth in _tokens(text) if not depth), len(text))
        if closed == len(text):
            return _container(text)
    if (call := _CALL.fullmatch(text)) and _parses(found := f"{call[1]}({_elements(call[2])})"):
        return found
    return _quoted(text)


def _container(text: str) -> str:
    entries = [entry.strip() for entry in _split(text[1:-1], ",")]
    if text[0] + text[-1] not in ("[]", "{}") or not all(entries):
        return text
    return text[0] + ",".join(map(_element if text[0] == "[" else _pair, entries)) + text[-1]


def _pair(text: str) -> str:
    key, *rest = _split(text, ":")
    if not (value := ":".join(rest).strip()):
        return text
    key = re.sub(r"(?<!\\)[()\[\]=]", r"\\\g<0>", key)
    return f"{key}:{_element(value)}"


def _tokens(text: str) -> Iterator[tuple[int, str, int]]:
    """Each token's end, the token, and how many brackets are open after it."""
    depth = 0
    for token in _TOKEN.finditer(text):
        depth = max(0, depth + (token[0] in ("(", "[", "{")) - (token[0] in (")", "]", "}")))
        yield token.end(), token[0], depth


def _split(text: str, mark: str) -> list[str]:
    """At each mark outside brackets and quotes."""
    ends = [end for end, token, depth in _tokens(text) if token == mark and not depth]
    return [text[a : b - 1] for a, b in zip([0, *ends], [*ends, len(text) + 1], strict=True)]


def _stands(text: str) -> bool:
    """Hydra would take the two backslashes before a server's name for one."""
    starts = [0, *(end for end, token, _ in _tokens(text) if token in ("[", ","))]
    return _parses(text) and not any(_NETWORK_PATH.match(text, start) for start in starts)


def _parses(text: str) -> bool:
    try:
        _parser().parse_override(f"key={text}")
    except HydraException:
        return False
    return True


@cache
def _parser() -> overrides_parser.OverridesParser:
    return overrides_parser.OverridesParser.create()


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
