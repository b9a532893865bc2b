"""Checks that the tests of every model family share."""

from contextlib import contextmanager

import jax
import numpy as np
from jax import monitoring
from numpyro.infer import MCMC
from scipy import stats

from samplers.runner.chunk import Program, Schedule, advance_batch, advance_chain

FALSE_ALARM = 1e-4  # the chance that one call of assert_agree fails a correct sampler


def mean_and_error(draws, batches=40):
    """The mean over (chain, draw) and its Monte Carlo error, from batch means."""
    draws = np.asarray(draws, dtype=float)
    flat = draws.reshape(-1, *draws.shape[2:])
    means = np.array([part.mean(axis=0) for part in np.array_split(flat, batches)])
    return flat.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(batches)


def assert_agree(draws, expected, expected_error=0.0, batches=40):
    """The means of (chain, draw, ...) draws equal `expected` within Monte Carlo error."""
    mean, error = mean_and_error(draws, batches)
    scores = np.abs(mean - expected) / np.maximum(np.hypot(error, expected_error), 1e-12)
    limit = stats.t.isf(FALSE_ALARM / (2 * scores.size), batches - 1)
    assert scores.max() < limit, f"off by {scores.max():.1f} standard errors (limit {limit:.1f})"


@contextmanager
def counting_compilations():
    """Yield a list that gains an entry for each program that JAX lowers inside the block."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name", event))

    monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        monitoring.unregister_event_duration_listener(listen)


def run_under_numpyro(kernel, problem, chain_method, num_warmup=10, num_samples=20):
    """Run two chains with NumPyro's own MCMC; return it and its conversion to ArviZ."""
    import arviz

    mcmc = MCMC(
        kernel,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=2,
        chain_method=chain_method,
        progress_bar=False,
    )
    with jax.enable_x64(True):
        mcmc.run(jax.random.key(0), problem)
        return mcmc, arviz.from_numpyro(mcmc)


def assert_lowers_for_cuda(kernel, problem):
    """A chunk of the kernel, single and batched, lowers for CUDA with no host callback."""
    with jax.enable_x64(True):
        key = np.zeros(2, np.uint32)
        problem = jax.tree.map(np.asarray, problem)
        single = (key, jax.eval_shape(kernel.start, key, problem), problem)
        batch = jax.tree.map(lambda a: jax.ShapeDtypeStruct((2, *a.shape), a.dtype), single)
        for advance, arguments in ((advance_chain, single), (advance_batch, batch)):
            leaves, tree = jax.tree.flatten(arguments)

            def chunk(*leaves, advance=advance, tree=tree):
                schedule = Schedule(0, 2, 1, False)
                return jax.tree.leaves(advance(Program(kernel), *tree.unflatten(leaves), schedule))

            text = jax.export.export(jax.jit(chunk), platforms=["cuda"])(*leaves).mlir_module()
            assert "callback" not in text
            assert "lapack" not in text
