"""`check_loss` on the real code of TRL and TorchRL, through the recipes of the manual."""

from pathlib import Path

import pytest
import torch

from torchnpg.theory import check_loss

pytestmark = pytest.mark.usefixtures("recipes")


@pytest.fixture
def recipes(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "docs/examples")
    with torch.random.fork_rng():  # a trainer sets the global seed
        yield


def test_trls_rloo_is_unbiased():
    from trl_losses import rloo_loss

    report = check_loss(rloo_loss(2, beta=0.2), 0.2, group=2, scale=1)
    report.assert_holds()
    assert report.off_policy.choices == ["clipping", "old_kl"]


def test_trls_dr_grpo_follows_the_per_token_kl():
    from trl_losses import grpo_loss

    loss = grpo_loss(2, beta=0.2, loss_type="dr_grpo", scale_rewards="none")
    report = check_loss(loss, 0.2, group=2)
    expected = {"reward": 1 / 2 / 3, "kl": 0, "token_kl": -0.2 / 3, "forward_kl": 0}
    assert report.terms == pytest.approx(expected, abs=1e-6) and report.unexplained < 1e-6
    assert report.mistakes == ["token_kl", "tau"]


def test_torchrls_grpo_follows_the_forward_kl():
    from torchrl_loss import grpo_loss

    report = check_loss(grpo_loss(kl_to_ref_coeff=0.2, entropy_bonus=False), 0.2, group=2)
    assert report.choices == ["token_mean", "deviation"] and report.mistakes == ["forward_kl"]
    assert report.off_policy.mistakes == ["kl_without_importance_weight"]


def test_trls_entropy_bonus_is_read():
    from trl_losses import grpo_loss

    loss = grpo_loss(group=2, beta=0.0, entropy_coef=0.1)
    assert "entropy_bonus" in check_loss(loss, 0.0, group=2).choices
