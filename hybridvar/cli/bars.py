"""The lines that show a terminal what a command is working on. They go once the work is done."""

from collections.abc import Sequence

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from hybridvar.progress import Activity

_BRIEF = 1.5  # s, for which work goes unmentioned
_BAR_WIDTH = 24


def _count(activity: Activity) -> str:
    """Say how many parts are done, if they are counted."""
    if activity.total:
        return f"{activity.done:,} of {activity.total:,}"
    return f"{activity.done:,}" if activity.done else ""


def bars(under_way: Sequence[Activity]) -> Table:
    """Return a line for each activity that has lasted, indented under the one that it is a part of."""
    lines = Table.grid(padding=(0, 2))
    lasting = [activity for activity in list(under_way) if activity.seconds > _BRIEF]
    for depth, activity in enumerate(lasting):
        minutes, seconds = divmod(int(activity.seconds), 60)
        bar = ProgressBar(activity.total, activity.done, _BAR_WIDTH)
        lines.add_row(Text("  " * depth + activity.name), bar, _count(activity), f"{minutes}:{seconds:02}")
    return lines


def live_bars(under_way: Sequence[Activity]) -> Live:
    """Return the context in which these activities are redrawn on standard error, under any other lines there."""
    return Live(
        console=Console(stderr=True), get_renderable=lambda: bars(under_way), transient=True, redirect_stdout=False
    )
