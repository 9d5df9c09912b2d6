"""A comparison as rows, as JSON and as files."""

from pathlib import Path
from typing import Any

from htjax.analysis.certificates import Report
from htjax.analysis.comparison import Comparison
from htjax.analysis.summary import Summary
from htjax.cli import printing
from htjax.io import export
from htjax.text import for_file


def medians(result: Comparison) -> list[dict[str, Any]]:
    """A row for each tuner, with the median of each metric."""
    return [
        {"tuner": name}
        | {
            metric.split("_")[-1] if "activity" in metric else metric: x.quantile(0.5)
            for metric, x in summary.metrics.items()
        }
        | {"failed": summary.failed}
        | ({} if summary.certificate is None else {"proof": proof_word(summary.certificate)})
        for name, summary in result.items()
    ]


def show(result: Comparison) -> None:
    """Print the metrics, the wins, the risks, the failures and the certificates."""
    settings, (first, *others) = result.settings, result
    rows = []
    for metric in result[first].metrics:
        for name, summary in result.items():
            x = summary.metrics[metric]
            low, median, high = x.quantile([0.025, 0.5, 0.975])
            row = {"metric": metric if name == first else "", "tuner": name, "median": median}
            row |= {"2.5%": low, "97.5%": high, "mean": x.mean(), "± s.e.": x.standard_error()}
            rows.append(row | {"worst draw": int(x.worst_draws[0])})
    printing.table(
        f"{settings['name']}: {settings['draws']:,} draws, seed {settings['seed']}", rows
    )
    if others:
        rows = [
            {"metric": metric}
            | {
                name: "{:.1%} ({:.1%} to {:.1%})".format(*result.wins(name, first, metric))
                for name in others
            }
            for metric in result[first].metrics
        ]
        printing.table(f"Share of draws better than {first}, with its 95% interval", rows)
    if settings["limits"]:
        rows = [
            {"tuner": name, "metric": metric}
            | dict(
                zip(
                    ("limit", "draws above", "probability at most"),
                    summary.risk(metric),
                    strict=True,
                )
            )
            for name, summary in result.items()
            for metric in settings["limits"]
        ]
        printing.table("Limits, with 95% confidence", rows)
    for name, summary in result.items():
        printing.note(f"\n{name}: {summary.message}")
        if summary.certificate is not None:
            printing.note(repr(summary.certificate))


def as_tree(result: Comparison) -> dict[str, Any]:
    """Everything that `show` prints, for JSON."""

    def tuner(name: str, summary: Summary) -> dict[str, Any]:
        metrics = {
            metric: export.describe(x)
            | {"median_interval": x.quantile_interval(0.5), "worst_draws": x.worst_draws}
            for metric, x in summary.metrics.items()
        }
        wins = {
            other: {metric: result.wins(name, other, metric) for metric in metrics}
            for other in result
            if other != name
        }
        risks = {metric: summary.risk(metric) for metric in result.settings["limits"]}
        proof = summary.certificate and proof_tree(summary.certificate)
        found = {"failed": summary.failed, "message": summary.message, "metrics": metrics}
        return found | {"wins": wins, "risks": risks, "certificate": proof}

    head = {key: result.settings[key] for key in ("name", "draws", "seed")}
    tuners = {name: tuner(name, summary) for name, summary in result.items()}
    return head | {"tuners": tuners, "settings": result.settings}


def write_figures(result: Any, directory: Path) -> list[Path]:
    """Draw the figures of a comparison, a summary or a sweep. Gives the files' paths."""
    from htjax.plots import maps, panels, style

    figures: dict[str, Any]
    if isinstance(result, Comparison):
        name = for_file(result.settings["name"])
        figures = {
            name: panels.four_panels(result),
            f"{name}-certificate": panels.certificate(result),
        }
    elif isinstance(result, Summary):
        figures = {for_file(result.settings["name"]): panels.bands(result)}
    else:
        metrics = result.attrs["metrics"].split()
        figures = {f"sweep-{for_file(name)}": maps.sweep_figure(result, name) for name in metrics}
    paths = {directory / f"{stem}.png": figure for stem, figure in figures.items() if figure}
    for path, figure in paths.items():
        style.save(figure, path)
    return list(paths)


def proof_tree(report: Report) -> dict[str, Any]:
    """A certificate, for JSON."""
    return {"applies": report.applies, "holds": report.holds, **vars(report)}


def proof_word(report: Report) -> str:
    """A certificate, for a table's cell."""
    if report.holds is None:
        return "none"
    return "VIOLATED" if not report.holds else "holds" if report.applies else "gains outside"
