"""Right losses, changed one operation at a time. A change of the gradient must not pass unnamed."""

import ast
import copy
import os
import re
from collections import Counter

import pytest
import torch

from torchnpg.theory import check_loss

HEAD = """
def loss(batch):
    mask = batch.mask
    log_ratio = (batch.log_probs - batch.old_log_probs) * mask
    rewards = batch.rewards - 0.2 * ((batch.log_probs.detach() - batch.ref_log_probs) * mask).sum(1)
"""
LOSSES = {
    "RLOO": """
    advantages = rewards - (rewards.sum() - rewards) / (len(rewards) - 1)
    ratio = log_ratio.sum(1).exp()
    return -torch.minimum(ratio * advantages, ratio.clamp(0.8, 1.2) * advantages).mean()
""",
    "GRPO": """
    advantages = ((rewards - rewards.mean()) / (rewards.std() + 1e-4))[:, None]
    ratio = log_ratio.exp()
    gains = torch.minimum(ratio * advantages, ratio.clamp(0.8, 1.2) * advantages)
    return -((gains * mask).sum(1) / mask.sum(1)).mean()
""",
    "CISPO": """
    advantages = (rewards - rewards.mean())[:, None]
    weights = log_ratio.exp().clamp(max=2.0).detach()
    return -(weights * advantages * batch.log_probs * mask).sum() / mask.sum()
""",
}
OPERATORS = {
    ast.Add: [ast.Sub],
    ast.Sub: [ast.Add],
    ast.Mult: [ast.Div, ast.Add],
    ast.Div: [ast.Mult],
}
NAMES = {
    "log_probs": ["old_log_probs", "ref_log_probs"],
    "old_log_probs": ["log_probs", "ref_log_probs"],
    "ref_log_probs": ["old_log_probs"],
    "minimum": ["maximum"],
    "sum": ["mean"],
    "mean": ["sum", "max"],
    "std": ["var", "norm"],
    "exp": ["expm1", "sigmoid"],
}


def variants(node):
    """What one node of the syntax tree may become."""
    if isinstance(node, ast.BinOp):
        yield from (ast.BinOp(node.left, x(), node.right) for x in OPERATORS[type(node.op)])
        yield from (node.left, node.right)
    elif isinstance(node, ast.UnaryOp):
        yield node.operand
    elif isinstance(node, ast.Attribute):
        yield from (ast.Attribute(node.value, x, node.ctx) for x in NAMES.get(node.attr, []))
    elif isinstance(node, ast.Constant) and isinstance(node.value, float):
        yield from (ast.Constant(factor * node.value) for factor in (0.5, 2))
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        yield from node.args if node.func.attr == "minimum" else [node.func.value]
        yield ast.Call(ast.Attribute(node, "detach", ast.Load()), [], [])


def mutants(source):
    tree = ast.parse(source)
    for index, node in enumerate(ast.walk(tree)):
        for variant in variants(node):
            changed = copy.deepcopy(tree)
            target = list(ast.walk(changed))[index]

            class Swap(ast.NodeTransformer):
                def visit(self, node, target=target, variant=variant):
                    return variant if node is target else self.generic_visit(node)

            yield ast.unparse(Swap().visit(changed))


def compiled(source):
    names = {"torch": torch}
    exec(source, names)
    return names["loss"]


def directions(report):
    """Its expected gradients on fresh batches and on very stale ones, each of length 1."""
    diagnosis = report._diagnosis
    means = [diagnosis.gradients.moments(x).mean for x in (diagnosis.scenario, report._older)]
    return torch.stack([x / x.norm() for x in means])


def described(report, with_numbers):
    texts = {x.text for x in [*report.findings, *report.off_policy.findings]}
    return texts if with_numbers else {re.sub(r"[\d.]+", "", text) for text in texts}


def outcome(source, original, right):
    """Return "refused", "unchanged", "named", or "PASSED" for a false pass."""
    try:
        report = check_loss(compiled(source), 0.2, drift=1.0)
        report.assert_holds(allow_choices=True)
    except (AssertionError, ValueError, RuntimeError, TypeError, IndexError):
        return "refused"
    if torch.allclose(directions(report), directions(right), atol=2e-3):
        return "unchanged"
    # A clip's thresholds are estimates, so they count only where the mutant has changed one.
    has_new_clip = re.findall(r"clamp\(.*?\)", source) != re.findall(r"clamp\(.*?\)", original)
    return (
        "named" if described(report, has_new_clip) != described(right, has_new_clip) else "PASSED"
    )


@pytest.mark.parametrize("name", LOSSES)
def test_each_change_of_the_gradient_is_refused_or_named(name):
    """It tries every tenth mutant, or with ALL_MUTANTS=1 all of them, and prints the counts."""
    original = ast.unparse(ast.parse(HEAD + LOSSES[name]))
    right = check_loss(compiled(original), 0.2, drift=1.0)
    right.assert_holds(allow_choices=True)
    sources = list(dict.fromkeys(mutants(original)))[:: 1 if os.getenv("ALL_MUTANTS") else 10]
    outcomes = {source: outcome(source, original, right) for source in sources}
    print(name, Counter(outcomes.values()))
    assert [source for source, x in outcomes.items() if x == "PASSED"] == []
    assert "refused" in outcomes.values()
