"""Constraints c(x) ≤ 0 for the default's two engines, read on the same probes as the loss.

The method is sequential quadratic programming. An engine minimizes the Lagrangian as if it were
the loss, and each of its moves is then projected onto the linearized constraints.

    kinds, state, linear_model   what a run knows of its constraints
    blocks, lagrangian           from measurements to slopes, and to values for the engine
    estimates, steering          from those to running means, a projected move and multipliers
    safe_side                    an answer just inside the noisy constraints
    visits, prediction           the constraints at points whose integers are whole
    rounding, repair             an answer whose integers meet them
"""
