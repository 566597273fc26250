"""Set-up for the tests and for the examples in docstrings."""

import os

# The matrices are small and the tests run in several processes, so BLAS threads only collide.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np  # noqa: E402
import pytest  # noqa: E402
import qutip  # noqa: E402

import qutip_sqwp as sqwp  # noqa: E402


def pytest_configure(config):
    # In pyproject.toml these would import NumPy before the thread count is set.
    for name in ("qutip_sqwp.TruncationWarning", "qutip_sqwp.LostLightWarning", "RuntimeWarning"):
        config.addinivalue_line("filterwarnings", f"error::{name}")


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(np=np, qutip=qutip, sqwp=sqwp)
