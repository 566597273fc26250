"""A pytest plugin that puts our solvers, without light, in the place of QuTiP's."""

import json
import os

import pytest
import qutip

import qutip_sqwp as sqwp

# The place and the name of the operators that a detector watches, which become L.
WATCHED = {"mcsolve": (3, "c_ops"), "smesolve": (4, "sc_ops")}
NAMES = ("mesolve", "correlation_2op_2t", "correlation_3op_2t", *WATCHED)


def in_vacuum(name, note):
    def call(*arguments, **keywords):
        note(("reached", name))
        arguments, L = list(arguments), None
        if name in WATCHED:
            place, key = WATCHED[name]
            L = arguments.pop(place) if len(arguments) > place else keywords.pop(key, None)
        is_empty = L is None or (isinstance(L, list | tuple) and not L)
        return getattr(sqwp, name)(*arguments, L=0 if is_empty else L, pulse=None, **keywords)

    return call


@pytest.fixture(autouse=True)
def replace_solvers(request, monkeypatch):
    for name in NAMES:
        stock, ours = getattr(qutip, name), in_vacuum(name, request.node.user_properties.append)
        for namespace in (request.module, qutip):
            if getattr(namespace, name, None) is stock:
                monkeypatch.setattr(namespace, name, ours)


def pytest_runtest_logreport(report):
    is_verdict = report.when == "call" and any(
        key == "reached" for key, _ in report.user_properties
    )
    if is_verdict and "PYTEST_XDIST_WORKER" not in os.environ:
        with open(os.environ["SQWP_VERDICTS"], "a", encoding="utf-8") as file:
            print(json.dumps([report.nodeid.split("::")[-1], report.passed]), file=file)
