"""The scalars that a `Trace` keeps of each iterate."""

from enum import StrEnum, auto


class Column(StrEnum):
    """The keys of a `Trace`. `trace[Column.ERROR_Q]` is the same as `trace["error_q"]`."""

    VALUE = auto()  # V(ρ)
    GAP = auto()  # V*(ρ) − V(ρ)
    STATIONARY_GAP = auto()  # the same from μ*
    ENTROPY = auto()  # under d
    ERROR_Q = auto()  # ‖Q* − Q‖
    ERROR_V = auto()  # ‖V* − V‖
    ERROR_LOG_PI = auto()  # ‖log π* − log π‖
    SPREAD_LOG_PI = auto()  # its largest spread over the actions of a state
    KL_TO_OPTIMAL = auto()  # E_d* KL(π* ‖ π)
    BELLMAN_RESIDUAL = auto()  # ‖T_τQ − Q‖
    BACKED_UP_ERROR = auto()  # ‖T_τQ − T_τQ*‖
    ABOVE_SOFT_MAX = auto()  # the most by which V exceeds the log-sum-exp of Q
    MISMATCH = auto()  # ‖d*/d‖
    VISITATION_ERROR = auto()  # ‖1 − d*/d‖
    LOG_PI_SCALE = auto()  # ‖log π‖
    ZEROS = auto()  # the number of allowed actions with probability 0, where there are any
    ROUNDING = auto()  # a bound on the rounding of V and Q
    HORIZON = auto()  # at γ = 1, the largest expected number of steps from a state to the end

    # About the step that led to the iterate, so NaN at index 0.
    KL_STEP = auto()  # E_d_old KL(π_old ‖ π)
    KL_OLD_NEW = auto()  # the same under d
    KL_OLD_NEW_OPTIMAL = auto()  # the same under d*
    KL_NEW_OLD = auto()  # E_d KL(π ‖ π_old)
    KL_OLD_GREEDY = auto()  # E_d KL(π_old ‖ softmax(Q_old/τ))
    IMPROVEMENT = auto()  # V(ρ) − V_old(ρ)
    Q_DROP = auto()  # the largest fall of Q
    V_DROP = auto()  # and of V
    CLOSED_FORM_GAP = auto()  # ‖log π − log π_closed‖
    KL_TO_CLOSED_FORM = auto()  # E_d_old KL(π ‖ π_closed)
    EFFECTIVE_DELTA = auto()  # the least δ of eq. (26) that explains the step
    CRITIC_DELTA = auto()  # ‖Q̂ − Q‖
    DELTA = auto()  # the δ that the step is held to
    COMPATIBLE_ERROR = auto()  # E (A − (1−γ)ψᵀw)² under d_old·π_old
    TRANSFER_ERROR = auto()  # and under d*·π*

    # The step's error budget: Φ′ = contraction − η·gap + η·transfer + curvature + residual.
    BUDGET_ETA = auto()
    BUDGET_CONTRACTION = auto()
    BUDGET_GAP = auto()
    BUDGET_TRANSFER = auto()
    BUDGET_TRANSFER_CRITIC = auto()
    BUDGET_TRANSFER_FIT = auto()
    BUDGET_CURVATURE = auto()
    BUDGET_RESIDUAL = auto()
    BUDGET_SCALE = auto()  # the size of the numbers that cancel in it

    # The auxiliary sequence of eq. (42).
    XI_ERROR = auto()  # ‖Q* − τ log ξ‖
    XI_DISTANCE = auto()  # ‖Q − τ log ξ‖
    XI_LAG = auto()  # max (τ log ξ − Q)
