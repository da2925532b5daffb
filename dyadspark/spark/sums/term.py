"""SQL products, with the factors that are the same for a whole cell kept apart.

Those are applied to the few sums that come back, so that every system of weights can share one sum over the data.
"""

from __future__ import annotations

from dataclasses import dataclass

from dyadspark.spark.sql import double


@dataclass(frozen=True)
class Term:
    varying: tuple[str, ...] = ()
    constant: tuple[str, ...] = ()  # these may use only `cell` and `draw`
    is_zero: bool = False

    @classmethod
    def of(cls, sql: str, varies: bool = True) -> Term:
        return cls((sql,)) if varies else cls((), (sql,))

    @classmethod
    def number(cls, value: float) -> Term:
        return cls((), (double(value),))

    @property
    def sql(self) -> str:
        return "0D" if self.is_zero else _product(self.constant + self.varying)

    @property
    def varying_sql(self) -> str:
        return "0D" if self.is_zero else _product(self.varying)

    @property
    def constant_sql(self) -> str:
        return _product(self.constant)

    def with_varying(self, sql: str) -> Term:
        return Term((sql,), self.constant)

    def __mul__(self, other: Term) -> Term:
        return Term(self.varying + other.varying, self.constant + other.constant, self.is_zero or other.is_zero)

    def __pow__(self, power: int) -> Term:
        return Term(self.varying * power, self.constant * power, self.is_zero)

    def __truediv__(self, other: Term) -> Term:
        varying = (f"({self.varying_sql} / {other.varying_sql})",) if other.varying else self.varying
        constant = (f"({self.constant_sql} / {other.constant_sql})",) if other.constant else self.constant
        return Term(varying, constant, self.is_zero)

    def __add__(self, other: Term) -> Term:
        if self.is_zero or other.is_zero:
            return other if self.is_zero else self
        return Term.of(f"({self.sql} + {other.sql})", varies=bool(self.varying or other.varying))

    def __sub__(self, other: Term) -> Term:
        if other.is_zero:
            return self
        return Term.of(f"({self.sql} - {other.sql})", varies=bool(self.varying or other.varying))


ZERO, ONE, HALF = Term(is_zero=True), Term(), Term.number(0.5)


def _product(factors: tuple[str, ...]) -> str:
    return f"({' * '.join(factors)})" if factors[1:] else "".join(factors) or "1D"
