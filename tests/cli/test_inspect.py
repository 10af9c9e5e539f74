import re

import pandas as pd
import pytest

from physid.cli.inspect import main
from physid.errors import PhysidError
from tests.data import writers


@pytest.fixture
def shown(tmp_path, capsys):
    """What is printed for a file or a text, with single spaces."""

    def inspect(file, *flags):
        if isinstance(file, str):
            (tmp_path / "run.csv").write_text(file, "utf-8")
            file = tmp_path / "run.csv"
        main([str(file), *flags])
        return re.sub(" +", " ", capsys.readouterr().out)

    return inspect


def test_it_shows_columns_units_sampling_and_gaps(shown):
    text = shown("Rig 3\nT;time;Power\n°C;ms;W\n20,5;0;on\n;100;off\n21;200;on\n22;700;on\n")
    assert "0 T °C 4 1 20.5 to 22\n" in text
    assert "2 Power W 4 0 0 to 1\n" in text
    assert "time='time': 4 samples over 0.7 s, uneven steps of 0.1 to 0.5 s, usually 0.1 s" in text
    assert "1 gap(s) in time. The longest, 0.5 s, starts 0.2 s in." in text


def test_it_joins_a_date_and_a_time_of_day(shown):
    text = shown("a,b,y\n2024-01-31,23:59:59,1\n2024-02-01,00:00:01,2\n")
    assert "time=['a', 'b']: 2 samples over 2 s, evenly every 2 s.\nNo gaps" in text


def test_doubts_are_shown_with_the_columns_and_flags_settle_them(shown):
    content = "when,y\n739315,1\n739315.000694444,ERR\n"
    assert "No time column was found" in shown(content)
    assert re.search("line 3.*'ERR'(.|\n)*MATLAB's count of days", shown(content, "--time", "when"))
    text = shown(content, "--time", "0", "--read", "time_unit=d", "--read", "missing=ERR")
    assert "1 y 2 1 1\n" in text
    assert "evenly every 60 s" in text


def test_it_lists_the_signals_of_a_long_file(shown):
    text = shown("t,tag,value,unit\n0,u,1,W\n0,y,5,K\n1,y,6,K\n2,u,2,W\n2,y,7,K\n")
    assert "\nu W 2 0 2 1 to 2\ny K 3 0 1 5 to 7\n" in text


def test_it_gives_each_channel_its_step(shown, tmp_path):
    channels = {"u": ([1, 2], {"wf_increment": 0.5}), "y": ([1, 2, 4], {"wf_increment": 0.25})}
    text = shown(writers.tdms(tmp_path / "a.tdms", channels))
    assert "1 log/u 2 0 0.5 1 to 2\n2 log/y 3 0 0.25 1 to 4\n" in text


def test_it_shows_every_sheet(shown, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name in ("up", "down"):
            pd.DataFrame({name: [1, 2]}).to_excel(book, sheet_name=name, index=False)
    assert re.search(r"(?s)sheet 'up'.*0 up 2.*sheet 'down'.*0 down 2", shown(tmp_path / "a.xlsx"))


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("t,y\n0,1\n1,2\n", ["--read", "seperator=;"], "Did you mean 'separator'"),
        ("t,y\n0,1\n1,2\n", ["--read", "rows"], "OPTION=VALUE"),
        ("t,y\n0,1\n1,2,3,4\n2,3\n", [], "line 3.*The columns are: t, y"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(shown, content, flags, message):
    with pytest.raises(PhysidError, match=message):
        shown(content, *flags)
