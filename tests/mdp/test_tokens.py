"""Trees of tokens: their ends, their names, and the tables that they take."""

import hashlib

import pytest

import torchnpg as npg
from torchnpg.tracking.measure.known_model import digest


def test_several_end_tokens():
    mdp = npg.problems.tokens(lambda prompt, y: y[-1] + 10.0 * len(y), [[9]], 3, 2, eos=[2, 0])
    uniform = npg.TabularPolicy(mdp)()
    found = {x.tokens: (x.reward, x.probability) for x in mdp.likeliest(uniform, 9)}
    assert found.keys() == {(0,), (2,), (1, 0), (1, 1), (1, 2)}
    for y, outcome in found.items():
        assert outcome == pytest.approx((y[-1] + 10 * len(y), 3.0 ** -len(y)))
        assert mdp.probability(uniform, [9], y) == pytest.approx(outcome[1])


def test_probabilities_and_logits_are_not_taken_for_log_pi():
    mdp = npg.problems.tokens(lambda prompt, y: 0.0, [[9]], 3, 2)
    log_pi = npg.TabularPolicy(mdp)().detach()
    for table in (log_pi.exp(), log_pi + 1):
        for call in (mdp.likeliest, lambda table: mdp.probability(table, [9], [0, 0])):
            with pytest.raises(ValueError, match="log_pi"):
                call(table)


def test_a_deep_tree_has_short_names_and_the_hash_of_its_whole_ones():
    mdp = npg.problems.tokens(lambda prompt, y: 0.0, [[9]], 2, 200, eos=0)
    assert mdp.state_names[150] == "9 | 1 x 150"
    names = [mdp.describe(*x) for x in mdp.prefixes()] + ["terminal"]
    hashed = hashlib.sha256(repr((1.0, names, ["0", "1"])).encode())
    for x in (mdp.P.crow_indices(), mdp.P.col_indices(), mdp.P.values(), mdp.r, mdp.rho, mdp.mask):
        hashed.update(x.numpy().data)
    assert digest(mdp) == hashed.hexdigest()
