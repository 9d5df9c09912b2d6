"""The work-precision plot and the scaling plot."""

import numpy as np

from htjax.plots import style

_LOOKS = ("#D55E00", "o"), ("#0072B2", "s"), ("#009E73", "^")


def draw(precision, scaling, path):
    figure, axes = style.grid(1, 2, "High-order control of the F-16")
    labels = "worst error in ‖e‖", "draws in one call, at an error of 1e-6"
    for ax, curves, label in zip(axes, (precision, scaling), labels, strict=True):
        for (name, points), (colour, marker) in zip(curves.items(), _LOOKS, strict=True):
            ax.loglog(*np.transpose(points), color=colour, marker=marker, label=name)
        ax.set(xlabel=label, ylabel="draws per second")
        style.legend(ax, ax.lines)
    style.save(figure, path)
