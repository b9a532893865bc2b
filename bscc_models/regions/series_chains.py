"""Running the series kernel: scouts find the main mode, and the chains start from it."""

from typing import Any

import numpy as np
from scipy.special import entr

from bscc_models.regions.route import Settings
from bscc_models.regions.sampling import check_room, continued, stage_seed
from samplers.runner import Chains, run_chains
from samplers.series import Problem, SeriesKernel

_SCOUTS = 2  # from each kind of start
_SCOUT_DRAWS = 25
_MARGIN = 6.0  # a scout whose mode is this much less probable, in logs, is not followed
_NODE_SWEEPS = 1.5e6  # a chain's default work, within the bounds below
_FEWEST_SWEEPS, _MOST_SWEEPS = 200, 1250
_KEPT_DRAWS = 250
_LONGER, _MOST_FOR_LONGER = 8, 5000  # times as many sweeps, for up to this many values


def run_series(problem: Problem, settings: Settings) -> tuple[Chains, dict[str, Any] | None]:
    """Return the chains, and the settings to go on with. Half of the warm-up goes to scouts."""
    n_values = len(problem.signals.y) * int(problem.n_nodes)
    sweeps = int(np.clip(_NODE_SWEEPS / n_values, _FEWEST_SWEEPS, _MOST_SWEEPS))
    lengths = {
        "num_warmup": max(sweeps // 3, _FEWEST_SWEEPS),
        "num_samples": sweeps,
        "thinning": max(sweeps // _KEPT_DRAWS, 2),
    }
    run = settings.chains(**lengths)
    check_room(run, int(problem.n_nodes), 24 * problem.signals.y.size)
    scouting = run["num_warmup"] // 2
    found = _scout(problem, scouting, run)
    starts = [found[chain % len(found)] for chain in range(run["num_chains"])]
    run["num_warmup"] -= scouting
    chains = run_chains(SeriesKernel(), problem, starts=starts, **run)
    is_short = n_values <= _MOST_FOR_LONGER
    return chains, continued(chains, lengths, _LONGER, settings) if is_short else None


def _scout(problem: Problem, sweeps: int, run: dict[str, Any]) -> list[Any]:
    """Return the last positions of those scouts that did about as well as the best, best first.

    Many regions in plain noise, and few in noise with a long memory, can explain the same data
    with no path between them that a chain would take. Scouts start from both.
    """
    thinning = max(sweeps // (3 * _SCOUT_DRAWS), 1)
    lengths = {
        "num_chains": _SCOUTS,
        "num_warmup": max(sweeps - thinning * _SCOUT_DRAWS, 0),
        "num_samples": thinning * _SCOUT_DRAWS,
        "thinning": thinning,
    }
    positions, masses = [], []
    unguided = problem._replace(guess=problem.guess & False)
    for index, start in enumerate([problem, unguided]):
        settings: dict[str, Any] = run | lengths | {"seed": stage_seed(run, index)}
        scouts = run_chains(SeriesKernel(), start, **settings)
        cut = np.diff(scouts.draws["labels"]).mean(axis=1)
        masses += list(scouts.stats["log_mass"].mean(axis=1) + (entr(cut) + entr(1 - cut)).sum(1))
        positions += scouts.positions
    return [positions[i] for i in np.argsort(masses)[::-1] if masses[i] >= max(masses) - _MARGIN]
