"""The picture of a single fit, drawn by its worker for the batch's report."""

import base64
from functools import partial
from typing import Any

from bscc_models.clustering.report.plots import plot_cluster_path
from bscc_models.report import page


def fit_picture(model: Any, path: Any = None) -> bytes:
    """Return a PNG of a clustering's path, or else the first picture of the fit's own report."""
    if path is None:
        draw: Any = next(each.draw for each in page.describe(model).sections if each.draw)
    else:
        draw = partial(plot_cluster_path, model, path=path)
    url = page.picture(lambda figure: draw(figure.subplots()), (5.5, 3.8))["url"]
    return base64.b64decode(url.partition(",")[2])
