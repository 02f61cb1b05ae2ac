"""The comparison's tables and plots."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.runs import Run


@dataclass(frozen=True)
class Row:
    """All the runs on one instance.

    Attributes:
        proof: The default method at its default tolerance.
        guess: Multistart.
        misses: For each of multistart's seeds, whether it fell short.
        rivals: By name, the runs at the paper's tolerances.
    """

    family: str
    name: str
    proof: Run
    guess: Run
    misses: list[bool]
    rivals: dict[str, Run]

    @property
    def ratio(self) -> float:
        return self.proof.seconds / self.guess.seconds


def cells(row: Row) -> list[str]:
    return [
        row.name,
        outcome(row.proof),
        f"{row.proof.nodes:,}",
        f"{row.guess.seconds:.3g}",
        f"{row.ratio:.2f}",
        f"{sum(row.misses)}/{len(row.misses)}",
        *map(outcome, row.rivals.values()),
    ]


def write(rows: Sequence[Row], replicates: int, limit: float, folder: Path) -> str:
    """Write `table.md` and `plots.png`, and return the summary."""
    method = (
        f"Seconds, with {torch.get_num_threads()} torch threads. The default method and "
        f"multistart give the median of up to {replicates} runs."
    )
    if rows[0].rivals:
        method += f" Columns with * use the paper's tolerances and a limit of {limit:g} s,"
        method += " and the slow solvers run once."
    header = ["Instance", "Default", "Boxes", "Multistart", "Ratio", "Missed"]
    header += [f"{name}*" for name in rows[0].rivals]
    summary = _summary(rows, limit)
    folder.mkdir(parents=True, exist_ok=True)
    text = "\n\n".join([method, summary, table(header, map(cells, rows))])
    (folder / "table.md").write_text(text + "\n", encoding="utf-8")

    figure = Figure(figsize=(6, 4), layout="constrained")
    if rows[0].rivals:
        _plot_solved(figure.subplots(), rows, limit)
    else:
        _plot_times(figure.subplots(), rows)
    figure.savefig(folder / "plots.png", dpi=90)
    return summary


def table(header: Sequence[str], body: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *body]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def outcome(run: Run) -> str:
    return f"{run.seconds:.3g}" if run.solved else f"gap {run.gap:.2g}"


def _families(rows: Sequence[Row]) -> dict[str, list[Row]]:
    names = dict.fromkeys(row.family for row in rows)
    return {name: [row for row in rows if row.family == name] for name in names}


def _summary(rows: Sequence[Row], limit: float) -> str:
    """Ratios are geometric means, in which a run that did not finish counts its limit."""
    slow = list(rows[0].rivals)[1:]
    header = ["Family", "Proved", "Default / multistart", "Worst", "Multistart missed"]
    header += [f"{name} / default* (proved)" for name in slow]
    body = []
    for family, some in (_families(rows) | {"All": list(rows)}).items():
        misses = [miss for row in some for miss in row.misses]
        line = [
            family,
            f"{sum(row.proof.solved for row in some)}/{len(some)}",
            f"{geometric_mean(row.ratio for row in some):.2f}",
            f"{max(row.ratio for row in some):.2f}",
            f"{sum(misses)}/{len(misses)}",
        ]
        for name in slow:
            pairs = [(row.rivals[name], row.rivals["default"]) for row in some]
            ratio = geometric_mean(min(a.seconds, limit) / b.seconds for a, b in pairs)
            line.append(f"{ratio:,.0f} ({sum(a.solved for a, _ in pairs)})")
        body.append(line)
    return table(header, body)


def _plot_times(ax: Axes, rows: Sequence[Row]) -> None:
    for family, some in _families(rows).items():
        pairs = [(row.guess.seconds, row.proof.seconds) for row in some]
        ax.loglog(*zip(*pairs, strict=True), "o", label=family)
    seconds = [run.seconds for row in rows for run in (row.guess, row.proof)]
    ends = min(seconds), max(seconds)
    ax.plot(ends, ends, color="grey", lw=1, label="equal time")
    ax.set(xlabel="multistart's guess (s)", ylabel="our call (s)")
    ax.set_title("At the default tolerance; below the line, the proof is faster")
    ax.legend(fontsize="small")


def _plot_solved(ax: Axes, rows: Sequence[Row], limit: float) -> None:
    curves = {name: [row.rivals[name] for row in rows] for name in rows[0].rivals}
    first = min(run.seconds for runs in curves.values() for run in runs) / 2
    for name, runs in curves.items():
        seconds = sorted(run.seconds for run in runs if run.solved)
        shares = [count / len(rows) for count in range(len(seconds) + 1)]
        last = max([limit, *seconds])
        ax.step([first, *seconds, last], [*shares, shares[-1]], where="post", label=name)
    ax.set(xscale="log", xlabel="seconds", ylabel="fraction proved", ylim=(-0.02, 1.02))
    ax.set_title(f"{len(rows)} models, all solvers at the paper's tolerances")
    ax.legend(fontsize="small")
