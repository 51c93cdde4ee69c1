"""Ways to apply F†, one to a file. They see F only through `Operator`; `choice` has their table."""
