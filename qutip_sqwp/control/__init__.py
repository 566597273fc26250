"""Gradients by the adjoint equation, and the design of controls and packets with them."""
