"""The exact expected gradient of a language-model loss, on a tree small enough to enumerate.

`tree` builds the batches, and `expectation` calls the loss on every group of completions. `oracle`
gives the true gradients by dynamic programming, and `diagnosis` names what explains a difference.
`training` finds where the loss leads. `check` is the entry point.
"""
