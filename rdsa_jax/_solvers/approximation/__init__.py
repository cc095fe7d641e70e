"""Stochastic approximation at first and second order: RDSA, SPSA and their relatives.

algorithm        the recursion x ← x − a·g, or x ← x − a·Υ(H̄)⁻¹g. Start here.
natural          the same, with a quantum state's metric in place of the Hessian
warm_start       one algorithm after another

stencil          which measurements a step takes
probes           the points at which it takes them
placement        how those points keep to bounds, periods and integers
differences      from their values to a gradient and a Hessian

hessian_average  the running average H̄ of the Hessian estimates
feedback         using H̄ to make the next estimate less noisy
newton           the Newton direction under bounds and constraints
damped_solve     the linear algebra of Υ(H̄)⁻¹g

gains            learning rates and probe lengths, as numbers or schedules
calibration      measuring noise, slope and curvature around the start
gain_choice      from those measurements to the gains that the user left out
"""
