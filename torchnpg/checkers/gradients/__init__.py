"""One checker of natural gradients, over two independent oracles.

A `Candidate` holds the g, F and w under test. An `Oracle` computes the right g and F by autograd:
`ExactOracle` from a known model, and `BatchOracle` from a batch of observations. `Checker` runs the
checks in order, and `diagnosis` names the likely mistake when one fails. `ExactChecker` and
`BatchChecker` add what depends on the oracle: its rounding error, and what counts as a solution.
"""
