"""A model's plate diagram as text."""

from collections.abc import Callable
from typing import Any

from numpyro.infer.inspect import get_model_relations


def plate_diagram(model: Callable[..., Any], *args: Any, **kwargs: Any) -> str:
    """Return the diagram that ``numpyro.render_model`` draws, as a Mermaid flowchart.

    It needs no Graphviz. A latent site is rounded, an observed one square, and a deterministic
    one a hexagon. The arguments after ``model`` are its own.
    """
    relations = get_model_relations(model, args, kwargs)

    def node(site: str) -> str:
        if site in relations["observed"]:
            return f"{site}[{site}]"
        is_fixed = relations["sample_dist"][site] == "Deterministic"
        return site + ("{{%s}}" if is_fixed else "([%s])") % site

    groups: dict[str, list[str]] = {}
    for site in relations["sample_sample"]:
        plates = (name for name, sites in relations["plate_sample"].items() if site in sites)
        label = " × ".join(name.removesuffix("__CLONE") for name in plates)
        groups.setdefault(label, []).append(node(site))
    lines = ["flowchart LR", *groups.pop("", [])]
    for index, (label, nodes) in enumerate(groups.items()):
        lines += [f'subgraph plate{index} ["{label}"]', *(f"  {each}" for each in nodes), "end"]
    parents = relations["sample_sample"].items()
    lines += [f"{' & '.join(sources)} --> {site}" for site, sources in parents if sources]
    return "\n  ".join(lines)
