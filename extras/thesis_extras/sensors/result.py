"""The result of `locate_sensors`: positions, and how far each can be trusted."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.optimize import OptimizeResult

from thesis_extras.sensors.adjustment import REJECTED
from thesis_extras.sensors.judging.rigidity import AMBIGUOUS, ANCHOR, DOUBTFUL, LOCATED
from thesis_extras.sensors.judging.units import contradicts_anchors
from thesis_extras.sensors.judging.verdict import judge
from thesis_extras.sensors.reading.files import write_table
from thesis_extras.sensors.reading.measurements import Measurements
from thesis_extras.sensors.solver import NetworkFit
from thesis_lib._core.arrays import Matrix
from thesis_lib._core.state import Status

_MOST_DRAWN = 20_000  # links
_MOST_DOUBTFUL = 0.25  # a share of the fixed sensors; beyond it the trouble is not local


class SensorResult(OptimizeResult):
    def table(self, estimates: bool = False) -> pd.DataFrame:
        """`nodes`, perhaps with a guess in place of each missing position."""
        return self.nodes.assign(**self.estimates) if estimates else self.nodes

    def save(self, path: str | PathLike[str], estimates: bool = False) -> None:
        """Write `table(estimates)` as .csv, .tsv or .xlsx, whole or not at all."""
        write_table(self.table(estimates), Path(path))

    def plot(self, axes: Any = None) -> Any:
        """Draw the map, coloured by standard error, and return the axes."""
        from matplotlib import pyplot  # slow to import

        names = [axis for axis in "xyz" if axis in self.estimates]
        places, status = self.estimates[names].to_numpy(), self.nodes.status.to_numpy()
        if axes is None:
            figure = pyplot.figure(figsize=(7, 5.5), layout="constrained")
            axes = figure.add_subplot(projection="3d" if places.shape[1] == 3 else None)
        if self.estimates.index.nlevels == 1:  # the links of many epochs would hide the track
            shown = self.links.iloc[:: 1 + len(self.links) // _MOST_DRAWN]
            ends = [places[self.estimates.index.get_indexer(shown[end])] for end in "ij"]
            lines = np.stack([*ends, np.nan * ends[0]], axis=1).reshape(-1, len(names))
            axes.plot(*lines.T, color="0.8", linewidth=0.4, zorder=0)
        located, size = status == LOCATED, np.clip(8000 / len(places), 1, 30)
        if located.any():
            errors = self.nodes.standard_error[located]
            dots = axes.scatter(
                *places[located].T, c=errors, s=size, cmap="viridis", label="sensor"
            )
            axes.figure.colorbar(dots, ax=axes, label="standard error", shrink=0.8, pad=0.1)
        if len(self.anchors):
            axes.scatter(*self.anchors[names].to_numpy().T, marker="D", c="#d55e00", label="anchor")
        if len(guesses := places[~located & (status != ANCHOR)]):
            axes.scatter(*guesses.T, marker="x", color="black", label="not located: a guess")
        axes.set(aspect="equal", **{f"{axis}label": axis for axis in names})
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
        return axes


def report(
    found: OptimizeResult, fit: NetworkFit, data: Measurements, rng: Generator
) -> SensorResult:
    nodes, network, result = fit.nodes(found.x), data.network, SensorResult(found)
    status, errors = judge(fit, nodes, rng)
    _explain(result, fit, nodes, status[: network.sensors])
    errors[status == DOUBTFUL] = np.inf
    places = fit.template.copy()
    places[:, fit.axes] = nodes
    estimates = pd.DataFrame(places, index=data.ids, columns=list("xyz"[: network.dim]))
    if data.frame:
        degrees = data.frame.to_degrees(places)
        estimates = estimates.assign(latitude=degrees[:, 1], longitude=degrees[:, 0])
    is_fixed = (status == LOCATED) | (status == ANCHOR)
    positions = estimates.where(np.broadcast_to(is_fixed[:, None], estimates.shape))
    table = positions.assign(standard_error=errors, links=fit.degrees, status=status)
    tables = {"estimates": estimates, "positions": positions, "nodes": table}
    first, second = (data.ids.take(end) for end in network.links.T)
    links = {"i": first, "j": second, "distance": network.distances}
    result.links = pd.DataFrame(links | {"residual": fit.links.misfits(nodes)}, index=data.rows)
    if fit.robust:
        kept = fit.links.softened(nodes, found.x.size, rejects=True).weights
        result.links["outlier"] = kept < REJECTED * data.weights
    result.links, sensors = result.links.iloc[data.link_order], data.node_order[: network.sensors]
    result.update(x=nodes[sensors].ravel(), anchors=estimates.iloc[data.node_order[sensors.size :]])
    if data.epochs is not None:
        index = pd.MultiIndex.from_arrays([data.epochs, data.ids[: network.sensors]])
        tables = {name: one[: network.sensors].set_axis(index) for name, one in tables.items()}
    result.update({name: one.iloc[data.node_order[: len(one)]] for name, one in tables.items()})
    return result


def _explain(result: SensorResult, fit: NetworkFit, nodes: Matrix, status: Any) -> None:
    """Judge the map as a whole. With wrong units, or if nothing fits, no sensor stays located."""
    dim, has_anchors = fit.network.dim, len(fit.network.anchors) > 0
    located, doubtful = np.sum(status == LOCATED), np.sum(status == DOUBTFUL)
    nothing_fits = np.median(np.abs(fit.links.misfits(nodes))) > np.median(fit.links.distances) / 2
    is_doubted = nothing_fits or doubtful > _MOST_DOUBTFUL * (located + doubtful)
    advice = "" if fit.robust else ", try robust=True if there are outliers"
    advice = f"Look at the residuals{advice}, check dim, or add links."
    flat, ending = "line" if dim == 2 else "plane", result.status
    if not result.success:
        status[status == LOCATED] = DOUBTFUL
        remark = f"The fit is unfinished, so its positions are only estimates. {result.message}"
    elif contradicts_anchors(fit, nodes, is_doubted):
        status[status == LOCATED], ending = DOUBTFUL, Status.STALLED
        remark = (
            "The ranges contradict the spacing of the anchors. The likely cause is their units: "
            "state each in its heading, as in 'distance (mm)' and 'x (m)', and head degrees "
            "'latitude' and 'longitude'."
        )
    elif is_doubted:
        status[(status == LOCATED) & nothing_fits] = DOUBTFUL
        ending, remark = Status.STALLED, f"Many links fit badly, so the map may be folded. {advice}"
    elif has_anchors and not located:
        ending = Status.UNDETERMINED
        remark = f"A map needs {dim + 1} well-linked anchors that are clearly off one {flat}, "
        remark += "or bounds (--bounds) that rule out its mirror image, or no anchors at all."
    elif not has_anchors and located <= dim < status.size:
        ending = Status.UNDETERMINED
        remark = f"A map needs {dim + 1} linked nodes that are not on one {flat}."
        remark += " Use dim=2 for a flat network." * (dim == 3)
    else:
        remark = f"The doubtful ones fit badly. {advice}" * bool(doubtful)
        remark += " Bounds may settle an ambiguous one." * (has_anchors and AMBIGUOUS in status)
    counts = pd.Series(status[status != LOCATED]).value_counts().items()
    others = "".join(f"; {count} {name}" for name, count in counts)
    summary = f"{np.sum(status == LOCATED)} of {status.size} sensors are located{others}."
    message = f"{summary} {remark.strip()}".strip()
    result.update(success=ending == Status.SOLVED, status=int(ending), message=message)
