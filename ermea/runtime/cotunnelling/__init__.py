"""Terms of fourth order: their integrals, their action on σ, and the steady state under them."""
