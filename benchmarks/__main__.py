"""Run benchmarks, and print each figure beside its goal."""

import argparse
import platform
import sys

import numpy
import qutip
import scipy

from . import (
    choice,
    control,
    cores,
    correlations,
    error_study,
    estimation,
    few_photons,
    growth,
    linear,
    methods,
    outputs,
    records,
    release,
    rivals,
    sources,
    speed,
    stock_tests,
    sweep,
    tolerance,
    trains,
    trajectories,
)

STUDIES = {
    module.__name__.split(".")[-1]: module
    for module in (
        speed,
        sweep,
        choice,
        rivals,
        release,
        methods,
        cores,
        tolerance,
        sources,
        growth,
        trajectories,
        records,
        correlations,
        outputs,
        trains,
        few_photons,
        control,
        estimation,
        linear,
        error_study,
        stock_tests,
    )
}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    names = parser.parse_args().names or list(STUDIES)
    if unknown := set(names) - set(STUDIES):
        parser.error(f"unknown benchmark: {', '.join(sorted(unknown))}")
    sys.stdout.reconfigure(line_buffering=True)
    versions = [f"{module.__name__} {module.__version__}" for module in (qutip, numpy, scipy)]
    print(f"Python {platform.python_version()} on {platform.machine()},", ", ".join(versions))
    met = []
    for name in names:
        print(f"\n{name}: {STUDIES[name].__doc__.splitlines()[0]}")
        met += STUDIES[name].main()
    print(f"\n{sum(met)} of {len(met)} goals met")
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
