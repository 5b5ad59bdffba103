"""The numerical half of ermea: everything that a generated module needs, without sympy."""
