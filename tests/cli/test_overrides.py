"""Values as people type them, and config files as editors save them."""

import json
from pathlib import Path

import pytest
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser

import physid.cli.launch  # noqa: F401 (it sets Hydra's parser up)
from physid.cli.overrides import for_hydra


def parsed(value, sweeping=False):
    return OverridesParser.create().parse_override(for_hydra(f"data.train={value}", sweeping))


@pytest.mark.parametrize(
    "text",
    [
        *",;#=( \t\"'",
        *("Messung_Öl.csv", "温度.csv", "run (1).csv", "t(s)", "range (m)", "Time [s]", "T (a, b)"),
        *("[2024] run.csv", "{a}.csv", "a=b #2 100%.csv", "~/R&D!.csv", "Bob's.csv", '5" pipe'),
        *(
            "Time, s",
            "%H:%M:%S,%f",
            r"C:\Users\Jörg\(old)\a.csv",
            "C:\\my (1)\\",
            r"\\host\share\a",
        ),
    ],
)
def test_plain_text_arrives_as_it_was_typed(text):
    assert parsed(text).value() == text


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("[T (°C), p [bar],'a,b',3,null]", ["T (°C)", "p [bar]", "a,b", 3, None]),
        (r"[Bob's.csv,Al's.csv,\\host\share\a]", ["Bob's.csv", "Al's.csv", r"\\host\share\a"]),
        (r"{T (°C):2,Öl:{f:C:\a (1).py:g}}", {"T (°C)": 2, "Öl": {"f": r"C:\a (1).py:g"}}),
        ("out (1)/${now:%H}", "out (1)/${now:%H}"),
    ],
)
def test_plain_text_may_stand_within_hydras_forms(text, value):
    assert parsed(text).value() == value


@pytest.mark.parametrize("form", ["{},{}", "choice({}, {})"])
def test_a_sweep_goes_over_plain_text(form):
    names = ["run (1).csv", "Öl;2.csv"]
    jobs = parsed(form.format(*names), sweeping=True).sweep_string_iterator()
    parser = OverridesParser.create()
    assert [parser.parse_override(f"key={job}").value() for job in jobs] == names


@pytest.mark.parametrize(
    "text",
    [
        *(
            "",
            "1e-3",
            "null",
            "[1,[2, 3]]",
            "{a:{b:1},c:[]}",
            "${seed}",
            "${oc.env:A,b}/c",
            "'a, b'",
        ),
        *(
            '"t (s)"',
            r"a\,b",
            r"C:\\a\\b",
            "0,1",
            "a, b",
            "[1],[2]",
            "range(1,9,step=2)",
            "glob(*)",
        ),
        "tag(log, interval(1e-6, 1e-2))",
    ],
)
def test_what_hydra_understands_is_left_alone(text):
    assert for_hydra(f"+data.train={text}", sweeping=True) == f"+data.train={text}"


def test_a_run_takes_plain_values_and_its_own_config_repeats_it(physid_command):
    Path("Öl (1).py").write_text(
        "import physid\n"
        "class Oil(physid.Physics):\n"
        "    states, τ = ('x',), physid.Param(1.0)\n"
        "    def dynamics(self, x, u): return -x / self.τ\n",
        "utf-8",
    )
    rows = "".join(f"{t};{2 ** (-t / 4):.8f}\n".replace(".", ",") for t in range(12))
    Path("Öl,1.csv").write_text("t (s);T [°C]\n" + rows, "utf-8")
    settings = ["physics=Öl (1).py", "data.train=Öl,1.csv", "data.time=t (s)", "+parameters.τ=3"]
    settings += ["data.outputs=[T [°C]]", "data.decimal=,", "data.separator=;", "trainer.folds=0"]
    status, output = physid_command(["train", *settings, "hydra.run.dir=run (1)"])
    assert status == 0, output
    found = json.loads(Path("run (1)/metrics.json").read_text())["parameters"]["τ"]["value"]
    assert found == pytest.approx(4 / 0.693147, rel=1e-4)
    status, output = physid_command(["train", "-cd", "run (1)", "-cn", "config", "hydra.run.dir=b"])
    assert status == 0, output
    assert Path("b/model.json").read_text("utf-8") == Path("run (1)/model.json").read_text("utf-8")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_config_may_be_in_any_form_of_unicode(encoding, physid_command):
    Path("experiment").mkdir()
    text = "# @package _global_\r\ndata:\r\n  train: Öl.csv\r\n"
    Path("experiment/own.yaml").write_bytes(text.encode(encoding))
    status, output = physid_command("train -cd . experiment=own --cfg job")
    assert (status, yaml.safe_load(output)["data"]["train"]) == (0, "Öl.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"data:\n\ttrain: a.csv", "own.yaml, line 2: YAML allows no tab"),
        ("seed: 1\nphysics: Öl.py".encode("cp1252"), "own.yaml, line 2: it is not UTF-8"),
        (b'physics: "C:\\data\\oven.py"', "single quotes"),
        (b"seed: 1\nseed: 2", "line 2: found duplicate key"),
        (b"x0: [1, 2\n", "own.yaml, line 2"),
        (b"seed: \x01", "own.yaml"),
        (b"seed: ${", "own.yaml"),
        (b"seed=1", "key: value"),
        (b"- seed", "own"),
        (b"defaults: train", "defaults"),
        (b"system: cts", "override system: cts"),
        (b"defaults: [train, _self_]\ndata: {tran: a.csv}", "Did you mean 'train'"),
        (b"physics: oven.py", "data.train"),
    ],
)
def test_a_fault_in_a_config_gets_one_line(content, message, physid_command):
    Path("own.yaml").write_bytes(content)
    status, output = physid_command("train --config-dir . --config-name own")
    assert (status, message in output, output.count("\n")) == (2, True, 1), output
