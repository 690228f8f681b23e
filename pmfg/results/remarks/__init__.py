"""Signs in a solution that the box, the grid or the horizon has decided it. Each function is collective."""

from pmfg.results.remark import Remark
from pmfg.results.outputs import Outputs
from pmfg.results.remarks.diffusion import numerical_diffusion
from pmfg.results.remarks.horizon import distance_from_steady_state
from pmfg.results.remarks.walls import held_back


def remarks_on(populations: list[Outputs]) -> list[Remark]:
    return held_back(populations) + numerical_diffusion(populations) + distance_from_steady_state(populations)
