"""What is measured: the tags, the meter that fills them, and each kind of learner under it."""
