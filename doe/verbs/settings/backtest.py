"""The settings of a backtest. docs/robust.md explains them."""

from typing import Annotated

from .fields import LISTED, Table, Time, up_to


class BacktestTable(Table):
    """The `[backtest]` table."""

    sites: Annotated[list[Annotated[int, up_to(100_000)]], LISTED] = []
    split: Time | None = None
    random: Annotated[int, up_to(10_000, least=5)] = 100
