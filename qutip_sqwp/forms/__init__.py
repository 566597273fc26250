"""The three forms of the equations, and the common interface that the solvers see.

A form turns a pulse into *legs*, each with a *ladder*. A *schedule* lines the legs of all pulses
up in time as *stages*, and a stage supplies the generator, the output operators and the weighted
trace. A new form is one file with a ladder and a ``Form`` subclass, listed in ``FORMS``.
"""

from .cascade import Cascade
from .form import Form
from .hierarchy import FockHierarchy, SqueezedHierarchy

FORMS: dict[str, type[Form]] = {
    form.name: form for form in (SqueezedHierarchy, FockHierarchy, Cascade)
}
