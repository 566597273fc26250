"""The public views of the model: QuTiP objects that the stock solvers run."""

from .cascade import Cascade
from .form import Form
from .hierarchy import FockHierarchy, SqueezedHierarchy

VIEWS: dict[str, type[Form]] = {
    form.name: form for form in (SqueezedHierarchy, FockHierarchy, Cascade)
}

__all__ = ["VIEWS", "Cascade", "FockHierarchy", "Form", "SqueezedHierarchy"]
