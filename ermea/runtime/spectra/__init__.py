"""Fock spaces, and the eigenstates of H: all of them, or the low ones by iteration."""
