"""Update rules, as functions and as optimizers, and the critics that feed them."""
