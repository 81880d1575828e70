"""Every speed and memory table, on whatever device JAX finds: `python -m benchmarks`."""

import argparse
import os
import platform
from pathlib import Path

import jax
from matplotlib.figure import Figure

from . import (
    against_diffrax,
    against_jitcdde,
    against_voles,
    awkward,
    events,
    first_calls,
    fitting,
    fractional,
    intervals,
    jobs,
    large,
    many,
    marching,
    memory,
    sweeps,
    tables,
    throughput,
)


def _peers(path):
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    axes = figure.subplots(1, 4, sharey=True)
    against_voles.report(axes[:3])
    against_diffrax.report(axes[3])
    axes[0].set_ylabel("error relative to max |y|")
    for ax in axes:
        ax.legend(fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nError against time is drawn in {path}")


def main():
    parts = {
        "ratios": throughput.ratios,
        "peers": lambda: _peers(arguments.figure),
        "latency": throughput.latency,
        "first": first_calls.report,
        "first-marching": first_calls.report_marching,
        "first-fits": first_calls.report_fits,
        "growth": throughput.growth,
        "marching": marching.report,
        "sweeps": sweeps.report,
        "fractional": lambda: fractional.against_peers(
            arguments.figure.with_name("fractional.png")
        ),
        "large": large.report,
        "network": large.beside_jitcdde,
        "tolerance": large.by_tolerance,
        "tables": tables.report,
        "delays": against_jitcdde.report,
        "events": events.report,
        "awkward": awkward.report,
        "fitting": fitting.report,
        "jobs": jobs.report,
        "many": many.report,
        "intervals": intervals.report,
        "memory": memory.report,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--figure", type=Path, default=Path("build/error-against-time.png"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0]
    print(f"JAX {jax.__version__}, float64, {jax.device_count()} × {device.device_kind}", end=", ")
    print(f"{os.cpu_count()} {platform.machine()} cores")
    for name in arguments.only:
        parts[name]()


if __name__ == "__main__":
    main()
