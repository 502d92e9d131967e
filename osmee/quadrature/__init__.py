"""Nodes and weights: the one form in which the solver meets what is unknown."""
