"""The scoreboard: purity, depth, redshifts, fluxes and CPU time on a fixed set of mock situations."""
