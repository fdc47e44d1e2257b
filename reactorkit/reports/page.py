"""Renders results as one self-contained HTML page."""

import base64
import io

from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from reactorkit import __version__
from reactorkit.reports.report import Listing, Picture, Results


def png_of(picture: Picture) -> bytes:
    figure, image = Figure(layout="constrained"), io.BytesIO()
    picture.draw(figure)
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    return image.getvalue()


def render(results: Results) -> str:
    environment = Environment(loader=PackageLoader("reactorkit.reports", "."), autoescape=True, trim_blocks=True)
    environment.tests["listing"] = lambda item: isinstance(item, Listing)
    environment.filters["png"] = lambda picture: base64.b64encode(png_of(picture)).decode()
    return environment.get_template("report.html.jinja").render(results=results, version=__version__)
