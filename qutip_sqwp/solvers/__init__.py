"""The deterministic solvers, and the error control that all solvers share."""
