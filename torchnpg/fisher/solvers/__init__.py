"""The solvers, which apply the pseudoinverse of F to a gradient.

A solver is a function `(F, gradient, damping) -> direction`. To give one a name that `solver=`
accepts, put it in a new file of this folder under the decorator `registry.named`.
"""
