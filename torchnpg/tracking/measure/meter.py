"""Turning iterates into rows of metrics, and into verdicts, while η, τ and the model may change.

A `Trace` is about one fixed update. When the update changes, a new trace begins at that iterate.
Errors and claims about one step go on. Bounds that count from the first step stop.
"""

import copy
import math
import warnings
from typing import Any, NotRequired, TypedDict

import numpy as np

from torchnpg.checkers.certificate import Certificate
from torchnpg.theory.measurements import Iterate
from torchnpg.theory.report import CLAIMS, Report, Verdict, check_all, check_later
from torchnpg.theory.trace import Trace, TraceState
from torchnpg.tracking.learner import Row, Series, Summary
from torchnpg.tracking.measure.metric import Metric, Moment
from torchnpg.tracking.measure.tags import METRICS, is_about_our_optimum
from torchnpg.values.evaluation import Evaluation

Rule = dict[str, Any]  # the arguments of `Trace`
_ABOUT_ONE_STEP = (
    "Lemma 1",
    "Lemma 2",
    "Lemma 4",
    "Lemma 5",
    "Lemma 6",
    "Lemma 7",
    "Lemma 8",
    "eq. (33)",
)
MODEL_CHANGED = "the model changed"
_SEVERITY = [Verdict.NOT_APPLICABLE, Verdict.HOLDS, Verdict.VIOLATED]


class CheckResult(TypedDict):
    """A report, in the form in which a summary keeps it."""

    verdict: str
    ratio: float | None
    reason: str
    skipped: NotRequired[int]  # how often it could not be checked


def merge(outcomes: dict[str, CheckResult], reports: dict[str, Report], when: str = "") -> None:
    """Merge reports into the results so far, by name.

    A claim keeps its first violation, with `when` before the reason. A claim that holds keeps its
    largest ratio, and keeps a caveat only if every report has had one.
    """
    for name, report in reports.items():
        reason = when + report.reason if report.verdict is Verdict.VIOLATED else report.reason
        new = CheckResult(verdict=str(report.verdict), ratio=report.ratio, reason=reason)
        old = outcomes.setdefault(name, new)
        if _SEVERITY.index(report.verdict) > _SEVERITY.index(Verdict(old["verdict"])):
            outcomes[name] = new
        elif report.holds and old["verdict"] == Verdict.HOLDS:
            old["ratio"] = max(old["ratio"] or 0.0, report.ratio or 0.0)
            old["reason"] = report.reason and old["reason"]


def record_checks(checks: dict[str, CheckResult], certificate: Certificate, index: int) -> None:
    """Merge a step's checks into the run's.

    It warns of each check's first violation, and counts the checks that were skipped.
    """
    for name, report in certificate.reports.items():
        known = name in checks and checks[name]["verdict"] == Verdict.VIOLATED
        if report.verdict is Verdict.VIOLATED and not known:
            warnings.warn(f"step {index} fails a check of the derivation. {report}", stacklevel=6)
    skipped = {name: outcome.get("skipped", 0) for name, outcome in checks.items()}
    merge(checks, certificate.reports, f"at step {index}, ")
    for name, report in certificate.reports.items():
        count = skipped.get(name, 0) + (report.verdict is Verdict.NOT_APPLICABLE)
        if count:
            checks[name]["skipped"] = count


def median_cosine(metrics: Series) -> Summary:
    """Return the summary's entry for the median of audit/cosine, or {} if none was measured."""
    cosines = metrics.get("audit/cosine", np.empty(0))
    return {} if np.isnan(cosines).all() else {"median_cosine": float(np.nanmedian(cosines))}


class History(TypedDict):
    """The update that the current trace follows, and what earlier traces left."""

    tau: float
    rule: Rule
    since: int  # the step at which the current trace begins
    change: str  # the first change, in words
    claims: dict[str, CheckResult]
    later: dict[str, CheckResult]
    model_since: NotRequired[int]  # the first row that is measured on the present model, if not 0


