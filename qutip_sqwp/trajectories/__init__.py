"""Conditional evolution: simulated detectors, and filters for recorded data.

A *grid* cuts a schedule into steps. A *walk* takes a *batch* of conditional states along it, and
a *detector* makes each step. A new detector is one file with a ``Detector`` subclass.
"""
