"""Renders results as one self-contained HTML page."""

import base64
import io

from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure as Canvas

from reactorkit._version import __version__
from reactorkit.reports.report import Figure, Report, Table

_DPI = 110


def png_of(figure: Figure) -> bytes:
    canvas, image = Canvas(layout="constrained"), io.BytesIO()
    figure.draw(canvas)
    canvas.set_dpi(_DPI)
    canvas.get_layout_engine().execute(canvas)  # type: ignore[union-attr]
    canvas.set_layout_engine(None)  # or saving would draw everything twice
    canvas.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
    return image.getvalue()


def render(report: Report) -> str:
    environment = Environment(loader=PackageLoader("reactorkit.reports", "."), autoescape=True, trim_blocks=True)
    environment.tests["table"] = lambda item: isinstance(item, Table)
    environment.filters["png"] = lambda figure: base64.b64encode(png_of(figure)).decode()
    return environment.get_template("report.html.jinja").render(report=report, version=__version__)
