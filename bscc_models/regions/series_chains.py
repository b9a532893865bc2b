"""Running the series kernel: scouts find the main mode, and the chains start from it."""

from typing import Any

import numpy as np
from scipy.special import entr

from bscc_models._wording import counted
from bscc_models.regions.route import Settings
from bscc_models.validation import check_memory
from samplers.runner import Chains, run_chains
from samplers.series import Problem, SeriesKernel

_SCOUTS = 2  # from each kind of start
_SCOUT_DRAWS = 25
_MARGIN = 6.0  # a scout whose mode is this much less probable, in logs, is not followed
_NODE_SWEEPS = 1.5e6  # a chain's default work, within the bounds below
_FEWEST_SWEEPS, _MOST_SWEEPS = 200, 2000
_KEPT_DRAWS = 250


def run_series(problem: Problem, settings: Settings) -> Chains:
    """Run the chains. Half of the warm-up goes to scouts."""
    n_signals, n_nodes = len(problem.signals.y), int(problem.n_nodes)
    sweeps = int(np.clip(_NODE_SWEEPS / (n_nodes * n_signals), _FEWEST_SWEEPS, _MOST_SWEEPS))
    thinning = max(sweeps // _KEPT_DRAWS, 2)
    run = settings.chains(num_warmup=max(sweeps // 3, 200), num_samples=sweeps, thinning=thinning)
    n_draws = run["num_chains"] * (run["num_samples"] // run["thinning"])
    check_memory(
        n_draws * n_signals * 24 * problem.size,
        f"Keeping {counted(n_draws, 'draw')} of {counted(n_nodes, 'node')}",
        "Raise thinning, or lower num_samples.",
    )
    scouting = run["num_warmup"] // 2
    found = _scout(problem, scouting, run)
    starts = [found[chain % len(found)] for chain in range(run["num_chains"])]
    run["num_warmup"] -= scouting
    return run_chains(SeriesKernel(), problem, starts=starts, **run)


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
    for index, guess in enumerate([problem.guess, np.zeros_like(problem.guess)]):
        seed = int(np.random.SeedSequence([run["seed"], index]).generate_state(1)[0])
        scouts = run_chains(
            SeriesKernel(), problem._replace(guess=guess), **(run | lengths | {"seed": seed})
        )
        cut = np.diff(scouts.draws["labels"]).mean(axis=1)
        masses += list(scouts.stats["log_mass"].mean(axis=1) + (entr(cut) + entr(1 - cut)).sum(1))
        positions += scouts.positions
    return [positions[i] for i in np.argsort(masses)[::-1] if masses[i] >= max(masses) - _MARGIN]
