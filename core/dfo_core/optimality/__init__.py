"""The tests of optimality. Only they make certificates, and only a certificate makes a run `converged`."""
