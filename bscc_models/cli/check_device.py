"""``bscc check-device``."""

from typing import Annotated

import typer
from typer import Option

from bscc_models.cli.messages import show
from bscc_models.cli.options import DEVICE_HELP

_COLUMNS = "| {:<20} | {:<16} | {:<6} | {:>9} | {:>10} | {:>8} |"


def check_device(
    device: Annotated[str | None, Option(metavar="NAME", help=DEVICE_HELP)] = None,
    chain_method: Annotated[
        str, Option(metavar="NAME", help="threads, vectorized or sharded; by default the device's.")
    ] = "auto",
    kernel: Annotated[
        list[str] | None, Option(metavar="NAME", help="Try only this one; may be repeated.")
    ] = None,
) -> None:
    """Test and time every kernel on a device, in a few minutes.

    The table can be pasted into a bug report. The exit status is 0 if every kernel passes.

    \b
    Example:
      bscc check-device --device gpu
    """
    from samplers.limits import spare_the_gpu

    spare_the_gpu(None)

    from bscc_models.hardware import execution
    from bscc_models.store.results import versions
    from bscc_models.studies.device_check import check_kernels, trials
    from bscc_models.validation import check_choice

    for name in kernel or ():
        check_choice("--kernel", name, trials())
    with execution(device, chain_method=chain_method) as settings:
        found = settings.devices()
        show(", ".join(f"{name} {version}" for name, version in versions().items()))
        show(f"{len(found)} × {found[0].device_kind}; {settings.workers()} CPU threads\n")
        show(_COLUMNS.format("kernel", "runs on", "oracle", "error, SE", "ms a sweep", "CPU's ms"))
        show("|---" * 6 + "|")
        outcomes = []
        for row in check_kernels(kernel or None):
            figures = f"{row.error:.1f}", f"{row.milliseconds:.3f}", f"{row.cpu_milliseconds:.3f}"
            show(
                _COLUMNS.format(row.kernel, row.runs_on, "pass" if row.passed else "FAIL", *figures)
            )
            outcomes.append(row)
    show("\nThe problems are tiny, so the times show a sweep's overhead and not a device's power.")
    if found[0].platform == "cpu":
        show("This was a CPU. It says nothing of a GPU.")
    for row in (row for row in outcomes if row.fault):
        show(f"{row.kernel}: {row.fault}")
    raise typer.Exit(not all(row.passed for row in outcomes))
