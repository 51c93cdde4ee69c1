"""What a paper calls our tags and settings. The formulas suit both LaTeX and Matplotlib."""

import re

FORMULAS = {
    "value": r"$V_\tau(\rho)$",
    "return/unregularized": r"$V(\rho)$",
    "error/value": r"$V^*_\tau(\rho) - V_\tau(\rho)$",
    "error/q": r"$\|Q^*_\tau - Q_\tau\|_\infty$",
    "error/v": r"$\|V^*_\tau - V_\tau\|_\infty$",
    "error/log_pi": r"$\|\log\pi^*_\tau - \log\pi\|_\infty$",
    "error/unregularized": r"$\|V^* - V\|_\infty$",
    "kl/to_optimal": r"$\mathrm{KL}(\pi^*_\tau\,\|\,\pi)$",
    "kl/step": r"$\mathrm{KL}(\pi_{t-1}\,\|\,\pi_t)$",
    "kl/to_reference": r"$\mathrm{KL}(\pi\,\|\,\pi_\mathrm{ref})$",
    "fisher/closed_form_gap": r"$\|\log\pi - \log\pi_\mathrm{closed}\|_\infty$",
    "critic/delta": r"$\|\hat{Q} - Q\|_\infty$",
    "entropy": "entropy",
    "episode/return": "episode return",
    "episode/length": "episode length",
    "evaluation/return": "greedy return",
    "audit/cosine": "cosine to the natural gradient",
    "bound/q": "bound on the error of $Q$",
    "bound/v": "bound on the error of $V$",
    "bound/log_pi": r"bound on the error of $\log\pi$",
    "bound/npg": "Theorem 1's bound for NPG",
}
_SYMBOLS = {
    "tau": "τ",
    "eta": "η",
    "gamma": "γ",
    "beta": "β",
    "delta": "δ",
    "epsilon": "ε",
    "fraction": "ητ/(1−γ)",
    "max_kl": "max KL",
}
_METHODS = {
    "npg": "NPG",
    "ppo": "PPO",
    "pg": "PG",
    "spi": "SPI",
    "cpi": "CPI",
    "closed_form": "closed form",
    "soft_vi": "soft value iteration",
    "unregularized": "unregularized NPG",
    "mlp": "MLP",
    "loglinear": "log-linear",
}
_NAMED_BY_VALUE = ("algo", "update", "critic", "policy", "mdp", "env")


def is_error(tag: str) -> bool:
    """Return whether a tag is a distance that tends to 0, and so belongs on a log axis."""
    return tag.startswith(("error/", "bound/", "kl/to_optimal", "fisher/closed_form_gap"))


def of_setting(key: str) -> str:
    """Return "η" for "eta" or "algo.eta", and any other key as it is."""
    return _SYMBOLS.get(key.rpartition(".")[2], key)


def of_settings(settings: dict[str, str]) -> str:
    """Return a name such as "PPO, τ = 0.1" for the settings that tell a method from the others."""
    settings = dict(settings)
    for key in [key for key in settings if key.endswith("._target_")]:
        settings[key.removesuffix("._target_")] = settings.pop(key)
    parts = []
    for key, value in settings.items():
        if key in _NAMED_BY_VALUE:
            is_import_path = re.fullmatch(r"(\w+[.:])+[A-Za-z_]\w*", value)
            name = re.split("[.:]", value)[-1] if is_import_path else value
            parts.append(_METHODS.get(name, name))
        else:
            number = value.removesuffix(".0")
            parts.append(f"{of_setting(key)} = {number}")
    return ", ".join(parts) or "all"


def settings_in(name: str) -> dict[str, str]:
    """Return the settings of a name that `compare` or a sweep has made, as "tau=0.1 eta=2"."""
    items = (item.partition("=") for item in re.split(r" (?=[\w.~+/]+=)", name))
    return {key: value for key, equals, value in items if equals}
