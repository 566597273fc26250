"""The examples of the manual print what they say, and its reference is complete."""

import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import qutip_sqwp as sqwp

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
PAGES["notebooks"] = ROOT / "notebooks" / "README.md"
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
MODULES = [sqwp, sqwp.packets, sqwp.states, sqwp.output, sqwp.markov, sqwp.diagnostics, sqwp.plot]
MODULES += [sqwp.network, sqwp.sources, sqwp.linear]
# Users receive these classes and do not call them. The second kind still needs an example.
RESULTS = {"Result", "Truncation", "Estimate", "OutputModes", "Sweep", "SweepRow"}
RESULTS |= {"BroadbandFit", "AmplifierFit", "Comparison", "Gradient", "Optimum", "Fit"}
NOT_CONSTRUCTED = {"Packet", "FieldState", "TwoModeSqueezed", "FieldObservable", "Form"}


def public_callables():
    for module in MODULES:
        for name in module.__all__:
            if callable(member := getattr(module, name)):
                yield f"{module.__name__}.{name}", member
    if hasattr(sqwp, "PulseSolver"):
        for name, method in inspect.getmembers(sqwp.PulseSolver, inspect.isroutine):
            if not name.startswith("_"):
                yield f"qutip_sqwp.PulseSolver.{name}", method


PUBLIC = dict(public_callables())


def sections(docstring):
    """The text under each heading of a NumPy-style docstring."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(docstring), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def is_called_by_users(member):
    if inspect.isclass(member) and issubclass(member, BaseException):
        return False
    return member.__name__ not in RESULTS | NOT_CONSTRUCTED


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if EXAMPLE.search(text)])
def test_examples_print_what_the_page_shows(page, capsys):
    names = {}
    for code, shown in EXAMPLE.findall(TEXTS[page]):
        exec(compile(code, page, "exec"), names)
        assert capsys.readouterr().out == shown
    plt.close("all")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r'(?:\]\(|src=")(?!http)([\w./-]*)#?([\w-]*)[)"]', TEXTS[page]
    ):
        path = PAGES[page].parent / (target or page)
        assert path.exists(), target
        if anchor and path.suffix == ".md":
            headings = re.findall(r"^#+ (.*)", TEXTS[path.name], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_the_reference_lists_every_name_and_argument(module):
    reference = TEXTS["api.md"].replace("…)", "L, pulse, S, form, n_max, tol, args, options)")
    for name in module.__all__:
        member = getattr(module, name)
        assert re.search(rf"`(sqwp\.)?{name}[`(]", reference), name
        if inspect.isfunction(member):
            listed = [
                set(re.findall(r"(?:^|, )\*?([A-Za-z]\w*)", arguments))
                for arguments in re.findall(rf"`{name}\(([^`]*)\)`", reference)
            ]
            assert set(inspect.signature(member).parameters) in listed, name


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_parameters_returns_and_an_example(name):
    member = PUBLIC[name]
    # A dataclass or a named tuple without a docstring is given its signature as one.
    assert member.__doc__ and not member.__doc__.startswith(f"{member.__name__}(")
    found = sections(member.__doc__)
    if member.__name__ in NOT_CONSTRUCTED:
        assert ">>> " in member.__doc__
    if is_called_by_users(member):
        assert ">>> " in found.get("Examples", "")
        entries = re.findall(r"^[^\s:][^:\n]*", found.get("Parameters", ""), re.MULTILINE)
        described = set(re.findall(r"\w+", " ".join(entries)))
        assert described == set(inspect.signature(member).parameters) - {"self"}
        assert inspect.isclass(member) or found.get("Returns", "").strip()


@pytest.mark.parametrize("name", [name for name in PUBLIC if is_called_by_users(PUBLIC[name])])
def test_a_signature_spells_out_its_arguments(name):
    member = PUBLIC[name]
    function = member.__init__ if inspect.isclass(member) else member
    assert not hasattr(member, "__signature__") and not hasattr(function, "__signature__")
    parameters = inspect.signature(function).parameters.values()
    assert all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters)
