"""Many small runs as one batch, on the functional core.

grid.py       which runs there are: models × settings × seeds
batch.py      the tensors of some of those runs
rules.py      the built-in updates and the critics, with `own_update.py` for a user's
measure.py    the metrics, and Theorem 1's bound
loop.py       the steps of one batch
run.py        `study`
result.py     `Study`, with `report.py` and `checks.py` for what it says, and `store.py`
alone.py      one of its runs, repeated under `train`
"""
