"""The columns of the model matrix, each term with its inputs, penalties and null space."""
