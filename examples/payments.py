"""Makes up the tables of docs/payments.md in the working folder, and prints what a launch would really add."""

import numpy as np
import pandas as pd

USERS, TIES, REQUESTS, START = 40_000, 120_000, 300_000, pd.Timestamp("2026-03-01")
rng = np.random.default_rng(1)


def write(name: str, columns: dict[str, np.ndarray], day: np.ndarray, rows: np.ndarray) -> None:
    table = pd.DataFrame(columns).assign(at=(START + pd.to_timedelta(day, "D")).floor("s"))
    table[rows].to_csv(f"{name}.csv", index=False)


# The flag's rule is "Android users, 50%, split evenly". They meet it during the first two days.
on_android, in_buckets, has_it = rng.random((3, USERS)) < [[0.4], [0.5], [0.5]]
seen, is_enrolled = rng.uniform(0, 2, USERS), on_android & in_buckets
write("exposures", {"user_id": np.arange(USERS), "variant": np.where(has_it, "new", "old")}, seen, is_enrolled)

asker, payer = rng.permuted(rng.integers(0, USERS, (TIES, 2))[rng.integers(0, TIES, REQUESTS)], axis=1).T
asked, (luck, regret) = rng.uniform(-17, 14, REQUESTS), rng.random((2, REQUESTS))
paid, fee = asked + rng.uniform(0, 2, REQUESTS), rng.lognormal(-0.5, 0.6, REQUESTS).round(2)


def is_paid(has_reminder: np.ndarray) -> np.ndarray:
    """A reminder, which the asker's app sends, gets 70% of the requests paid in place of 60%."""
    return (luck < np.where(has_reminder[asker] & (asked >= seen[asker]), 0.7, 0.6)) & (paid < 14)


were_paid, is_refunded = is_paid(is_enrolled & has_it), regret < 0.05
write("requests", {"asker": asker, "payer": payer}, asked, asked < 14)
write("payments", {"payer": payer, "payee": asker, "fee": fee}, paid, were_paid)
write("refunds", {"payer": payer, "payee": asker, "fee": fee}, paid, were_paid & is_refunded)

added = is_paid(on_android) & ~is_paid(np.zeros(USERS, bool))
print(f"A launch would add {added.sum()} payments, and {(fee * ~is_refunded - 0.1)[added].sum():.0f} in net revenue.")
