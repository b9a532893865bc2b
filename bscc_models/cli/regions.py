"""What ``bscc regress`` and ``bscc denoise`` share: the prior's options and the output tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    import pandas as pd

    from bscc_models.cli.job import Job


@dataclass(frozen=True)
class Regions:
    """The settings of T-LoHo."""

    tau0: Annotated[
        float, Option(metavar="X", help="Smaller shrinks regions harder to the baseline.")
    ] = 1.0
    c: Annotated[
        str,
        Option(
            "--c", metavar="X", help="From 0 to below 1: larger gives fewer regions. Or loo, waic."
        ),
    ] = "0.5"
    prior: Annotated[
        str, Option(metavar="NAME", help="horseshoe, laplace, neg or dirichlet_laplace.")
    ] = "horseshoe"
    algorithm: Annotated[
        str, Option(metavar="NAME", help="informed, or paper (as printed; mixes slowly).")
    ] = "informed"
    edge_weights: Annotated[bool, Option(help="Let boundaries prefer light edges.")] = True
    max_clusters: Annotated[
        int | None, Option(min=1, metavar="K", help="A limit on regions; by default none.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        """Return the estimator's keyword arguments."""
        return {**vars(self), "c": number_or_word(self.c), "prior": self.prior.replace("-", "_")}


def number_or_word(text: str) -> float | str:
    """Read an option that takes either; the estimator judges the result."""
    try:
        return float(text)
    except ValueError:
        return text.lower()


def finish(
    job: "Job",
    model: Any,
    name: str,
    table: "pd.DataFrame",
    results: dict[str, Any],
    channels: Sequence[str] = (),
) -> None:
    """Write the output. ``table`` has a row a node, starting with its id; signs are added to it."""
    import numpy as np
    import pandas as pd

    from bscc_models.cli.job import labels_table
    from bscc_models.regions.plots import signs_of
    from bscc_models.store.results import by_channel

    ids = table.iloc[:, 0].to_numpy()
    source, target = ids[model.graph_.edges.T]
    boundaries = {"source": source, "target": target, "probability": model.boundary_probabilities_}
    signs = dict(
        zip(("probability_positive", "probability_negative"), signs_of(model), strict=True)
    )
    if len(getattr(model, "covariate_names_", [])):
        signs["probability_positive_covariates_at_means"] = model.positive_probability_
        signs["probability_negative_covariates_at_means"] = model.negative_probability_
    table = table.assign(**by_channel(signs, channels), label=model.labels_)
    if hasattr(model, "outliers_"):
        table["probability_outlier"] = model.outliers_
    scalars = model.idata_["posterior"].to_dataset()
    medians = {
        n: scalars[n].median(("chain", "draw")).to_numpy().tolist()
        for n in ("sigma2", "tau")
        if n in scalars
    }
    job.finish(
        model,
        {
            "labels.csv": labels_table(ids, model.labels_, model.label_probabilities_),
            name: table,
            "boundaries.csv": pd.DataFrame(boundaries),
        },
        {
            "n_clusters": model.n_clusters_,
            "cluster_sizes": np.bincount(model.labels_),
            "c": model.c_,
            **medians,
            **results,
        },
    )
