"""The report as one HTML page that needs no other file, no script and no network."""

from collections.abc import Mapping
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, StrictUndefined

from physid.report.figures import data_uri
from physid.report.summary import headline, parameter_table, score_table, title

if TYPE_CHECKING:
    from physid.report.result import FitResult


def page(result: "FitResult", metrics: Mapping[str, Any], images: Mapping[str, bytes]) -> str:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = environment.from_string((files("physid.report") / "page.html").read_text("utf-8"))
    return template.render(
        metrics=metrics,
        headline=headline(metrics),
        parameters=parameter_table(result),
        scores=score_table(result, metrics),
        equations=result.model.equations(),
        images={name: data_uri(png) for name, png in images.items()},
        title=title,
    )
