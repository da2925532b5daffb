"""What can be asked beside the effect, and the designs that each answer has a formula for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from dyadspark.errors import Problems, about
from dyadspark.python_names import set_to
from dyadspark.spec.design import Design
from dyadspark.spec.options import EventTable
from dyadspark.spec.readouts import Readout, uses_counted_weights

# c_ab, for a sender in arm a and a receiver in arm b; 0 is the control and 1 the treatment. They add up to the effect.
ROLES = {
    "sender": ((-1, 0), (1, 0)),
    "receiver": ((-1, 1), (0, 0)),
    "both": ((1, -1), (-1, 1)),
}


def roll_out(parts: Mapping[str, float], share: Any) -> Any:
    """The change in the total if only this share of all users had the treatment. An array of shares will do."""
    return share * (parts["sender"] + parts["receiver"]) + share**2 * parts["both"]


def explain_fault(name: str, rest: str) -> str:
    return about("analysis.explain", f"{set_to('explain', name)} {rest}")


def check_explain(explain: Sequence[str], design: Design, primary: Readout, table: EventTable, has_pre: bool) -> None:
    problems = Problems()
    for name in explain:
        obstacles = {
            "clusters, as a pair inside one is never in two variants": design.cluster,
            "one user's events, which have no second user": table.user,
            "kept self-loops, which are from a user to themself": table.self_loops == "include" and not table.user,
        }
        if name == "beyond_pair":
            obstacles["a probability column, as its test takes a stratum's users to have the same chances"] = (
                design.probability
            )
            problems.require(
                has_pre, explain_fault(name, "needs a pre_window, which tells it who each user's partners are.")
            )
        elif not uses_counted_weights(primary.estimator, design):
            obstacles["a probability column, unless it is constant within each stratum"] = design.probability
            problems.require(
                design.probability,
                explain_fault(
                    name,
                    f"splits the estimate of conditional, but the first read-out is {primary}. "
                    "Put conditional/guarded first.",
                ),
            )
        for obstacle in (text for text, is_there in obstacles.items() if is_there):
            problems.add(explain_fault(name, f"has no formula for {obstacle}. Leave one of the two out."))
    problems.raise_any()
