"""Conditional evolution: simulated detectors, and filters for recorded data.

A *walk* takes a *batch* of conditional states along a *grid*, and a *detector* makes each step. A
new detector is one file with a ``Detector`` subclass.
"""
