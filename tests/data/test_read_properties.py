import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from physid.data.read import read
from physid.errors import PhysidError

quick = settings(
    derandomize=True,
    max_examples=100,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
finite = st.floats(allow_nan=False, allow_infinity=False)


@quick
@given(
    samples=st.lists(st.tuples(finite, finite), min_size=2, max_size=6),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Prüfstand 3"], ["# a, b; c"]]),
    quote=st.sampled_from(["", '"']),
    columns=st.sampled_from([("t", "u", "y"), (0, 1, 2)]),
)
@pytest.mark.filterwarnings("ignore:.*may be cut short")
def test_any_numbers_come_back_exactly_from_any_dialect(
    saved, samples, dialect, encoding, ending, title, quote, columns
):
    separator, decimal = dialect
    rows = [["t", "u", "y"], *([k / 2, *sample] for k, sample in enumerate(samples))]
    lines = [
        separator.join(f"{quote}{cell}{quote}".replace(".", decimal) for cell in row)
        for row in rows
    ]
    path = saved(ending.join(title + lines).encode(encoding))
    record = read(path, time=columns[0], inputs=columns[1], outputs=columns[2])
    assert np.hstack([record.u, record.y]).tolist() == [list(sample) for sample in samples]
    assert record.dt == 0.5


@quick
@given(
    row=st.integers(0, 4),
    column=st.integers(0, 2),
    word=st.sampled_from(["ERR", "1.5V", "1.2.3", "#DIV/0!", "about 2"]),
    header=st.booleans(),
)
def test_a_word_in_any_cell_is_reported_at_its_line(saved, row, column, word, header):
    cells = [[str(k), "1.5", "2.5"] for k in range(5)]
    cells[row][column] = word
    path = saved("t,u,y\n" * header + "\n".join(map(",".join, cells)))
    with pytest.raises(PhysidError, match=f"line {row + 1 + header}, column"):
        read(path, time=0, inputs=1, outputs=2)


PIECES = [
    "t",
    "y",
    "1",
    "2.5",
    ",",
    ";",
    "\t",
    " ",
    "\n",
    "\n",
    '"',
    "#",
    "-",
    ":",
    "1:00",
    "é",
    "\0",
]


@quick
@given(
    start=st.sampled_from(["", "t,y\n", "t y\n0 1\n", "0;1\n"]),
    pieces=st.lists(st.sampled_from(PIECES), max_size=25),
    columns=st.sampled_from([{"time": "t", "outputs": "y"}, {"dt": 1, "outputs": 0}]),
)
@pytest.mark.filterwarnings("ignore::physid.errors.PhysidWarning")
def test_any_text_gives_a_record_or_an_error_that_names_the_file(saved, start, pieces, columns):
    try:
        outcome = read(saved(start + "".join(pieces)), **columns).name
    except PhysidError as error:
        outcome = str(error)
    assert "run.csv" in outcome
