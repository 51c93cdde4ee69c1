"""The exact expected gradient of a language-model loss, on a tree small enough to enumerate.

`tree` and `batches` build the batches, and `expectation` calls the loss on every group of
completions. `oracle` gives the true gradients by dynamic programming, and `diagnosis` names what
explains a difference. `recipes` and `ratios` verify that what it has named is all there is.
`training` finds where the loss leads. `check` is the entry point.
"""
