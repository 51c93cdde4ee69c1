"""The solvers, which apply the pseudoinverse of F to a gradient.

Throughout, ν is the weight of a state-action pair and ψ = ∇_θ log π is its score. The matrix Ψ has
the scores as rows, so F = Ψᵀ diag(ν) Ψ = BᵀB for the factor B = √ν·Ψ. A *target* y has a number for
each pair, such as A_τ/(1 − γ), and stands for the gradient g = Σ ν ψ·y. Then F†g is the ν-weighted
least-squares fit of y by the scores, which is why many functions here are called `fit`.

Start at `auto.py`, which is the default. `registry.py` lists all that `solver=` accepts, and
`methods.py` what the rest of the package may know of the method that ran.
"""
