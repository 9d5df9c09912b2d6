"""The figures that the commands write. Matplotlib is imported only when one is drawn."""

from pathlib import Path
from typing import Any

from htjax.analysis.comparison import Comparison
from htjax.analysis.summary import Summary
from htjax.discrete.fitting import Fit
from htjax.studies.questions.sensitivity import Sensitivity
from htjax.studies.questions.worst_case import WorstCase
from htjax.text import for_file


def write_figures(result: Any, directory: Path, title: str = "") -> list[Path]:
    """Draw any study's result, or a list of tunings. Gives the files' paths."""
    from htjax.plots import style

    figures = _figures(result, title)
    paths = {directory / f"{for_file(stem)}.png": x for stem, x in figures.items() if x}
    for path, figure in paths.items():
        style.save(figure, path)
    return list(paths)


def _figures(result: Any, title: str) -> dict[str, Any]:
    from htjax.plots import fits, gains, maps, panels

    match result:
        case Comparison(settings={"name": name}):
            stem = for_file(name)[:60]
            return {
                stem: panels.four_panels(result),
                f"{stem}-certificate": panels.certificate(result),
            }
        case Summary(settings={"name": name}):
            return {name: panels.bands(result)}
        case Sensitivity():
            return {"sensitivity": gains.sensitivity_figure(result, title)}
        case list():
            return {"tuning": gains.tuning_figure(result, title)}
        case WorstCase():
            return {"worst-case": panels.worst_run(result, title)}
        case Fit():
            return {"fit": fits.fit_figure(result)}
    return {f"sweep-{x}": maps.sweep_figure(result, x) for x in result.attrs["metrics"].split()}
