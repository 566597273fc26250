"""Adaptive steps of the master equation through one segment of time.

A :class:`.request.Request` says what is wanted, :mod:`.select` chooses an
:class:`.integrator.Integrator`, and a :class:`.controller.StepController` carries the size of the
steps from one integrator to the next.
"""
