"""What a denoiser needs of memory, known from its size alone, so that a refusal comes at once."""

from bscc_models.validation import check_memory

# Measured peaks of short fits, in bytes for each node and for each further signal at it.
_ON_A_GRAPH, _ON_A_CHAIN, _A_SIGNAL = 5_000, 12_000, 1_000


def check_denoiser_size(n_nodes: int, is_chain: bool, n_signals: int = 1) -> None:
    """Refuse data that no length of run would fit in memory."""
    each = (_ON_A_CHAIN if is_chain else _ON_A_GRAPH) + _A_SIGNAL * (n_signals - 1)
    check_memory(
        each * n_nodes,
        f"Denoising {n_nodes:,} {'points' if is_chain else 'nodes'}",
        "Fit it in parts, average neighbours first, or use GraphFusedLasso, which keeps no draws.",
    )
