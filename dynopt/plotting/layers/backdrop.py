"""What lies behind the runs or the equilibria of a system."""

from matplotlib.axes import Axes

from dynopt.core.checks import Array
from dynopt.plotting import style
from dynopt.plotting.layers.field import draw_streamlines, is_planar_flow
from dynopt.plotting.layers.landscape import View, draw_landscape
from dynopt.systems.base import System


def draw_backdrop(ax: Axes, system: System, view: View, through: Array) -> None:
    """The objective, or for a user's own planar flow its streamlines."""
    if system.problem is not None:
        draw_landscape(ax, system.problem, view=view, through=through)
        return
    if is_planar_flow(system) and not style.is_3d(ax):
        draw_streamlines(ax, system, view)
    ax.set_xlim(view[0][0], view[1][0])
    if len(system.variables) > 1:
        ax.set_ylim(view[0][1], view[1][1])
    style.frame(ax, *system.variables[:2])
