"""Signs in a solution that the box, the grid or the horizon has decided it. Each function is collective."""

from pmfg.postprocessing.population import PopulationOutputs
from pmfg.postprocessing.remark import Remark
from pmfg.postprocessing.remarks.diffusion import numerical_diffusion
from pmfg.postprocessing.remarks.horizon import distance_from_steady_state
from pmfg.postprocessing.remarks.walls import held_back


def remarks_on(populations: list[PopulationOutputs]) -> list[Remark]:
    return held_back(populations) + numerical_diffusion(populations) + distance_from_steady_state(populations)
