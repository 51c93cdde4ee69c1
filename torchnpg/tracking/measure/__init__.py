"""What is measured: the tags, the meter that computes them, and the learners that feed it."""
