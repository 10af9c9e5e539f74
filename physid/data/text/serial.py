"""Logs of a serial port: a terminal's timestamp before each line, and `label:value` cells."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from physid.data.names import UNIT
from physid.data.options import Options
from physid.data.table import Table
from physid.data.text.cells import MISSING, is_number
from physid.data.text.grid import Grid, batched
from physid.data.text.layout import COMMENT, Layout, Row
from physid.data.text.lines import Lines
from physid.errors import warn

_STAMP = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T])?\d+:\d\d:\d\d(?:[.,]\d+)?(?: ?[AP]M|Z)?"
# "12:01:02.101 -> ", "12:01:02.101 > " or "[12:01:02.101] ".
MARKED_STAMP = re.compile(rf"(?m)^(?:\[({_STAMP})\]:?|({_STAMP})(?: ?-?>|:(?= )))[ \t]*")
BARE_STAMP = re.compile(rf"(?m)^({_STAMP})()[ \t]+")

_PREFIX = re.compile(rf"\s*\[?({_STAMP}|\d+(?:\.\d+)?)\]?(?: ?-?>|:(?= )|(?=[\s,;|]))")
_LABEL = r"[^\W\d][\w.\-/°%]*(?: [\w.\-/°%]+){0,3}?(?: ?[(\[][^()\[\]]{1,20}[)\]])?"
_VALUE = r'"[^"]*"|[-+]?\d+,\d+(?![\d,.])|[^\s,;|=:"{}]+(?::\d\d(?::[\d.]+Z?)?)?'
_PAIR = re.compile(
    rf'[\s,;|>{{]*"?({_LABEL})"? *[:=](?:\s*((?:{_VALUE})(?: ?(?:{UNIT})(?![^\s,;|]| *[:=]))?)'
    r"(?![^\s,;|}])|(?=[\s,;|]|$))"
)
# A cell of words alone, such as "DATA", holds no value to lose.
_TAG = re.compile(r"(?:^|[,;|]) *[^\W\d][\w ]*(?=[,;|]|$)")
_FILLER = " \t,;|}"


def stamp_pattern(head: Sequence[str], options: Options) -> re.Pattern[str] | None:
    """The pattern of a timestamp that is set apart otherwise than the cells after it."""
    lines = [line for line in head if line.strip(_FILLER)][-5:]
    if 2 * sum(bool(MARKED_STAMP.match(line)) for line in lines) > len(lines):
        return MARKED_STAMP
    rests = [line[match.end() :].strip() for line in lines if (match := BARE_STAMP.match(line))]
    lists = [
        rest
        for rest in rests
        if len(cells := re.split(" *[,;] *", rest)) > 1 and all(map(is_number, cells))
    ]
    if 2 * len(lists) <= len(lines) or options.decimal == "," or options.separator in ("\t", " "):
        return None
    # One comma may be a decimal mark, and so may that of 1,234.5 mark thousands.
    plain = options.decimal or options.separator or not all(map(is_number, lists))
    return BARE_STAMP if plain else None


def is_labelled(head: Sequence[str]) -> bool:
    lines = [line for line in head if _has_content(line)][-20:]
    parsed = [_pairs(line)[1] for line in lines]
    # Labels come again in a log, and not in the settings above a short table.
    counts = Counter(name for pairs in parsed for name in pairs)
    repeated = [any(counts[name] > 1 for name in pairs) for pairs in parsed]
    return 2 * sum(repeated[-5:]) > len(lines[-5:])


def _has_content(line: str) -> bool:
    return bool(line.strip(_FILLER)) and not re.match(COMMENT, line)


def _pairs(line: str) -> tuple[str, dict[str, str]]:
    """The time before the cells, and the cells by label: none, if the line holds anything else."""
    line = line.replace('"', "") if line.startswith('"') else line
    prefix = _PREFIX.match(line)
    end, pairs = prefix.end() if prefix else 0, {}
    while match := _PAIR.match(line, end) or _TAG.match(line, end):
        if match.re is _TAG:
            end = match.end()
            continue
        if match[1] in pairs:
            return "", {}  # two lines that ran together
        end, pairs[match[1]] = match.end(), (match[2] or "").strip('"')
    return prefix[1] if prefix else "", {} if line[end:].strip(_FILLER) else pairs


def labelled_table(lines: Lines, options: Options) -> Table:
    kinds, stamped = Counter[tuple[str, ...]](), 0
    for _, line in lines.each():
        stamp, pairs = _pairs(line)
        kinds[tuple(pairs)] += 1
        stamped += bool(stamp and pairs)
    counts = Counter[str]()
    for kind, count in kinds.items():
        counts.update(dict.fromkeys(kind, count))
    timed = 2 * stamped > kinds.total() - kinds[()]
    by_time = timed and bool(options.time or not options.wanted)
    # A rare label belongs to a message, unless its time can place it among the others.
    least = 0 if by_time else max(1, max(counts.values()) // 10)
    regular = {name for name, count in counts.items() if count > least}
    samples = [kind for kind in kinds if regular.intersection(kind)]
    labels = list(dict.fromkeys(n for kind in sorted(samples, key=len, reverse=True) for n in kind))
    spread = not any(regular <= set(kind) for kind in samples)
    if spread and not by_time:
        labels = list(dict.fromkeys(name for kind in samples for name in kind))
        warn(f"{lines.path}: each round of lines, {', '.join(labels)}, is taken as one sample.")
    names = ["logged" if "time" in labels else "time", *labels] if timed else list(labels)

    spoiled = re.compile(rf"(?i)\b({'|'.join(map(re.escape, regular))}) *[:=]")

    def rows() -> Iterator[tuple[int, list[str]]]:
        start, row, skipped, last = 0, dict[str, str](), list[int](), -1
        for number, line in lines.each():
            stamp, pairs = _pairs(line)
            if not regular.intersection(pairs):
                # Before the first sample, a line without its labels is a greeting.
                if _has_content(line) and (start or spoiled.search(line)):
                    skipped.append(number)
                continue
            place = labels.index(next(iter(pairs)))
            if not (start and spread and not by_time and place > last):
                if start:
                    yield start, [row.get(name, "") for name in names]
                start, row = number, {names[0]: stamp} if timed else {}
            # An empty value is a reading that is missing, unlike a label that is absent.
            row |= {name: "nan" if cell in MISSING else cell for name, cell in pairs.items()}
            last = max(map(labels.index, pairs))
        yield start, [row.get(name, "") for name in names]
        if skipped:
            warn(
                f"{lines.path}, line {skipped[0]}: skipped {len(skipped)} line(s) that are not "
                "label:value cells like the others. If they are spoiled samples, mend them."
            )

    layout = Layout(Row(0, names), (), [Row(1, ["0"] * len(names))])
    grid = Grid(str(lines.path), layout, lambda: batched(rows()), ",", options, lines.ends_open)
    return replace(grid.table(), sparse=by_time and spread)
