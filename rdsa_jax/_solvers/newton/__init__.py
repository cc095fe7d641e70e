"""The default's Newton engine, for a loss with a basin. docs/auto.md describes it.

Start with `rounds.py`, which has the pseudocode. The files in the order in which a step uses them:

    state           what the engine carries, and what it is told of the problem
    blocks          how a block's values are laid out, and the three kinds of block
    planning        where a step measures
    shared_draws    whether a step's points share a draw, such as a minibatch
    survey          the first blocks, which correct badly guessed lengths
    block_fit       a robust model of one block, and its failures
    tails           what the run knows of its outliers
    cleaning        a block with its outliers limited and its failures filled in
    block_sums      what one block adds to its round
    round_sums      a round's sums and means
    estimate        a round's slope variance, curvature and loss, with their errors
    progress        whether the loss has risen
    retreat         going back if it has
    advance         going on if it has not, which takes the files below
    shape, basis    turning and stretching the probes until their curvatures are equal
    move            Newton's move, and the way off a saddle
    steering        that move under constraints
    answer          the average of the centres, less its bias
    aim, lengths    the curvature that the probes should show, and the length that gives it
    axis_curvature  each parameter's curvature when it moves alone
    probe_limits    how long and how short a probe may be
    round_length    how many blocks the next round gets
    error_bars      the answer's standard errors, and whether the Hessian can be trusted
"""