class Meter:
    """Takes each iterate as it comes, and hands out rows in batches.

    Args:
        traits: what the run is like, in the terms of `Metric.needs`.
        first: the policy now, where the model is known.
    """

    def __init__(self, traits: set[str], first: Evaluation | None, rule: Rule) -> None:
        self._learner_traits = traits
        self._pending = list[Row]()
        self.last = first
        self.trace: Trace | None = None
        tau = first.tau if first else 0.0
        self.history = History(tau=tau, rule=_plain(rule), since=0, change="", claims={}, later={})
        self._begin()

    @property
    def tags(self) -> tuple[str, ...]:
        return tuple(metric.tag for metric in self._metrics)

    def add(
        self,
        index: int,
        moment: Moment,
        origin: Evaluation | None = None,
        rule: Rule | None = None,
        is_new_model: bool = False,
        further: Row | None = None,
        **tables: Any,
    ) -> list[Row]:
        """Measure one iterate, reached from `origin` by `rule`. `tables` are those of `Iterate`.

        With `is_new_model`, both are evaluated on another model than the iterate before them.
        `further` holds more entries for the row.
        """
        complete: list[Row] = []
        now = moment.evaluation
        rule = _plain(rule or {})
        if is_new_model and index:
            self.history["model_since"] = index
        change = self._change(now.tau, origin, rule) if now and index else ""
        change = MODEL_CHANGED if is_new_model and index else change
        if change:
            complete = self._begin_again(index - 1, change, origin or now, rule)
            if self.trace is not None and origin:
                self.trace.append(origin.shaped)
        row: Row = {"step": index, **(further or {})}
        for metric in self._metrics:
            value = metric.value(moment, "rollouts" in self._learner_traits)
            if value is not None:
                row[metric.tag] = value
        if self.trace is not None:
            self.trace.append(Iterate(now.shaped, **tables))
        self._pending.append(row)
        self.last = now
        return complete

    def drain(self) -> list[Row]:
        """Return the rows added since the last call. A tag with no value at a step is absent."""
        rows = self._pending
        self._pending = []
        if not rows or self.trace is None:
            return rows
        for metric in self._metrics:
            if metric.of_rollouts and "rollouts" in self._learner_traits:
                continue
            series = metric.series(self.trace)
            if series is not None:
                # Each series ends at the newest step, though it may start late.
                values = reversed(series[-len(rows) :].tolist())
                for row, value in zip(reversed(rows), values, strict=False):
                    if not math.isnan(value):
                        row[metric.tag] = value
        return rows

    def verdicts(self) -> tuple[dict[str, CheckResult], dict[str, CheckResult]]:
        """Return the verdicts on the paper's claims, and on results from later papers."""
        assert self.trace is not None
        history = self.history
        reports = check_all(self.trace)
        claims, later = copy.deepcopy((history["claims"], history["later"]))
        from_first_step = reports.keys() - {*_ABOUT_ONE_STEP, "eq. (12)"}
        for name in from_first_step if history["change"] else ():
            reports[name] = Report(name, Verdict.NOT_APPLICABLE, reason=history["change"])
            if name in claims and claims[name]["verdict"] != Verdict.VIOLATED:
                del claims[name]
        merge(claims, reports, self._when())
        merge(later, check_later(self.trace), self._when())
        return {name: claims[name] for name in reports}, later

    def state(self) -> tuple[History, TraceState | None]:
        return self.history, None if self.trace is None else self.trace.state()

    def restore(self, last: Evaluation | None, history: History, trace: TraceState | None) -> None:
        """Go on from a stored history.

        `last` is the evaluation of the restored policy at the history's τ.
        """
        self.last = last
        self.history = history
        self._begin()
        if self.trace is not None and trace is not None:
            self.trace.restore(trace)

    def _change(self, tau: float, origin: Evaluation | None, rule: Rule) -> str:
        """Say how the update differs from the one that the trace follows, or return "" if not."""
        if tau != self.history["tau"]:
            return "tau changed"
        old = self.history["rule"]
        if rule != old:
            both = "eta" in rule and "eta" in old and rule["eta"] != old["eta"]
            return "eta changed" if both else "the update changed"
        moved = origin and self.last and not origin.log_pi.equal(self.last.log_pi)
        return "the policy was changed between steps" if moved else ""

    def _begin_again(self, since: int, change: str, start: Evaluation, rule: Rule) -> list[Row]:
        """Keep the present trace's verdicts, and begin a new trace at step `since`.

        Return the rows that the old trace still held.
        """
        rows = self.drain()
        history = self.history
        if since and self.trace is not None:
            names = _ABOUT_ONE_STEP if history["change"] else CLAIMS
            merge(
                history["claims"], {name: CLAIMS[name](self.trace) for name in names}, self._when()
            )
            merge(history["later"], check_later(self.trace), self._when())
        if since and not history["change"]:
            history["change"] = f"{change} after step {since}"
        history["tau"] = start.tau
        history["rule"] = rule
        history["since"] = since
        self.last = start
        if change == MODEL_CHANGED:
            self.trace = None  # Its optimum is no longer of use.
        self._begin()
        return rows

    def _begin(self) -> None:
        """Make the trace for the update in `history`, and choose the metrics that apply to it."""
        traits = set(self._learner_traits)
        tau = self.history["tau"]
        if self.last and "diagnostics" in traits:
            mdp = self.last.shaped.mdp
            old = self.trace
            optimum = old.setting.optimum if old is not None and old.tau == tau else None
            self.trace = trace = Trace(mdp, tau=tau, optimum=optimum, **self.history["rule"])
            exact = trace.setting.delta == 0
            of_trace = {
                "tau": tau > 0,
                "eta": trace.eta is not None,
                "admissible": trace.follows_xi,
                "exact_steps": exact,
                "bandit": mdp.gamma == 0,
                "discounted": mdp.discounting.is_discounted,
                "cpi": exact and trace.beta is not None and trace.setting.mu_star is not None,
                "spi": trace.beta == 1,
                "rates": (tau > 0 and trace.follows_xi and exact) or "other_rule" in traits,
            }
            traits |= {trait for trait, applies in of_trace.items() if applies}
        changed = bool(self.history["change"])
        if changed:
            traits.add("changed")
        self.not_in_overview = frozenset(
            m.tag for m in METRICS.values() if not traits >= set(m.overview_needs.split())
        )
        self._metrics: list[Metric] = [
            m for m in METRICS.values() if m.applies(traits) and not (changed and m.from_start)
        ]
        if "own_objective" in traits:
            self._metrics = [m for m in self._metrics if not is_about_our_optimum(m.tag)]

    def _when(self) -> str:
        """Return the words that tell a reader from which step the present trace counts."""
        since = self.history["since"]
        return f"counting from step {since}: " if since else ""


def _plain(rule: Rule) -> Rule:
    """Return the rule without its reference, since the trace is of the shaped problem."""
    return {key: value for key, value in rule.items() if key != "reference"}
