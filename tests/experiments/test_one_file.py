import ast
from pathlib import Path

import torch
from oracles import distance
from torchnpg.experiments import one_file

import torchnpg as npg


def test_the_paper_in_one_file_equals_the_library():
    P, r, rho = one_file.random_mdp()
    mdp, theta = npg.MDP(P, r, 0.9, rho), torch.zeros_like(r)
    optimizer = npg.NPG(npg.TabularPolicy(mdp), mdp, 0.5, 0.1)
    for _ in range(60):
        theta, closed = one_file.step(P, r, rho, 0.9, 0.5, 0.1, theta)
        optimizer.step()
        assert distance(theta, optimizer.policy.theta) < 1e-10
        assert distance(closed, optimizer.policy()) < 1e-10


def test_the_one_file_stands_alone_and_breaks_down_where_the_manual_says(capsys):
    tree = ast.parse(Path(one_file.__file__).read_text(encoding="utf-8"))
    imports = [ast.unparse(x) for x in ast.walk(tree) if isinstance(x, ast.Import | ast.ImportFrom)]
    assert imports == ["import torch", "from torch import Tensor"]
    one_file.main(tau=0.001)
    assert not float(capsys.readouterr().out.split()[-1]) < 1
